"""The coordinator's read-only HTTP side: a page, the status, metrics and a health check."""

import asyncio
import base64
import hashlib
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import lru_cache
from importlib.resources import files

import msgspec
import networkx as nx
import numpy as np
from aiohttp import web

from coordinator.dashboard.history import History
from coordinator.dashboard.server import Pages, json_response, listening
from coordinator.registry import Registry

_SAMPLE_INTERVAL = 0.25
# Larger graphs are drawn on a circle, since a good layout would take too long.
_LARGEST_LAID_OUT = 150


@asynccontextmanager
async def serving(
    registry: Registry, host: str, port: int, token: str | None
) -> AsyncIterator[int]:
    """Gives the port. Requests are answered from a sample, so no browser can hold anything up."""
    dashboard = _Dashboard(registry)
    sampling = asyncio.create_task(dashboard.sample())
    try:
        async with listening(dashboard.pages(), host, port, token) as bound:
            yield bound
    finally:
        sampling.cancel()


class _Dashboard:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry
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

    def pages(self) -> Pages:
        routes = [web.get(path, self._answer) for path in ("/", "/view")]
        return Pages(routes, lambda: self._result, self._policy)

    async def _answer(self, request: web.Request) -> web.Response:
        if request.path == "/":
            return web.Response(text=self._page, content_type="text/html")
        since = request.query.get("since", "")[:18]
        return json_response(self._view(int(since) if since.isdecimal() else 0))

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


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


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
