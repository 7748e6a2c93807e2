"""From `--http` and its token to a dashboard, or to a node's own pages."""

import logging
import os
import secrets
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import urlsplit

import msgspec

from node_service.data.tables.text import read_text
from protocol.errors import InputError, quoted
from protocol.limits import MAX_CONTROL_BYTES
from protocol.result import Result
from protocol.transport.addresses import is_loopback, join_address, split_address

if TYPE_CHECKING:
    from coordinator.registry import Registry
    from node_service.service.daemon import Daemon
    from node_service.service.site import Site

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
    token = _token(token_file)
    if not (token or is_loopback(address)):
        raise InputError(
            f"--http {given} is beyond loopback, so it needs a token: "
            f"give --http-token-file, or set {_TOKEN_VARIABLE}"
        )
    return Http("0.0.0.0" if host == "*" else host, number, token)


def _token(path: Path | None) -> str | None:
    token = read_text(path, 1024).strip() if path else os.environ.get(_TOKEN_VARIABLE)
    if token is not None and not (len(token) >= _SHORTEST_TOKEN and token.isprintable()):
        raise InputError(
            f"the HTTP token must be one line of at least {_SHORTEST_TOKEN} characters"
        )
    return token


def fetch_status(url: str, token_file: Path | None, timeout: float) -> Result:
    """From a node's or a coordinator's `--http`. It follows no redirection, and uses no proxy."""
    from http.client import HTTPConnection, HTTPException, HTTPSConnection

    token = _token(token_file)
    try:
        parts = urlsplit(url)
        shown = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
        kind = HTTPSConnection if parts.scheme == "https" else HTTPConnection
        connection = kind(parts.hostname or "", parts.port, timeout=timeout)
    except (ValueError, HTTPException):
        raise InputError("expected an address such as http://HOST:PORT") from None
    path = parts.path.rstrip("/").removesuffix("/predict").removesuffix("/status") + "/status"
    headers = {"Authorization": f"Bearer {token}".encode()} if token else {}
    try:
        with closing(connection):
            connection.request("GET", f"{path}?{parts.query}", headers=headers)
            response = connection.getresponse()
            body = response.read(MAX_CONTROL_BYTES)
        if response.status == 401:
            raise InputError(
                f"{shown} needs its token: give --http-token-file, or {_TOKEN_VARIABLE}"
            )
        return msgspec.json.decode(body, type=Result)
    except (OSError, HTTPException, UnicodeError) as error:
        raise InputError(
            f"{shown} did not answer: {getattr(error, 'strerror', None) or 'no HTTP'}"
        ) from None
    except msgspec.MsgspecError:
        raise InputError(
            f"{shown} gave no status of onehop's, but HTTP {response.status}"
        ) from None


def make_token(path: Path) -> bool:
    """Returns False if there is one already."""
    try:
        with open(path, "x", opener=partial(os.open, mode=0o600)) as file:
            file.write(secrets.token_urlsafe(24) + "\n")
    except FileExistsError:
        return False
    return True


@asynccontextmanager
async def dashboard(
    registry: "Registry", http: Http | None, state: Path | None = None
) -> AsyncIterator[None]:
    """With a folder for its state, it keeps the history even if it serves no page."""
    if http is None and state is None:
        yield
        return
    from coordinator.dashboard.app import serving
    from coordinator.dashboard.sampler import sampling
    from coordinator.store import open_store

    async with AsyncExitStack() as stack:
        store = stack.enter_context(open_store(state))
        sampler = await stack.enter_async_context(sampling(registry, store))
        if http:
            port = await stack.enter_async_context(serving(registry, sampler, *http))
            place = join_address(http.host, port).removeprefix("tcp://")
            log.warning("dashboard at http://%s/%s", place, "?token=..." if http.token else "")
        yield


async def serve_node(daemon: "Daemon", site: "Site", http: Http | None) -> None:
    if http is None:
        await daemon.run()
        return
    from coordinator.dashboard.server import listening
    from onehop.runtime.node_pages import node_pages

    async with listening(node_pages(site, daemon.result), *http) as port:
        place = join_address(http.host, port).removeprefix("tcp://")
        log.info("%s answers at http://%s/predict", site.name, place)
        await daemon.run()
