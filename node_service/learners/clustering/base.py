"""What K-means and the Gaussian mixture share.

Both alternate between assigning rows, which each node does alone, and averaging them, which is
a sum up the tree. So each update is exactly the pooled one. With `algorithm = "admm"` the averaging
is by consensus among neighbours, and sums over the tree only choose the best start and finish it.
"""

import itertools
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta

from node_service.learners.clustering.lloyd import Lloyd, Start
from node_service.learners.clustering.objective import ClusterObjective
from node_service.learners.clustering.search import (
    ClusterSearch,
    Method,
    Stage,
    draw_centres,
)
from node_service.learners.numerics.qr_moments import QRMoments, column_norms
from node_service.solve.learner import Learner, MetricKind, Minimiser, ModelOutput, Rows
from node_service.solve.objective import LocalObjective, RootIteration
from protocol.errors import InputError
from protocol.job import Data, Run
from protocol.limits import MAX_MESSAGE_BYTES
from protocol.peer import (
    Array,
    Moments,
    Outcome,
    Preconditioner,
    SearchState,
    Termination,
)
from protocol.settings import Seed

ClusterCount = Annotated[int, Meta(ge=1, le=100)]
# One number of clusters, or several to choose among.
ClusterCounts = (
    ClusterCount | Annotated[tuple[ClusterCount, ...], Meta(min_length=1, max_length=30)]
)


class Clustering(Minimiser):
    class Settings(Learner.Settings, frozen=True):
        # Whether to scale each column by its pooled standard deviation first.
        standardise: bool = False
        n_init: Annotated[int, Meta(ge=1, le=100)] = 20
        random_state: Seed = 0
        # How the starts are advanced: by sums over the tree, or by ADMM among neighbours.
        algorithm: Literal["tree", "admm"] = "tree"

        def check(self, data: Data) -> None:
            if data.target is not None:
                raise InputError("clustering has no data.target: list its columns in data.features")
            if data.features == ():
                raise InputError("there is nothing to cluster: name columns in data.features")

    # The name, in the result, of what chooses among numbers of clusters.
    criterion: str

    steps_admm = False

    def __init__(self, settings: Settings, data: Data, counts: int | tuple[int, ...]) -> None:
        super().__init__(settings, data)
        self.parameters = data.features or ()
        self.width = len(self.parameters)
        self.shared = settings
        self.counts = (counts,) if isinstance(counts, int) else tuple(sorted(set(counts)))
        self._qr_moments = QRMoments(self.width)
        self._blocks: list[Array] = [np.zeros((0, self.width))]
        clusters = settings.n_init * sum(self.counts)
        # Under ADMM a message also has an edge message and a backup of that size.
        room = MAX_MESSAGE_BYTES / (2 if settings.algorithm == "tree" else 6)
        if 8 * clusters * self.component_size > room:
            raise InputError(
                "too many starts, clusters and features for one message: lower learner.n_init"
            )

    def add(self, rows: Rows) -> None:
        self._qr_moments.add(Rows(rows.features, np.zeros(len(rows.features))))
        self._blocks.append(rows.features)
        self.rows += len(rows.features)

    def moments(self, metric_kind: MetricKind) -> Moments:
        return self._qr_moments.moments(
            "full" if metric_kind == "full" else "diagonal", intercept=True
        )

    def preconditioner(self, pooled: Moments, metric_kind: MetricKind) -> Preconditioner:
        """The basis scales the centred rows to about 1. `extra` is a root of their covariance."""
        if pooled.weight < self.counts[-1] - 0.5:
            raise InputError(f"{self.counts[-1]} clusters need more than {pooled.weight:.0f} rows")
        root = (
            pooled.r_factor if pooled.r_factor.ndim == 2 else np.diag(pooled.r_factor)
        ) / np.sqrt(pooled.weight)
        spread = column_norms(root)
        units = spread if self.shared.standardise else np.full(self.width, spread.max())
        units = np.where(units > 1e-13 * np.abs(pooled.mean[:-1]), units, 1.0)
        return Preconditioner(
            pooled.mean, units, spread, 1.0, 0.0, weight=round(pooled.weight), extra=root / units
        )

    def objective(self, preconditioner: Preconditioner, members: int) -> LocalObjective:
        assert preconditioner.extra is not None
        rows = (np.vstack(self._blocks) - preconditioner.origin[:-1]) / preconditioner.basis
        starts = []
        if self.shared.algorithm == "admm":
            random = np.random.default_rng(self.shared.random_state)
            for count in np.repeat(self.counts, self.shared.n_init):
                centres = draw_centres(preconditioner.extra, count, random)
                starts.append(self.start_at(centres, preconditioner).components)
        search = partial(self._search, preconditioner)
        method = self.method(preconditioner)
        return ClusterObjective(
            rows, method, Lloyd(self.width), starts, members, search, self.policy
        )

    def present(self, model: Array, preconditioner: Preconditioner) -> ModelOutput:
        """The centres. There are none until the end."""
        count = len(model) // self.width
        names = tuple(f"{at}: {name}" for at in range(count) for name in self.parameters)
        return ModelOutput(names, model, {"features": list(self.parameters)})

    @property
    @abstractmethod
    def component_size(self) -> int:
        """The length of one cluster's row in a probe."""

    @abstractmethod
    def method(self, preconditioner: Preconditioner) -> Method: ...

    @abstractmethod
    def starts(
        self, seeds: list[Start], draw: Callable[[int], Array], preconditioner: Preconditioner
    ) -> list[Start]:
        """Starts for the `method`, from hard K-means solutions in order of count and loss."""

    @abstractmethod
    def start_at(self, centres: Array, preconditioner: Preconditioner) -> Start:
        """A start for the `method`, from centres that were drawn at random."""

    @abstractmethod
    def centres(self, start: Start) -> Array: ...

    @abstractmethod
    def score(self, start: Start, preconditioner: Preconditioner) -> float:
        """The `criterion`, signed so that lower is better."""

    @abstractmethod
    def details(self, start: Start, preconditioner: Preconditioner) -> dict[str, Any]: ...

    def warnings(self, start: Start, preconditioner: Preconditioner) -> list[str]:
        return []

    def _search(
        self,
        preconditioner: Preconditioner,
        run: Run,
        resumed: SearchState | None,
        from_admm: Callable[[], list[Array]],
    ) -> RootIteration:
        """The root's whole iteration."""
        assert preconditioner.extra is not None
        search = ClusterSearch(preconditioner.extra, self.shared.random_state, run, resumed)
        method = self.method(preconditioner)
        is_admm = self.shared.algorithm == "admm"
        starts = search.starts or [Start(components) for components in from_admm()]
        try:
            if search.stage < Stage.RANKING and not is_admm:
                seeds = yield from search.seeds(self.counts, self.shared.n_init)
                starts = self.starts(seeds, search.draw, preconditioner)
            if search.stage < Stage.POLISHING:
                follow = from_admm if is_admm else None
                starts = yield from search.settle_all(Stage.RANKING, method, starts, follow)
            finalists = yield from search.polish(method, _best_of_each_count(starts))
            best = min(finalists, key=lambda start: self.score(start, preconditioner))
            stop_reason = search.stop_reason
            distinct = yield from search.count_distinct(self.centres(best))
        except OverflowError as error:
            return Termination("unconverged", str(error))

        order = np.lexsort(self.centres(best).T[::-1])
        best = Start(best.components[order], best.loss)
        details = self.details(best, preconditioner)
        if len(finalists) > 1:
            details["choices"] = {
                str(len(each.components)): self.details(each, preconditioner)[self.criterion]
                for each in finalists
            }
        count = len(best.components)
        warnings = self.warnings(best, preconditioner)
        if distinct and distinct < count:
            warnings.append(f"there are {count} clusters, but only {distinct} distinct points")
        centres = preconditioner.origin[:-1] + self.centres(best) * preconditioner.basis
        outcome: Outcome = "unconverged" if stop_reason else "converged"
        return Termination(outcome, stop_reason, tuple(warnings), centres.ravel(), details)


def _best_of_each_count(starts: list[Start]) -> list[Start]:
    by_count = itertools.groupby(starts, key=lambda start: len(start.components))
    return [min(group, key=lambda start: start.loss) for _, group in by_count]
