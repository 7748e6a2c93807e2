"""An HTTP server behind a token, with the routes that a coordinator and a node both have."""

import hmac
import ipaddress
import logging
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST

from coordinator.dashboard.metrics import exposition
from protocol.errors import InputError
from protocol.result import Result


class Pages(NamedTuple):
    routes: Iterable[web.RouteDef]
    # What `/status` and `/metrics` tell of.
    result: Callable[[], Result]
    # The sources that its pages may use, and the longest body that a request may have.
    content_policy: str = "default-src 'none'"
    longest_body: int = 1024


def json_response(plain: object, status: int = 200) -> web.Response:
    body = msgspec.json.encode(plain)
    return web.Response(body=body, status=status, content_type="application/json")


@asynccontextmanager
async def listening(pages: Pages, host: str, port: int, token: str | None) -> AsyncIterator[int]:
    """Gives the port."""

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path != "/healthz":
            _admit(request, token)
        response = await handler(request)
        response.headers.update(
            {
                "Cache-Control": "no-store",
                "Content-Security-Policy": pages.content_policy,
                "Referrer-Policy": "no-referrer",
                "X-Content-Type-Options": "nosniff",
            }
        )
        return response

    async def answer(request: web.Request) -> web.Response:
        if request.path == "/metrics":
            headers = {"Content-Type": CONTENT_TYPE_LATEST}
            return web.Response(body=exposition(pages.result()), headers=headers)
        is_status = request.path == "/status"
        return json_response(pages.result()) if is_status else web.Response(text="ok\n")

    application = web.Application(middlewares=[guard], client_max_size=pages.longest_body)
    application.add_routes(web.get(path, answer) for path in ("/status", "/metrics", "/healthz"))
    application.add_routes(pages.routes)
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise InputError(f"--http: cannot listen at {host}:{port}: {error.strerror}") from None
        yield runner.addresses[0][1]
    finally:
        await runner.cleanup()


def _admit(request: web.Request, token: str | None) -> None:
    if token:
        header = request.headers.get("Authorization", "").removeprefix("Bearer ")
        given = request.query.get("token", header).encode(errors="replace")
        if not hmac.compare_digest(given, token.encode()):
            raise web.HTTPUnauthorized(
                text="Add ?token=TOKEN to the address.\n", headers={"WWW-Authenticate": "Bearer"}
            )
    # A hostile page can point its own host name at loopback, and would then be let in.
    elif not _is_local(request):
        raise web.HTTPForbidden(text="Without a token, use localhost or its address.\n")


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A request that is not HTTP gets its refusal, and no traceback in the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


def _is_local(request: web.Request) -> bool:
    with suppress(ValueError):
        host = request.url.host or ""
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    return False
