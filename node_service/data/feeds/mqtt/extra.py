"""The MQTT client is an extra, so the other modules here are imported only after this check."""

from importlib.util import find_spec

from protocol.errors import InputError


def require_client() -> None:
    if find_spec("paho") is None:
        raise InputError("MQTT needs an extra: pip install 'onehop[mqtt]'")
