"""Where a feed comes from, or an output goes."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from protocol.errors import InputError, quoted, suggestion, without_password
from protocol.transport.addresses import join_address

_OPTIONS = {
    "file": ("rate",),
    "follow": ("rotated",),
    "stdin": (),
    "tcp": (),
    "zmq": ("publisher",),
    "mqtt": ("password_file", "client_id"),
    "mqtts": ("password_file", "client_id", "ca", "cert", "key"),
}
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
_SCHEME = re.compile(r"(file|follow|stdin):|[a-z][a-z0-9+]+://", re.IGNORECASE)

# A user and a password, up to the last @, whatever characters are in them.
_CREDENTIALS = re.compile(r"(?P<start>[^/]*://[^:]*:)(?P<password>.*)(?P<end>@[^@]*)")


@dataclass(frozen=True)
class Address:
    scheme: str
    path: Path = Path()
    host: str = ""
    port: int = 0
    topic: str = ""
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    # For `stdin`: where to read.
    descriptor: int = 0
    rate: float | None = None
    # The name whose key a ZeroMQ publisher must hold.
    publisher: str | None = None
    client_id: str | None = None
    # What to show, if the host or the topic could be part of a password.
    label: str | None = None
    # Files named by options, such as `ca`.
    files: dict[str, Path] = field(default_factory=dict)

    @property
    def endpoint(self) -> str:
        return join_address(self.host, self.port)

    @property
    def is_mqtt(self) -> bool:
        return self.scheme in _DEFAULT_PORTS

    def __str__(self) -> str:
        """Fit for a log: it holds no password."""
        if self.label:
            return self.label
        if not self.host:
            return "standard input" if self.scheme == "stdin" else str(self.path)
        return f"{self.scheme}{self.endpoint[3:]}{f'/{self.topic}' if self.topic else ''}"


def parse_address(text: str, folder: Path = Path()) -> Address:
    """A plain path is a file, and `-` is standard input or output. Paths start at `folder`."""
    try:
        return _parse(text, folder)
    except InputError:
        found = _CREDENTIALS.fullmatch(text)
        if not (found and text.isprintable()):
            raise
    # A password may have a ? or a / in it that was not written as %3F or %2F.
    return _parse(found["start"] + quote(found["password"], safe="%") + found["end"], folder)


def _parse(text: str, folder: Path) -> Address:
    # What follows a ? may be a password too, under an option that does not exist.
    shown = quoted(without_password(text).partition("?")[0])
    if not text.isprintable():
        raise InputError(f"{shown} is not a path or an address")
    if text == "-":
        return Address("stdin")
    if text.lower().startswith(("mqtt:", "mqtts:")) and not _SCHEME.match(text):
        raise InputError(f"{shown}: expected mqtt://HOST:PORT/TOPIC")
    if not _SCHEME.match(text):
        return Address("file", folder / text)
    scheme, _, rest = text.partition(":")
    scheme = scheme.lower()
    if scheme not in _OPTIONS:
        raise InputError(f"{shown}: no scheme {quoted(scheme)}: {suggestion(scheme, _OPTIONS)}")
    rest, _, query = rest.partition("?")
    options = dict(parse_qsl(query, keep_blank_values=True))
    for option in options.keys() - set(_OPTIONS[scheme]):
        named = "such option" if "@" in query else f"option {quoted(option)}"
        raise InputError(f"{shown}: {scheme} takes no {named}")
    if scheme in ("file", "follow", "stdin"):
        path = folder / unquote(rest.removeprefix("//"))
        rate = _rate(options.pop("rate", None), shown)
        files = {option: folder / value for option, value in options.items()}
        return Address(scheme, path, rate=rate, files=files)
    try:
        # In a topic, # is MQTT's wildcard.
        parts = urlsplit(rest, allow_fragments=False)
        host = parts.hostname
        port = parts.port or _DEFAULT_PORTS.get(scheme)
    except ValueError:
        host = port = None
    if not (host and port):
        raise InputError(f"{shown}: expected {scheme}://HOST:PORT")
    if scheme in _DEFAULT_PORTS and not parts.path[1:]:
        raise InputError(f"{shown}: expected a topic after the host")
    is_doubtful = ":" in parts.netloc and "@" in parts.path + query
    return Address(
        scheme,
        host=host,
        port=port,
        topic=unquote(parts.path[1:]),
        user=parts.username and unquote(parts.username),
        password=parts.password and unquote(parts.password),
        publisher=options.pop("publisher", None),
        client_id=options.pop("client_id", None),
        label=without_password(text).partition("?")[0] if is_doubtful else None,
        files={option: folder / value for option, value in options.items()},
    )


def _rate(text: str | None, shown: str) -> float | None:
    try:
        rate = None if text is None else float(text)
    except ValueError:
        rate = math.nan
    if rate is not None and not 0 < rate < math.inf:
        raise InputError(f"{shown}: rate must be a positive number of rows a second")
    return rate
