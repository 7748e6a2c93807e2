"""Reads a batch node's whole file into its learner, and accounts for every row."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from node_service.data.counts import EMPTY_ROW, RowCounts
from node_service.data.design.design import Batch, Design, Levels
from node_service.data.side_files.covariance import noise_root, read_covariance
from node_service.data.tables.table import Block, Table
from node_service.learners.jobs import columns_read, learner_settings
from node_service.learners.registry import spec_of
from node_service.privacy.disclosure import Disclosure
from node_service.service.site import Site, roles_of
from node_service.solve.learner import Learner
from protocol.errors import InputError, RowError, quoted
from protocol.job import Job
from protocol.limits import MAX_COVARIANCE_ROWS
from protocol.notices import NODE, Notice, fault
from protocol.result import NO_VALUE


class BatchFile:
    """Can be read once."""

    def __init__(self, job: Job, site: Site, design: Design) -> None:
        settings = learner_settings(job)
        self._job = job
        self._site = site
        self._input = spec_of(job.kind).input
        # As the job gives it, and with the levels of the rows so far.
        self._listed = self._design = design
        self._label = settings.label_column(job.data)
        self._noise = settings.noise(site.name)
        self._folds = settings.row_folds(site.name)
        self._roles = roles_of(job)
        if self._folds and self._folds.column:  # its values may be numbers or text
            categories = (*self._roles.categories, self._folds.column)
            self._roles = dataclasses.replace(self._roles, categories=categories)
        self._names = columns_read(job)
        self._table = Table(site.source.path, job.data, self._names)
        self._table.source.keeps_empty_rows = self._input.has_own_columns and self._label is None
        # What the rows that have been read would give away.
        self.disclosure = Disclosure(job.data, job.data.target == self._label, site.policy)

    @property
    def levels(self) -> Levels:
        """What the codes of each category stand for."""
        return self._table.reader.levels

    def read_into(self, learner: Learner) -> None:
        counts = learner.counts
        blocks = self._table.blocks(self._design.inputs, self._label, self._roles)
        if isinstance(self._noise, str):
            blocks = _as_one_block(blocks, self._site)
        gap_counts = np.zeros(len(self._names), int)
        lines = 0
        has_accents = False
        for block in blocks:
            gaps = np.isnan(block.values)
            if block.labels is not None:
                has_accents |= not "".join(filter(None, block.labels)).isascii()
                gaps = np.column_stack([gaps, [each is None for each in block.labels]])
            gap_counts += gaps.sum(axis=0)
            is_skipped = gaps.any(axis=1) & (not self._input.keeps_gaps)
            counts.skip(block.empty_rows, EMPTY_ROW)
            self._count_gaps(counts, gaps[is_skipped] * gap_counts)
            if len(kept := np.flatnonzero(~is_skipped)):
                batch = self._batch_of(block, kept, lines, counts)
                with _blaming(self._table, block.lines, kept):
                    learner.add(batch)
            lines += len(block.lines)
        with _blaming(self._table, (), np.zeros(0)):
            learner.finish()
        by_input = zip(self._design.inputs, gap_counts, strict=False)
        never_given = [name for name, gaps in by_input if gaps == lines and counts.skipped]
        learner.notices.set(*self._notices(never_given, has_accents))

    def _count_gaps(self, counts: RowCounts, gaps: np.ndarray) -> None:
        """A row with several gaps is charged to the column whose entry in `gaps` is largest."""
        if len(gaps):
            for at, count in zip(*np.unique_counts(gaps.argmax(axis=1)), strict=True):
                counts.skip(int(count), NO_VALUE + quoted(self._names[at]))

    def _batch_of(self, block: Block, kept: np.ndarray, start: int, counts: RowCounts) -> Batch:
        """Of the block's `kept` rows, which it counts. So many lines came before the block."""
        values = block.values[kept] if len(kept) < len(block.lines) else block.values
        codes = self.levels
        labels = [block.labels[at] or "" for at in kept] if block.labels else []
        batch = self._with_noise(self._listed.transform(values), block, kept)
        batch = dataclasses.replace(batch, labels=labels, places=(start + kept).tolist())
        unlisted = [name for name in codes if name not in self._listed.levels]
        counts.add(batch, [level for name in unlisted for level in codes[name]])
        has_weight = slice(None) if batch.weights is None else batch.weights > 0
        self._design = self._design.extended(values[has_weight], codes)
        is_timed = self._label is not None and self._label == self._roles.time
        batch = dataclasses.replace(
            batch,
            features=self._design.transform(values, codes).features if unlisted else batch.features,
            design=self._design,
            instants=self._table.reader.instants(labels) if is_timed else [],
            folds=self._folds.assign(batch, codes) if self._folds else {},
        )
        self.disclosure.add(values, batch)
        return batch

    def _with_noise(self, batch: Batch, block: Block, kept: np.ndarray) -> Batch:
        path = self._site.side_file
        if self._design.weight:
            self._check_weights(block)
        elif isinstance(self._noise, str) and path:
            covariance = read_covariance(path, len(block.lines), self._job.data)
            root = noise_root(path, covariance[np.ix_(kept, kept)])
            return dataclasses.replace(batch, noise_root=root)
        elif isinstance(self._noise, float):
            return dataclasses.replace(batch, weights=np.full(len(kept), 1 / self._noise))
        return batch

    def _check_weights(self, block: Block) -> None:
        design = self._design
        column = block.values[:, -1]
        for at in np.flatnonzero(column < design.least_weight).tolist():
            rule = "a weight cannot be negative"
            if design.is_variance:
                rule = "a variance must be positive"
            raise InputError(
                f"{self._table.place(block.lines[at])}, column {quoted(str(design.weight))}: "
                f"{rule}, but it is {column[at]:g}"
            )

    def _notices(self, never_given: list[str], has_accents: bool) -> Iterator[Notice]:
        for name in never_given[:1]:
            cause = NO_VALUE + quoted(name)
            yield fault(cause, f"{NODE} has {cause}, so uses no row")
        levels = "".join(level for each in self.levels.values() for level in each)
        if self._table.source.is_code_page_guessed and (has_accents or not levels.isascii()):
            yield Notice(
                "code page",
                f"{NODE} has labels that are not Unicode, and guessed that they are Windows-1252: "
                "set data.code_page",
            )
        for name, word in self._table.reader.doubtful_markers.items():
            yield Notice(
                f"marker in {name}",
                f"{quoted(word)} in the column {quoted(name)} is taken as missing: "
                "if it is a label, add it to data.not_missing",
            )


@contextmanager
def _blaming(table: Table, lines: Sequence[int], kept: np.ndarray) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        where = table.place(lines[kept[error.row]]) if isinstance(error, RowError) else table.path
        raise InputError(f"{where}: {error}") from None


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
