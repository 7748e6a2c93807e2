"""The coordinator's read-only HTTP side: a page, the status, metrics and a health check."""

import asyncio
import base64
import hashlib
import hmac
import ipaddress
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import lru_cache
from importlib.resources import files

import msgspec
import networkx as nx
import numpy as np
from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST

from coordinator.dashboard.history import History
from coordinator.dashboard.metrics import exposition
from coordinator.registry import Registry
from protocol.errors import InputError

_SAMPLE_INTERVAL = 0.25
# Larger graphs are drawn on a circle, since a good layout would take too long.
_LARGEST_LAID_OUT = 150


@asynccontextmanager
async def serving(
    registry: Registry, host: str, port: int, token: str | None
) -> AsyncIterator[int]:
    """Gives the port. Requests are answered from a sample, so no browser can hold anything up."""
    dashboard = _Dashboard(registry, token)
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    runner = web.AppRunner(dashboard.application(), access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    sampling = asyncio.create_task(dashboard.sample())
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise InputError(f"--http: cannot listen at {host}:{port}: {error.strerror}") from None
        yield runner.addresses[0][1]
    finally:
        sampling.cancel()
        await runner.cleanup()


class _Dashboard:
    def __init__(self, registry: Registry, token: str | None) -> None:
        self._registry = registry
        self._token = token
        self._history = History()
        self._began = time.monotonic()
        self._result = registry.result(self._began)
        page = files(__package__) / "static"
        style, script = ((page / name).read_text("utf-8") for name in ("style.css", "script.js"))
        self._page = (page / "index.html").read_text("utf-8").format(style=style, script=script)
        self._policy = (
            f"default-src 'none'; connect-src 'self'; img-src data:; frame-ancestors 'none'; "
            f"style-src {_digest(style)}; script-src {_digest(script)}"
        )

    async def sample(self) -> None:
        while True:
            now = time.monotonic()
            self._result = self._registry.result(now)
            self._history.note(self._result, now - self._began)
            await asyncio.sleep(_SAMPLE_INTERVAL)

    def application(self) -> web.Application:
        application = web.Application(middlewares=[self._guard], client_max_size=1024)
        for path in ("/", "/view", "/status", "/metrics", "/healthz"):
            application.router.add_get(path, self._answer)
        return application

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path != "/healthz" and self._token:
            header = request.headers.get("Authorization", "").removeprefix("Bearer ")
            given = request.query.get("token", header).encode(errors="replace")
            if not hmac.compare_digest(given, self._token.encode()):
                raise web.HTTPUnauthorized(
                    text="Add ?token=TOKEN to the address.\n",
                    headers={"WWW-Authenticate": "Bearer"},
                )
        # A hostile page can point its own host name at loopback, and would then be let in.
        elif request.path != "/healthz" and not _is_local(request):
            raise web.HTTPForbidden(text="Without a token, use localhost or its address.\n")
        response = await handler(request)
        response.headers.update(
            {
                "Cache-Control": "no-store",
                "Content-Security-Policy": self._policy,
                "Referrer-Policy": "no-referrer",
                "X-Content-Type-Options": "nosniff",
            }
        )
        return response

    async def _answer(self, request: web.Request) -> web.Response:
        match request.path:
            case "/":
                return web.Response(text=self._page, content_type="text/html")
            case "/healthz":
                return web.Response(text="ok\n")
            case "/metrics":
                headers = {"Content-Type": CONTENT_TYPE_LATEST}
                return web.Response(body=exposition(self._result), headers=headers)
        since = request.query.get("since", "")[:18]
        seen = int(since) if since.isdecimal() else 0
        plain = self._result if request.path == "/status" else self._view(seen)
        return web.Response(body=msgspec.json.encode(plain), content_type="application/json")

    def _view(self, since: int) -> dict[str, object]:
        """All that the page draws. It is the page's own, and may change with it."""
        result = self._result
        slim = msgspec.structs.replace
        return {
            "life": self._began,
            "result": slim(result, details={}, nodes={}),
            "nodes": [
                [name, slim(node, details={}, curve=None, estimate=None)]
                for name, node in result.nodes.items()
            ],
            "links": self._registry.links,
            "places": _layout(tuple(result.nodes), tuple(self._registry.links)),
            "history": [point._asdict() for point in self._history.since(since)],
        }


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A request that is not HTTP gets its refusal, and no traceback in the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _is_local(request: web.Request) -> bool:
    with suppress(ValueError):
        host = request.url.host or ""
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    return False


@lru_cache(maxsize=1)
def _layout(names: tuple[str, ...], links: tuple[tuple[str, str], ...]) -> list[list[float]]:
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(names)
    graph.add_edges_from(links)
    places = nx.circular_layout(graph)
    if 2 < len(graph) <= _LARGEST_LAID_OUT:
        spacing = 2 / len(graph) ** 0.5
        places = nx.spring_layout(graph, k=spacing, pos=places, iterations=150, seed=0)
    points = np.array([places[name] for name in names])
    points -= (points.min(axis=0) + points.max(axis=0)) / 2
    return list((points / np.abs(points).max(axis=0).clip(0.1)).tolist())
