"""A topology from a file: GraphML, or a list with one link on each line."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from unicodedata import normalize
from xml.etree.ElementTree import ParseError

import networkx as nx

from coordinator.topology import check_edges
from node_service.data.tables.dialect import DELIMITERS, split_line
from node_service.data.tables.text import read_text
from protocol.errors import InputError, quoted

Edges = tuple[tuple[str, str], ...]

_MAX_CHARACTERS = 2**24


def read_edges(path: Path, names: Sequence[str], code_page: int | None = None) -> Edges:
    text = read_text(path, _MAX_CHARACTERS, code_page)
    if text.lstrip().startswith("<"):
        edges = _graphml(path, text.lstrip())
        check_edges(edges, dict.fromkeys(names), str(path))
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
    # Some systems store an accent in a file's name apart from its letter.
    known = {normalize("NFC", name): name for name in names}
    members = dict.fromkeys(names)
    edges = list[tuple[str, str]]()
    for number, line in enumerate(normalize("NFC", text).split("\n"), 1):
        cells = max(
            _readings(line), key=lambda each: sum(cell in known for cell in each), default=[]
        )
        if not line.strip(' \t,;|"\x1a'):
            continue
        # A line that names no node is a comment or, above the first link, a title or a header.
        is_comment = line.lstrip().startswith("#") and (not cells or cells[0] not in known)
        if is_comment or (not edges and known.keys().isdisjoint(cells)):
            continue
        where = f"{path}, line {number}"
        if len(cells) < 2:
            raise InputError(f"{where}: expected the names of two nodes")
        edge = (known.get(cells[0], cells[0]), known.get(cells[1], cells[1]))
        check_edges([edge], members, where)
        edges.append(edge)
    if not edges and len(names) > 1:
        raise InputError(f"{path} links none of the job's nodes, such as {quoted(names[0])}")
    return tuple(edges)


def _readings(line: str) -> Iterator[list[str]]:
    """The first two cells under each delimiter. A weight may follow them."""
    for delimiter in DELIMITERS:
        yield list(filter(None, map(str.strip, split_line(line, delimiter))))[:2]
