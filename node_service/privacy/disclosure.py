"""What a batch site's rows would give away: its policy's verdict, or a warning if it has none."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from node_service.data.design.categories import canonical, key_of
from node_service.data.design.labels import class_of
from node_service.learners import learner_settings
from node_service.learners.statistics.folds import RowFolds
from node_service.learners.statistics.settings import Tuning
from node_service.privacy.census import Census
from node_service.privacy.policy import SUMMARISING, Policy
from node_service.solve.learner import Learner, Rows
from protocol.errors import quoted
from protocol.job import Job
from protocol.limits import MIN_MASKED_GROUP
from protocol.peer import Array, Column

# The moments and one gradient give away so few rows whole.
_FEW_ROWS = 3


class Disclosure:
    """Counts a site's rows as they are read.

    Attributes:
        spellings: The levels of each category, by their codes in the census.
    """

    def __init__(self, job: Job, site: str, policy: Policy | None) -> None:
        self.spellings: Mapping[str, Sequence[str]] = {}
        self._job = job
        self._site = site
        self._policy = policy
        settings = learner_settings(job)
        self._has_classes = job.data.target == settings.label_column(job.data)
        target = None if self._has_classes else job.data.target
        self._columns = [*(job.data.features or ()), *filter(None, [target])]
        self.census = self._new_census()
        is_folded = policy and isinstance(settings, Tuning) and settings.is_cross_validated
        self._folds = RowFolds(settings) if is_folded and isinstance(settings, Tuning) else None
        self._by_fold: dict[str, Census] = {}

    def _new_census(self) -> Census:
        few = max(MIN_MASKED_GROUP, self._policy.min_group_rows if self._policy else 0)
        return Census(self._columns, self._job.data.categories, few)

    def add(self, values: Array, rows: Rows) -> None:
        """`values` are those rows as they were read, with a category as one column of codes."""
        values = values[:, : len(self._columns)]
        kept = slice(None) if rows.weights is None else np.flatnonzero(rows.weights)
        self._count(self.census, values, rows, kept)
        for fold, places in self._folds.assign(rows, self._site).items() if self._folds else ():
            self._count(self._by_fold.setdefault(fold, self._new_census()), values, rows, places)

    def _count(self, census: Census, values: Array, rows: Rows, kept: np.ndarray | slice) -> None:
        labels = rows.labels if self._has_classes else []
        if labels and not isinstance(kept, slice):
            labels = [labels[at] for at in kept.tolist()]
        census.add(values[kept], labels, None if rows.weights is None else rows.weights[kept])

    def _classes(self, census: Census) -> list[int]:
        counts: Counter[str] = Counter()
        for label, count in census.labels.items():
            counts[key_of(class_of(label, self._job.data.positive))] += count
        return list(counts.values())

    def levels(self) -> Counter[Column]:
        counts: Counter[Column] = Counter()
        for name in self.census.categories:
            for code, count in self.census.values[name].items():
                counts[Column(name, self.spellings[name][int(code)])] += count
        for label, count in self.census.labels.items():
            counts[Column(str(self._job.data.target), canonical(label))] += count
        return counts

    def check(self, policy: Policy, learner: Learner) -> None:
        """Raises `RefusalError`."""
        classes = self._classes(self.census)
        unlisted = set(self.census.categories).difference(self._job.data.levels or ())
        columns = len(learner.parameters) + sum(len(self.census.values[n]) - 2 for n in unlisted)
        parameters = columns * max(len(classes) - 1, 1)
        policy.check_rows(self.census, classes, parameters)
        for census in self._by_fold.values():
            policy.check_rows(census, self._classes(census), parameters, "one of its folds")

    def warnings(self) -> tuple[str, ...]:
        """For a site with no policy. They do not say which column it is."""
        census = self.census
        if self._job.kind not in SUMMARISING or not census.rows:
            return ()
        if census.rows <= _FEW_ROWS:
            what = "has so few rows that its neighbours can work them out"
        elif self._job.kind != "average" and census.column_with_a_small_group(2):
            what = "has a row that stands alone in some column, so its neighbours can work it out"
        else:
            return ()
        return (f"node {quoted(self._site)} {what}: to prevent that, use masking or a --policy",)
