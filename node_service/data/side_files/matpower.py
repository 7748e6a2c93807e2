"""A MATPOWER case file, version 2. Its arithmetic is worked out in `matlab/`; it is never run."""

from pathlib import Path

import numpy as np

from node_service.data.side_files.grid import Grid
from node_service.data.side_files.matlab.case_script import case_fields
from node_service.data.side_files.matlab.expressions import Variable
from node_service.data.side_files.matlab.tokens import LineError
from node_service.data.tables.text import read_text
from protocol.errors import InputError
from protocol.limits import MAX_BUSES, MAX_MAGNITUDE
from protocol.peer import Array

_MAX_CHARACTERS = 2**23
_REFERENCE = 3
_ISOLATED = 4
# The fields that are used, and how many of their columns.
_WIDTHS = {"baseMVA": 1, "bus": 9, "branch": 11}


def read_case(path: Path) -> Grid:
    base_table, bus, branch = _tables(path)
    base = base_table[0, 0]
    if len(bus) > MAX_BUSES:
        raise InputError(f"{path} is past the limit of {MAX_BUSES:,} buses")
    numbers, counts = np.unique(bus[:, 0], return_counts=True)
    if counts.max() > 1 or (numbers % 1).any() or np.abs(numbers).max() > 2**53 or base <= 0:
        raise InputError(
            f"{path} needs a positive baseMVA, and a different whole number for each bus"
        )
    strangers = np.setdiff1d(branch[:, :2], numbers)
    if len(strangers):
        raise InputError(f"{path}: a branch ends at bus {strangers[0]:g}, which it does not have")
    bus = bus[bus[:, 1] != _ISOLATED]
    serving = np.flatnonzero((branch[:, 10] != 0) & np.isin(branch[:, :2], bus[:, 0]).all(axis=1))
    if not (bus[:, 1] == _REFERENCE).any():
        raise InputError(f"{path} has no reference bus, of type 3")
    short = serving[np.hypot(*branch[serving, 2:4].T) < 1e-12]
    if len(short):
        raise InputError(f"{path}: branch {short[0] + 1} has no impedance")
    order = np.argsort(bus[:, 0])
    reference = int(np.argmax(bus[:, 1] == _REFERENCE))
    return Grid(
        base=float(base),
        buses=bus[:, 0].astype(int),
        shunts=(bus[:, 4] + 1j * bus[:, 5]) / base,
        numbers=serving + 1,
        ends=order[np.searchsorted(bus[order, 0], branch[serving, :2])],
        admittances=_admittances(branch[serving]),
        reference=reference,
        angle=float(np.radians(bus[reference, 8])),
    )


def _admittances(branch: Array) -> np.ndarray:
    """A line's pi model, behind an ideal transformer at its from end. A ratio of 0 means 1."""
    series = 1 / (branch[:, 2] + 1j * branch[:, 3])
    own = series + 0.5j * branch[:, 4]
    tap = np.where(branch[:, 8] == 0, 1, branch[:, 8]) * np.exp(1j * np.radians(branch[:, 9]))
    entries = [own / np.abs(tap) ** 2, -series / tap.conj(), -series / tap, own]
    return np.stack(entries, axis=1).reshape(-1, 2, 2)


def _tables(path: Path) -> list[Array]:
    text = read_text(path, _MAX_CHARACTERS)
    try:
        fields = case_fields(text, _WIDTHS)
        for name in _WIDTHS:
            if name not in fields:
                raise InputError(
                    f"{path} is not a MATPOWER case of version 2: it has no whole mpc.{name}"
                )
            if not fields[name].values.size:
                raise InputError(f"{path}: mpc.{name} is empty")
        return [_first_columns(name, fields[name], width) for name, width in _WIDTHS.items()]
    except LineError as error:
        raise InputError(f"{path}, {error}") from None


def _first_columns(name: str, table: Variable, width: int) -> Array:
    values = table.values[:, :width]
    if values.shape[1] < width:
        raise LineError(
            table.lines[0], f"expected {width} numbers in mpc.{name}, but found {values.shape[1]}"
        )
    is_sound = (np.abs(values) < MAX_MAGNITUDE).all(axis=1)
    if not is_sound.all():
        raise LineError(
            table.lines[is_sound.argmin()], f"a number in mpc.{name} is not real and finite"
        )
    return values
