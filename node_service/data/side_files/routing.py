"""A router's rows of the routing matrix: the share of each flow that each of its links carries."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from node_service.data.tables.dialect import locate
from node_service.data.tables.numbers import is_number
from node_service.data.tables.profile import Kind, profile_of
from node_service.data.tables.table import Table
from protocol.errors import InputError, quoted, suggestion
from protocol.job import Data
from protocol.limits import MAX_FLOWS, MAX_LINKS
from protocol.peer import Array


class Routing(NamedTuple):
    flows: tuple[str, ...]
    # A row for each of this node's links.
    shares: Array


def read_routing(path: Path, links: Sequence[str], data: Data) -> Routing:
    """The column `link`, or else the first, names the links, and the header names the flows.

    Other links' rows are left. A bare matrix must have exactly these links' rows, in order, and
    its flows are numbered from 1.
    """
    notation = Data(decimal=data.decimal, code_page=data.code_page)
    table = Table(path, notation, ())
    names = table.names
    label = names[(locate("link", names) or [0])[0]] if names else ""
    if is_bare := all(map(is_number, names)):
        flows = tuple(str(at + 1) for at in range(len(names)))
        table = Table(path, replace(notation, columns=flows), (), "the first row has")
    else:
        kinds = (Kind.NUMBER, Kind.EMPTY)
        numeric = (each.name for each in profile_of(table) if each.kind in kinds)
        flows = tuple(each for each in numeric if each != label)
        table = Table(path, notation, ())
    if not 0 < len(flows) <= MAX_FLOWS:
        raise InputError(f"{path} must have 1 to {MAX_FLOWS:,} flows, but it has {len(flows):,}")
    rows: list[tuple[str, int, np.ndarray]] = []
    for block in table.blocks(flows, None if is_bare else label):
        named = [(each or "").strip() for each in block.labels or [""] * len(block.lines)]
        rows += zip(named, block.lines, block.values, strict=True)
        if len(rows) > MAX_LINKS:
            raise InputError(f"{path} is past the limit of {MAX_LINKS:,} links")
    if is_bare and len(rows) != len(links):
        raise InputError(f"{path} has {len(rows)} rows, but the counts have {len(links)} links")
    if not is_bare:
        rows = [rows[_row_of(link, [name for name, *_ in rows], path)] for link in links]
    for _, line, shares in rows:
        if not ((shares >= 0) & (shares <= 1)).all():
            raise InputError(
                f"{path}, line {line}: each share of a flow must be there, and from 0 to 1"
            )
    order = sorted(range(len(flows)), key=lambda at: (len(flows[at]), flows[at]))
    return Routing(tuple(flows[at] for at in order), np.array([row[2][order] for row in rows]))


def _row_of(link: str, names: list[str], path: Path) -> int:
    found = locate(link, names)
    if len(found) > 1:
        raise InputError(f"{path} has more than one row for the link {quoted(link)}")
    if not found:
        raise InputError(
            f"the counts have a column {quoted(link)}, but {path} has no such link: "
            f"{suggestion(link, names)} (a column of times goes in learner.time)"
        )
    return found[0]
