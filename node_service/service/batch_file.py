"""A batch node's whole file: its blocks of rows, and what is doubtful in how they were read."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from node_service.data.design.design import Design, Levels
from node_service.data.tables.table import Block, Table
from node_service.learners.jobs import columns_read, label_of, learner_settings
from node_service.learners.registry import spec_of_job
from node_service.service.site import Site, roles_of
from protocol.errors import InputError, quoted
from protocol.job import Job
from protocol.limits import MAX_COVARIANCE_ROWS
from protocol.notices import NODE, Notice


class BatchFile:
    def __init__(self, job: Job, site: Site, design: Design, keeps_blocks: bool) -> None:
        """The file is read once. If it `keeps_blocks`, they can be gone through again."""
        settings = learner_settings(job)
        self.site = site
        self.inputs = design.inputs
        self.label = label_of(job)
        self.roles = roles_of(job)
        folds = settings.row_folds(site.name)
        if folds and folds.column:  # its values may be numbers or text
            unfixed = {k: v for k, v in self.roles.fixed_levels.items() if k != folds.column}
            categories = (*self.roles.categories, folds.column)
            self.roles = dataclasses.replace(
                self.roles, categories=categories, fixed_levels=unfixed
            )
        self.table = Table(site.source.path, job.data, columns_read(job))
        has_own_columns = spec_of_job(job).input.has_own_columns
        self.table.source.keeps_empty_rows = has_own_columns and self.label is None
        self._has_accents = False
        blocks = self._read()
        if isinstance(settings.noise(site.name), str):
            blocks = _as_one_block(blocks, site)
        self.blocks: Iterable[Block] = list(blocks) if keeps_blocks else blocks

    @property
    def levels(self) -> Levels:
        """What the codes of each category stand for."""
        return self.table.reader.levels

    def _read(self) -> Iterator[Block]:
        for block in self.table.blocks(self.inputs, self.label, self.roles):
            self._has_accents |= not "".join(filter(None, block.labels or ())).isascii()
            yield block

    def notices(self) -> Iterator[Notice]:
        levels = "".join(level for each in self.levels.values() for level in each)
        if self.table.source.is_code_page_guessed and (self._has_accents or not levels.isascii()):
            yield Notice(
                "code page",
                f"{NODE} has labels that are not Unicode, and guessed that they are Windows-1252: "
                "set data.code_page",
            )
        for name, word in self.table.reader.doubtful_markers.items():
            yield Notice(
                f"marker in {name}",
                f"{quoted(word)} in the column {quoted(name)} is taken as missing: "
                "if it is a label, add it to data.not_missing",
            )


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
