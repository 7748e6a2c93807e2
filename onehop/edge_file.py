"""A topology from a file: GraphML, or a list with one link on each line."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import ParseError

import networkx as nx

from coordinator.topology import check_edges
from node_service.feeds.layout import split_lines, trimmed
from node_service.feeds.text import read_text
from protocol.errors import InputError

Edges = tuple[tuple[str, str], ...]

_MAX_CHARACTERS = 2**24
_HEADER = re.compile(
    r"(source|src|from|node ?_?[1a])\W+(target|dst|dest\w*|to|node ?_?[2b])\b", re.I
)


def read_edges(path: Path, names: Sequence[str]) -> Edges:
    text = read_text(path, _MAX_CHARACTERS)
    if text.lstrip().startswith("<"):
        edges = _graphml(path, text.lstrip())
        check_edges(edges, names, str(path))
        return edges
    return _edge_list(path, text, names)


def _graphml(path: Path, text: str) -> Edges:
    if "<!ENTITY" in text:
        raise InputError(f"{path}: GraphML with entity declarations is not read")
    try:
        graph = nx.parse_graphml(text)
    except (ParseError, nx.NetworkXError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is not valid GraphML: {error}") from None
    return tuple((first.strip(), second.strip()) for first, second in graph.edges())


def _edge_list(path: Path, text: str, names: Sequence[str]) -> Edges:
    known, edges = set(names), list[tuple[str, str]]()
    for number, line in enumerate(text.split("\n"), 1):
        pairs = _readings(line)
        edge = max(pairs, key=lambda pair: len(known.intersection(pair)), default=None)
        if edge is None or not known.issuperset(edge):
            bare = line.strip(' \t,;|"\x1a')
            if not bare or bare.startswith(("#", "sep=")) or (not edges and _HEADER.match(bare)):
                continue
        where = f"{path}, line {number}"
        if edge is None:
            raise InputError(f"{where}: expected the names of two nodes")
        check_edges([edge], names, where)
        edges.append(edge)
    return tuple(edges)


def _readings(line: str) -> list[tuple[str, str]]:
    """The first two cells, under each delimiter that gives two. A weight may follow them."""
    pairs = []
    for delimiter in "\t;,| ":
        try:
            cells = trimmed(next(split_lines([line], delimiter), []))
        except csv.Error:
            continue
        if len(cells) >= 2:
            pairs.append((cells[0].strip(), cells[1].strip()))
    return pairs
