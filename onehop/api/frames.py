"""Data frames and arrays, as columns that keep their types."""

import math
import os
import warnings
from collections.abc import Collection, Mapping
from datetime import date, time
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from node_service.data.design.categories import canonical, in_order, key_of
from node_service.learners.jobs import columns_read
from node_service.learners.registry import spec_of_job
from protocol.errors import InputError, quoted
from protocol.job import Job


def is_frame(table: Any) -> bool:
    """A pandas or Polars data frame, or a mapping from names to columns."""
    return hasattr(table, "columns") or isinstance(table, Mapping)


def columns_of(frame: Any) -> dict[str, np.ndarray]:
    names = list(getattr(frame, "columns", frame))
    if len(set(map(str, names))) < len(names):
        raise InputError("the data frame has two columns of the same name")
    return {str(name): typed_column(frame[name]) for name in names}


def as_frame(table: Any, what: str) -> Any:
    """An array's columns are named x0, x1 and so on."""
    if is_frame(table):
        return table
    array = np.asarray(table)
    if array.ndim not in (1, 2):
        raise InputError(f"{what} is not a table: it has {array.ndim} dimensions")
    return {f"x{at}": each for at, each in enumerate(array.T if array.ndim == 2 else [array])}


def as_file(site: Any, target: str | None, path: Path) -> Path:
    if isinstance(site, str | os.PathLike):
        return Path(site)
    table, *outcome = site if isinstance(site, tuple) else (site,)
    columns = columns_of(as_frame(table, path.stem))
    if outcome:
        columns[str(target)] = typed_column(np.ravel(outcome[0]))
    if len({len(each) for each in columns.values()}) > 1:
        raise InputError(f"{path.stem}: its features and its target differ in length")
    if not columns:
        raise InputError(f"{path.stem} has no columns")
    fields = [(name or "Unnamed", each.dtype, each.shape[1:]) for name, each in columns.items()]
    with warnings.catch_warnings(action="ignore"):  # that older versions of NumPy cannot read it
        np.save(path, np.rec.fromarrays(list(columns.values()), np.dtype(fields)))
    return path


def category_keys(sites: Collection[Any], job: Job) -> dict[str, Any]:
    """The job's keys for categories, with what the data frames' own types say added to them."""
    data = job.data
    tables = [site[0] if isinstance(site, tuple) else site for site in sites]
    frames = list(filter(is_frame, tables))
    typed: dict[str, list[Any]] = {}
    for frame in frames:
        for name in getattr(frame, "columns", frame):
            if hasattr(getattr(frame[name], "dtype", None), "categories"):
                typed.setdefault(str(name), []).append(frame[name])
    others = set(columns_read(job)).difference(data.features or ())
    categorical = list(data.categorical or ())
    levels = dict(data.levels or {})
    ordered = list(data.ordered or ())
    for name, columns in typed.items():
        is_numeric = any(typed_column(each).dtype.kind in "iuf" for each in columns)
        is_used = (
            is_numeric and name not in others if data.features is None else name in data.features
        )
        if not is_used or name in levels:
            continue
        _warn_of_merged_levels(name, columns)
        categorical += [name] * (name not in categorical)
        is_ordered = any(_is_ordered(each.dtype) for each in columns)
        if is_ordered or not spec_of_job(job).input.finds_levels:
            levels[name] = _levels_of(name, columns, is_ordered, len(columns) == len(tables))
            ordered += [name] * is_ordered
    keys = {"categorical": categorical, "levels": levels, "ordered": ordered}
    return {key: each for key, each in keys.items() if each}


def _warn_of_merged_levels(name: str, columns: list[Any]) -> None:
    for column in columns:
        spellings: dict[str, str] = {}
        for level in (_text(each) for each in set(column) if not is_missing(each)):
            if (other := spellings.setdefault(key_of(level), level)) != level:
                both = " and ".join(map(quoted, sorted([other, level])))
                warnings.warn(f"{both} are taken as one level of {quoted(name)}", stacklevel=4)
                return


def _is_ordered(dtype: Any) -> bool:
    """As a Polars `Enum` always is."""
    return bool(getattr(dtype, "ordered", type(dtype).__name__ == "Enum"))


def _levels_of(name: str, columns: list[Any], is_ordered: bool, is_all: bool) -> tuple[str, ...]:
    """If the `columns` are all that there are, a level that none of them holds is left out."""
    lists = [
        [canonical(_text(level)) for level in each.dtype.categories]
        for each in columns
        if _is_ordered(each.dtype)
    ]
    held = {canonical(_text(x)) for each in columns for x in set(each) if not is_missing(x)}
    longest = max(lists, key=len) if is_ordered else list(in_order(held))
    if any(each != [level for level in longest if level in each] for each in lists):
        raise InputError(f"the sites order the levels of {quoted(name)} differently")
    return tuple(level for level in longest if level in held or not is_all)


def typed_column(column: Any) -> np.ndarray:
    """An array of numbers, truth values, times or text. A missing cell is NaN, NaT or empty."""
    array = np.asarray(column)
    if array.dtype.kind != "O":
        return array
    cells = [None if is_missing(cell) else cell for cell in array.tolist()]
    given = (cell for cell in cells if cell is not None)
    if all(isinstance(cell, Real) and not isinstance(cell, bool) for cell in given):
        return np.array([math.nan if cell is None else float(cell) for cell in cells])
    return np.array([_text(cell) for cell in cells], str)


def is_missing(cell: object) -> bool:
    if isinstance(cell, float):
        return math.isnan(cell)
    return cell is None or type(cell).__name__ in ("NAType", "NaTType")


def _text(cell: object) -> str:
    if isinstance(cell, date | time):
        return cell.isoformat()
    return "" if cell is None else str(cell)
