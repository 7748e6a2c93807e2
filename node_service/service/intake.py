"""Takes a batch file's rows through a design into a learner, and accounts for every one."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from node_service.data.counts import EMPTY_ROW
from node_service.data.design.design import Batch
from node_service.data.design.formula.expression import Labels, as_numbers
from node_service.data.design.screening import Screening, refuse_unknown_levels, screen
from node_service.data.design.time_units import TimeUnits
from node_service.data.side_files.covariance import noise_root, read_covariance
from node_service.data.tables.table import Block
from node_service.learners.jobs import learner_settings
from node_service.learners.registry import spec_of_job
from node_service.privacy.disclosure import Disclosure
from node_service.service.batch_file import BatchFile
from node_service.solve.learner import Learner
from protocol.errors import InputError, quoted
from protocol.notices import NODE, Notice, fault
from protocol.peer import Array
from protocol.result import NO_VALUE


class Intake:
    """One pass over the file, by the design of the learner's setup."""

    def __init__(self, file: BatchFile, learner: Learner) -> None:
        self._job = job = learner.setup.job
        settings = learner_settings(job)
        self._file = file
        self._learner = learner
        self._counts = learner.counts
        self._keeps_gaps = spec_of_job(job).input.keeps_gaps
        # As it is given, and with the levels of the rows so far.
        self._listed = self._design = design = learner.setup.design
        self._noise = settings.noise(file.site.name)
        self._folds = settings.row_folds(file.site.name)
        has_classes = design.has_classes or job.data.target == file.label
        # What the rows that have been read would give away.
        self.disclosure = Disclosure(job.data, design, has_classes, file.site.policy)
        # The lines so far that the filter has kept, and how many of them have each fault.
        self._lines = 0
        self._faults: dict[str, int] = {}
        self._time_units = TimeUnits(design)
        # The sites compare all the inputs but those that the learner's settings name.
        of_settings = {*design.extras, design.weight}
        self._compared = [at for at, name in enumerate(design.inputs) if name not in of_settings]
        if spec_of_job(job).input.takes_formula:
            names = [design.inputs[at] for at in self._compared]
            codes = {*file.roles.categories, *file.roles.times}
            learner.setup.columns.watch(names, codes, job.privacy.masked)

    def run(self) -> None:
        file = self._file
        inputs = self._listed.inputs
        places = None if inputs == file.inputs else list(map(file.inputs.index, inputs))
        for block in file.blocks:
            if places is not None:
                block = dataclasses.replace(block, values=block.values[:, places])
            self._take(block)
        with file.table.blaming():
            self._learner.finish()
        self.disclosure.filtered = self._counts.filtered
        self._learner.notices.set(*self._notices(), *file.notices(), *self._time_units.notices())

    def _take(self, block: Block) -> None:
        self._time_units.note(block.values)
        self._learner.setup.mentions.note(self._listed, block.values, self._file.levels)
        screening = self._screened(block)
        is_filtered, is_undecided, faults, causes = screening
        has_fault = faults.any(axis=1)
        totals = faults[has_fault].sum(axis=0) + [self._faults.get(cause, 0) for cause in causes]
        self._faults = dict(zip(causes, totals.tolist(), strict=True))
        is_skipped = is_undecided if self._keeps_gaps else has_fault
        self._counts.filtered += int(np.count_nonzero(is_filtered))
        self._counts.skip(block.empty_rows, EMPTY_ROW)
        # A row with several faults is charged to the cause that has cost most so far.
        if is_skipped.any():
            blamed = (faults[is_skipped] * totals).argmax(axis=1)
            costs = np.bincount(blamed)
            for at in np.flatnonzero(costs).tolist():
                self._counts.skip(int(costs[at]), causes[at])
        self._check_weights(block, ~is_filtered)
        if len(kept := np.flatnonzero(~(is_skipped | is_filtered))):
            places = self._lines + kept - np.searchsorted(np.flatnonzero(is_filtered), kept)
            with self._file.table.blaming(block.lines, kept):
                self._check_levels(block.values, kept)
            batch = self._batch_of(block, kept, places)
            with self._file.table.blaming(block.lines, kept):
                self._learner.add(batch)
        self._lines += int(np.count_nonzero(~is_filtered))

    def _screened(self, block: Block) -> Screening:
        screening = screen(self._listed, block.values, self._file.levels)
        if block.labels is None:
            return screening
        lacks_label = np.array([each is None for each in block.labels], bool)
        return screening._replace(
            faults=np.column_stack([screening.faults, lacks_label & ~screening.is_filtered]),
            causes=[*screening.causes, NO_VALUE + quoted(str(self._file.label))],
        )

    def _check_levels(self, values: Array, kept: np.ndarray) -> None:
        """For a plain design, the table's reader has done this."""
        design = self._listed
        if not design.is_plain:
            frame = design.frame(values[kept], self._file.levels)
            weights = design.weights_in(values[kept])
            counts = np.ones(len(kept), bool) if weights is None else weights > 0
            refuse_unknown_levels(design, frame, counts)

    def _batch_of(self, block: Block, kept: np.ndarray, places: np.ndarray) -> Batch:
        """Of the block's `kept` rows, which it counts."""
        values = block.values[kept] if len(kept) < len(block.lines) else block.values
        codes = self._file.levels
        listed = self._listed
        unlisted = [name for name in codes if not listed.is_plain or name not in listed.levels]
        weights = listed.weights_in(values)
        has_weight = slice(None) if weights is None or listed.is_variance else weights > 0
        weighted = values[has_weight]
        self._design = self._design.extended(weighted, codes)
        self._learner.setup.columns.add(self._as_numbers(weighted))
        # A plain design's digest is of its unlisted categories' codes, and not of their columns.
        batch = (
            listed.transform(values) if listed.is_plain else self._design.transform(values, codes)
        )
        labels = [block.labels[at] or "" for at in kept] if block.labels else batch.labels
        batch = dataclasses.replace(self._with_noise(batch, block, kept), labels=labels)
        digested = batch if listed.is_plain else dataclasses.replace(batch, features=values)
        self._counts.add(digested, [level for name in unlisted for level in codes[name]])
        features = batch.features
        if listed.is_plain and unlisted:
            features = self._design.transform(values, codes).features
        if weights is not None and not self._keeps_gaps:  # a row with no weight may have any level
            features = np.nan_to_num(features)
        is_timed = self._file.label is not None and self._file.label == self._file.roles.time
        batch = dataclasses.replace(
            batch,
            features=features,
            places=places,
            design=self._design,
            instants=self._file.table.reader.instants(labels) if is_timed else [],
            folds=self._folds.assign(batch, codes) if self._folds else {},
        )
        self.disclosure.add(values, codes, batch)
        return batch

    def _as_numbers(self, values: Array) -> Array:
        """The compared inputs, with each label as the number that it spells, if it spells one."""
        codes = self._file.levels
        numbers = values.copy() if codes else values
        for at, name in enumerate(self._listed.inputs if codes else ()):
            if name in codes:
                numbers[:, at] = as_numbers(Labels(values[:, at], codes[name]))
        return numbers if len(self._compared) == values.shape[1] else numbers[:, self._compared]

    def _with_noise(self, batch: Batch, block: Block, kept: np.ndarray) -> Batch:
        path = self._file.site.side_file
        if isinstance(self._noise, str) and path:
            covariance = read_covariance(path, len(block.lines), self._job.data)
            root = noise_root(path, covariance[np.ix_(kept, kept)])
            return dataclasses.replace(batch, noise_root=root)
        if isinstance(self._noise, float):
            return dataclasses.replace(batch, weights=np.full(len(kept), 1 / self._noise))
        return batch

    def _check_weights(self, block: Block, among: np.ndarray) -> None:
        design = self._listed
        column = design.weights_in(block.values)
        if column is None:
            return
        for at in np.flatnonzero((column < design.least_weight) & among).tolist():
            rule = "a weight cannot be negative"
            if design.is_variance:
                rule = "a variance must be positive"
            raise InputError(
                f"{self._file.table.place(block.lines[at])}, column {quoted(str(design.weight))}: "
                f"{rule}, but it is {column[at]:g}"
            )

    def _notices(self) -> Iterator[Notice]:
        counts = self._counts
        causes = self._listed.gap_causes
        never_given = [each for each in causes if self._faults.get(each) == self._lines]
        for cause in never_given[:1] if counts.skipped and self._lines else ():
            yield fault(cause, f"{NODE} has {cause}, so uses no row")
        if counts.filtered and not self._lines:
            yield Notice("filter", f"data.where leaves out every row of {NODE}")
