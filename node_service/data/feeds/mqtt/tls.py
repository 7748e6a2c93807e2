"""TLS to a broker, and why a broker hangs up with no answer. MQTT itself does not tell."""

import socket
import ssl

from node_service.data.feeds.address import Address
from protocol.errors import InputError

_PROBE_SECONDS = 2.0


def tls_context(address: Address) -> ssl.SSLContext | None:
    if address.scheme != "mqtts":
        return None
    files = address.files
    try:
        context = ssl.create_default_context(cafile=files.get("ca"))
        if "cert" in files:
            context.load_cert_chain(files["cert"], files.get("key"))
    except OSError as error:
        raise InputError(f"{address}: cannot load its certificates: {error.strerror}") from None
    return context


def tls_refusal(address: Address, context: ssl.SSLContext | None) -> str | None:
    """What a handshake shows to be wrong for good, if anything."""
    if context is None:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        # Nothing is sent. This only finds out whether the port speaks TLS.
        context.verify_mode = ssl.CERT_NONE
        has_shaken_hands, alert = _probe(address, context)
        return "that port speaks TLS: use mqtts://" if has_shaken_hands or alert else None
    _, alert = _probe(address, context)
    if not any(word in alert for word in ("certificate", "unknown ca", "handshake failure")):
        return None
    if "cert" in address.files:
        return f"the broker refuses this node's certificate ({alert})"
    return f"the broker wants a client certificate ({alert}): add the options cert and key"


def _probe(address: Address, context: ssl.SSLContext) -> tuple[bool, str]:
    """Whether the handshake was completed, and the alert that the broker sent, if any."""
    has_shaken_hands = False
    try:
        with (
            socket.create_connection((address.host, address.port), _PROBE_SECONDS) as plain,
            context.wrap_socket(plain, server_hostname=address.host) as secure,
        ):
            has_shaken_hands = True
            # In TLS 1.3, a client's certificate is refused only after the handshake.
            if address.scheme == "mqtts":
                secure.recv(1)
    except ssl.SSLError as error:
        alert = (error.reason or "").partition("ALERT_")[2]
        return has_shaken_hands, alert.lower().replace("_", " ")
    except OSError:
        pass
    return has_shaken_hands, ""
