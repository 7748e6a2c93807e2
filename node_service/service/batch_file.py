"""Reads a batch node's whole file into its learner, and accounts for every row."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from node_service.data.design.categories import FixedCoding, listed_levels
from node_service.data.side_files.covariance import noise_root, read_covariance
from node_service.data.tables.columns import Roles
from node_service.data.tables.table import Block, Table
from node_service.data.ticks import EMPTY_ROW
from node_service.learners import learner_settings
from node_service.learners.statistics.settings import Tuning
from node_service.learners.weighting import Weighting
from node_service.privacy.disclosure import Disclosure
from node_service.service.site import (
    Site,
    columns_of,
    columns_with_label,
    roles_of,
    weighting_of,
)
from node_service.solve.learner import Learner, Rows
from protocol.errors import InputError, RowError, quoted
from protocol.job import Job
from protocol.limits import MAX_COVARIANCE_ROWS
from protocol.result import NO_VALUE


def read_batch_file(job: Job, site: Site, learner: Learner) -> Disclosure:
    disclosure = Disclosure(job, site.name, site.policy)
    columns = columns_of(job)
    label = learner_settings(job).label_column(job.data)
    names = columns_with_label(job)
    table = Table(site.source.path, job.data, names)
    table.source.keeps_empty_rows = learner.has_own_columns and label is None
    blocks = table.blocks(columns, label, _roles_of(job))
    if _attach(job, site, learner) == "covariance":
        blocks = _as_one_block(blocks, site)
    make_rows = _RowMaker(job, site, table)
    gap_counts = np.zeros(len(names), int)
    count = 0
    has_accents = False
    for block in blocks:
        gaps = np.isnan(block.values)
        if block.labels is not None:
            has_accents |= not "".join(filter(None, block.labels)).isascii()
            gaps = np.column_stack([gaps, [each is None for each in block.labels]])
        gap_counts += gaps.sum(axis=0)
        is_skipped = gaps.any(axis=1) & (not learner.keeps_gaps)
        _count_skipped(learner, names, gaps[is_skipped] * gap_counts, block.empty_rows)
        kept = np.flatnonzero(~is_skipped)
        if len(kept):
            rows = make_rows(block, kept, count)
            with _blaming(table, block.lines, kept):
                learner.take(rows)
            disclosure.add(block.values[kept] if is_skipped.any() else block.values, rows)
        count += len(block.lines)
    with _blaming(table, (), np.zeros(0)):
        learner.finish()
    never_given = [name for name, gaps in zip(columns, gap_counts, strict=False) if gaps == count]
    learner.data_warnings += _warnings(
        table, site, never_given if learner.skipped else [], has_accents
    )
    disclosure.spellings = table.reader.levels
    return disclosure


def _fold_column(job: Job) -> str | None:
    settings = learner_settings(job)
    return settings.fold_column if isinstance(settings, Tuning) else None


def _roles_of(job: Job) -> Roles:
    """A column of folds is read as a category, so its values may be numbers or text."""
    roles = roles_of(job)
    column = _fold_column(job)
    return dataclasses.replace(roles, categories=(*roles.categories, column)) if column else roles


def _count_skipped(learner: Learner, names: list[str], gaps: np.ndarray, empty_rows: int) -> None:
    """A row with several gaps is charged to the column whose entry in `gaps` is largest."""
    learner.skipped += len(gaps) + empty_rows
    learner.skipped_by[EMPTY_ROW] += empty_rows
    if len(gaps):
        for at, count in zip(*np.unique(gaps.argmax(axis=1), return_counts=True), strict=True):
            learner.skipped_by[NO_VALUE + quoted(names[at])] += int(count)


def _warnings(
    table: Table, site: Site, never_given: list[str], has_accents: bool
) -> tuple[str, ...]:
    node = f"node {quoted(site.name)}"
    warnings = [f"{node} has {NO_VALUE}{quoted(name)}, so uses no row" for name in never_given[:1]]
    levels = (level for each in table.reader.levels.values() for level in each)
    if table.source.is_code_page_guessed and (has_accents or not "".join(levels).isascii()):
        warnings.append(
            f"{node} has labels that are not Unicode, and guessed that they are Windows-1252: "
            "set data.code_page"
        )
    for name, word in table.reader.doubtful_markers.items():
        warnings.append(
            f"{quoted(word)} in the column {quoted(name)} is taken as missing: "
            "if it is a label, add it to data.not_missing"
        )
    return tuple(warnings)


def _attach(job: Job, site: Site, learner: Learner) -> str | None:
    """Read the site's side file, unless it is a covariance. Returns its key."""
    key, _ = learner_settings(job).side_file(site.name) or (None, None)
    path = site.side_file
    if path is None:
        if key:
            raise InputError(f"this job has a {key} file for {quoted(site.name)}: give --{key}")
    elif key is None:
        raise InputError(f"{path}: the job names no such file for {quoted(site.name)}")
    elif key == "case":
        from node_service.data.side_files.matpower import read_case

        learner.attach(read_case(path))
    elif key == "routing":
        from node_service.data.side_files.routing import read_routing

        learner.attach(read_routing(path, job.data.features or (), job.data))
    return key


@contextmanager
def _blaming(table: Table, lines: Sequence[int], kept: np.ndarray) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        where = table.place(lines[kept[error.row]]) if isinstance(error, RowError) else table.path
        raise InputError(f"{where}: {error}") from None


class _RowMaker:
    """Sorts a block's columns by their roles."""

    def __init__(self, job: Job, site: Site, table: Table) -> None:
        settings = learner_settings(job)
        self._data = job.data
        self._site = site
        self._table = table
        self._coding = FixedCoding(job.data, listed_levels(job.data))
        label = settings.label_column(job.data)
        self._are_labels_times = label is not None and label == settings.time_column()
        self._weighting = weighting_of(job)
        self._fold_column = _fold_column(job)
        self._noise = _noise_setting(self._weighting, site)
        has_target = job.data.target not in (None, label)
        self._edges = np.cumsum(
            [len(job.data.features or ()), has_target, len(settings.extra_columns())]
        )

    def __call__(self, block: Block, kept: np.ndarray, start: int) -> Rows:
        features, target, extra, weight = np.hsplit(block.values[kept], self._edges)
        features = self._coding.expand(features)
        site = self._site
        weights = None
        root = None
        if self._weighting.column:
            _check_weights(block, self._weighting, self._table)
            weights = self._weighting.weights_from(weight[:, 0])
        elif isinstance(self._noise, str) and site.side_file:
            covariance = read_covariance(site.side_file, len(block.lines), self._data)
            root = noise_root(site.side_file, covariance[np.ix_(kept, kept)])
        elif isinstance(self._noise, float):
            weights = np.full(len(kept), 1 / self._noise)
        labels = [block.labels[at] or "" for at in kept] if block.labels else []
        places = (start + kept).tolist()
        reader = self._table.reader
        levels = {
            name: each for name, each in reader.levels.items() if name not in self._coding.levels
        }
        fold_levels = levels.pop(self._fold_column) if self._fold_column else ()
        return Rows(
            features,
            target[:, 0] if target.size else None,
            weights,
            root,
            labels,
            extra,
            places,
            reader.instants(labels) if self._are_labels_times else [],
            levels,
            fold_levels,
        )


def _noise_setting(weighting: Weighting, site: Site) -> float | str | None:
    noise = (weighting.covariance or {}).get(site.name)
    if weighting.covariance and noise is None:
        raise InputError(f"learner.covariance has no entry for the node {quoted(site.name)}")
    return noise


def _as_one_block(blocks: Iterable[Block], site: Site) -> Iterator[Block]:
    """Correlated rows can only be taken in together."""
    parts = []
    lines = list[int]()
    empty_rows = 0
    for block in blocks:
        parts.append(block.values)
        lines += block.lines
        empty_rows += block.empty_rows
        if len(lines) > MAX_COVARIANCE_ROWS:
            raise InputError(
                f"{site.source} is past the limit of {MAX_COVARIANCE_ROWS:,} rows for a covariance"
            )
    if parts:
        yield Block(np.vstack(parts), lines, None, empty_rows)


def _check_weights(block: Block, weighting: Weighting, table: Table) -> None:
    column = block.values[:, -1]
    bad = np.flatnonzero(column < weighting.least)
    if len(bad):
        rule = "a weight cannot be negative" if weighting.weight else "a variance must be positive"
        raise InputError(
            f"{table.place(block.lines[bad[0]])}, column {quoted(str(weighting.column))}: "
            f"{rule}, but it is {column[bad[0]]:g}"
        )
