"""The coordinator's read-only HTTP side: a page, the status, metrics and a health check."""

import base64
import hashlib
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import lru_cache
from importlib.resources import files

import networkx as nx
import numpy as np
from aiohttp import web
from msgspec.structs import replace

from coordinator.dashboard.sampler import Sampler
from coordinator.dashboard.samples import (
    MOST_PARAMETERS,
    NODE_ERRORS,
    node_series,
    parameter_series,
)
from coordinator.dashboard.series import SPANS, step_of
from coordinator.dashboard.server import Pages, json_response, listening
from coordinator.registry import Registry
from protocol.result import NodeResult

_SCRIPTS = ("elements.js", "charts.js", "overview.js", "node.js", "script.js")
# Larger graphs are drawn on a circle, since a good layout would take too long.
_LARGEST_LAID_OUT = 150
# The most nodes whose errors are drawn beside their alarms.
_MOST_TRENDS = 12


@asynccontextmanager
async def serving(
    registry: Registry, sampler: Sampler, host: str, port: int, token: str | None
) -> AsyncIterator[int]:
    """Gives the port. Requests are answered from a sample, so no browser can hold anything up."""
    async with listening(_Dashboard(registry, sampler).pages(), host, port, token) as bound:
        yield bound


class _Dashboard:
    """`/view` and `/history` are the page's own, and may change with it."""

    def __init__(self, registry: Registry, sampler: Sampler) -> None:
        self._registry = registry
        self._sampler = sampler
        page = files(__package__) / "static"
        style = (page / "style.css").read_text("utf-8")
        script = "".join((page / name).read_text("utf-8") for name in _SCRIPTS)
        self._page = (page / "index.html").read_text("utf-8").format(style=style, script=script)
        self._policy = (
            f"default-src 'none'; connect-src 'self'; img-src data:; frame-ancestors 'none'; "
            f"style-src {_digest(style)}; script-src {_digest(script)}"
        )

    def pages(self) -> Pages:
        routes = [web.get(path, self._answer) for path in ("/", "/view", "/history")]
        return Pages(routes, lambda: self._sampler.result, self._policy)

    async def _answer(self, request: web.Request) -> web.Response:
        if request.path == "/":
            return web.Response(text=self._page, content_type="text/html")
        node = request.query.get("node")
        if request.path == "/history":
            span = next((each for each in SPANS if str(each) == request.query.get("span")), None)
            return json_response(self._charts(node, span))
        return json_response(self._overview() if node is None else self._node_view(node))

    def _view(self) -> dict[str, object]:
        result = self._sampler.result
        return {
            "time": time.time(),
            "result": replace(result, details={}, nodes={}),
            "nodes": [
                [name, replace(node, details={}, curve=None, estimate=None)]
                for name, node in result.nodes.items()
            ],
        }

    def _overview(self) -> dict[str, object]:
        links = self._registry.links
        places = _layout(tuple(self._sampler.result.nodes), tuple(links))
        return self._view() | {"links": links, "places": places}

    def _node_view(self, name: str) -> dict[str, object]:
        node = self._sampler.result.nodes.get(name, NodeResult(status="absent"))
        return self._view() | {
            "estimate": node.estimate,
            "local": node.details.get("local"),
            "blend": node.details.get("blend"),
            "alarms": self._sampler.history.alarms(name),
        }

    def _charts(self, node: str | None, span: int | None) -> dict[str, object]:
        """Of one node, or else of the network and of the first nodes that have alarms."""
        result, history, now = self._sampler.result, self._sampler.history, time.time()
        span = span or history.default_span(now)
        if node is None:
            nodes = [name for name, each in result.nodes.items() if each.alarms][:_MOST_TRENDS]
            parameters, others = result.parameters[:MOST_PARAMETERS], ["disagreement", "mse"]
        else:
            nodes, parameters, others = [node], [], []
        names = [*others, *map(parameter_series, parameters)]
        names += [node_series(field, name) for name in nodes for field in NODE_ERRORS]
        points = history.series(names, span, now)
        return {
            "time": now,
            "spans": SPANS,
            "span": span,
            "step": step_of(span),
            **{name: points[name] for name in others},
            "parameters": [[name, points[parameter_series(name)]] for name in parameters],
            "nodes": [
                [name, {field: points[node_series(field, name)] for field in NODE_ERRORS}]
                for name in nodes
            ],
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
