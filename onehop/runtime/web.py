"""From `--http` and its token to a dashboard."""

import logging
import os
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from coordinator.registry import Registry
from node_service.data.tables.text import read_text
from protocol.errors import InputError, quoted
from protocol.transport.addresses import is_loopback, join_address, split_address

log = logging.getLogger("onehop")

_TOKEN_VARIABLE = "ONEHOP_HTTP_TOKEN"
_SHORTEST_TOKEN = 8


class Http(NamedTuple):
    host: str
    port: int
    token: str | None


def http_from(given: str | None, token_file: Path | None) -> Http | None:
    if given is None:
        return None
    host, _, port = given.removeprefix("http://").rstrip("/").rpartition(":")
    try:
        address = f"tcp://{host or '127.0.0.1'}:{port}"
        host, number = split_address(address)
    except InputError:
        raise InputError(f"--http {quoted(given)}: expected HOST:PORT, or PORT") from None
    token = read_text(token_file, 1024).strip() if token_file else os.environ.get(_TOKEN_VARIABLE)
    if token is not None and not (len(token) >= _SHORTEST_TOKEN and token.isprintable()):
        raise InputError(
            f"the dashboard's token must be one line of at least {_SHORTEST_TOKEN} characters"
        )
    if not (token or is_loopback(address)):
        raise InputError(
            f"--http {given} is beyond loopback, so it needs a token: "
            f"give --http-token-file, or set {_TOKEN_VARIABLE}"
        )
    return Http("0.0.0.0" if host == "*" else host, number, token)


def make_token(path: Path) -> bool:
    """Returns False if there is one already."""
    try:
        with open(path, "x", opener=partial(os.open, mode=0o600)) as file:
            file.write(secrets.token_urlsafe(24) + "\n")
    except FileExistsError:
        return False
    return True


@asynccontextmanager
async def dashboard(registry: Registry, http: Http | None) -> AsyncIterator[None]:
    if http is None:
        yield
        return
    from coordinator.dashboard.app import serving

    async with serving(registry, *http) as port:
        place = join_address(http.host, port).removeprefix("tcp://")
        log.warning("dashboard at http://%s/%s", place, "?token=..." if http.token else "")
        yield
