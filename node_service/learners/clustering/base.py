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
from msgspec.structs import replace

from node_service.data.design.design import Batch
from node_service.learners.clustering.lloyd import Start
from node_service.learners.clustering.objective import ClusterObjective
from node_service.learners.clustering.search import (
    Assign,
    ClusterSearch,
    Method,
    SearchState,
    Stage,
    draw_centres,
)
from node_service.learners.numerics.qr_moments import QRMoments
from node_service.learners.spec import LearnerSettings
from node_service.linalg import column_norms
from node_service.network.totals import Totals, values_of
from node_service.solve.learner import LocalFit, MetricKind, Minimiser, ModelOutput, Setup
from node_service.solve.messages import (
    Agreement,
    Asking,
    Outcome,
    PenaltyPath,
    Preconditioner,
    Verdict,
)
from protocol.errors import InputError, require_shape
from protocol.job import Data, Run
from protocol.limits import MAX_MESSAGE_BYTES
from protocol.notices import Notice
from protocol.peer import Array
from protocol.settings import Seed

ClusterCount = Annotated[int, Meta(ge=1, le=100)]
# One number of clusters, or several to choose among.
_Choices = Annotated[tuple[ClusterCount, ...], Meta(min_length=1, max_length=30)]
ClusterCounts = ClusterCount | _Choices


class Clustering(Minimiser):
    class Settings(LearnerSettings, frozen=True):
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

    asks = (Assign,)

    def __init__(self, settings: Settings, setup: Setup, counts: ClusterCounts, size: int) -> None:
        """`size` is the length of one cluster's row in an ask."""
        super().__init__(setup)
        if setup.policy and setup.policy.min_group_rows > 1 and settings.algorithm == "admm":
            raise setup.policy.refusal("min_group_rows", 'that needs learner.algorithm = "tree"')
        self.parameters = setup.design.names
        self.width = len(self.parameters)
        self.shared = settings
        self.cluster_counts = (counts,) if isinstance(counts, int) else tuple(sorted(set(counts)))
        self._qr_moments = QRMoments(self.width)
        self._blocks: list[Array] = [np.zeros((0, self.width))]
        clusters = settings.n_init * sum(self.cluster_counts)
        # Under ADMM a message also has an edge message and a backup of that size.
        room = MAX_MESSAGE_BYTES / (2 if settings.algorithm == "tree" else 6)
        if 8 * clusters * size > room:
            raise InputError(
                "too many starts, clusters and features for one message: lower learner.n_init"
            )

    def add(self, rows: Batch) -> None:
        self._qr_moments.add(Batch(rows.features, np.zeros(len(rows.features))))
        self._blocks.append(rows.features)

    def moments(self, metric: MetricKind, needs: Totals | None = None) -> Totals:
        metric = "full" if metric == "full" else "diagonal"
        return {"features": self._qr_moments.moments(metric, intercept=True)}

    def agree(self, totals: Totals, metric: MetricKind, path: PenaltyPath | None) -> Agreement:
        """The basis scales the centred rows to about 1. `extra` is a root of their covariance."""
        pooled = values_of(totals)["features"]
        if pooled.weight < self.cluster_counts[-1] - 0.5:
            raise InputError(
                f"{self.cluster_counts[-1]} clusters need more than {pooled.weight:.0f} rows"
            )
        factor = pooled.factor if pooled.factor.ndim == 2 else np.diag(pooled.factor)
        root = factor / np.sqrt(pooled.weight)
        spread = column_norms(root)
        units = spread if self.shared.standardise else np.full(self.width, spread.max())
        units = np.where(units > 1e-13 * np.abs(pooled.mean), units, 1.0)
        made = Preconditioner(pooled.mean, units, spread, curvature=1.0, strong_convexity=0.0)
        return Agreement(replace(made, weight=round(pooled.weight), extra=root / units))

    def local_fit(self, agreement: Agreement, members: int) -> LocalFit:
        preconditioner = agreement.preconditioner
        preconditioner.check(self.width)
        root = np.asarray(preconditioner.extra)
        require_shape(preconditioner.basis.ndim == 1 and root.shape[1:] == (self.width,))
        rows = (np.vstack(self._blocks) - preconditioner.origin) / preconditioner.basis
        starts = []
        if self.shared.algorithm == "admm":
            random = np.random.default_rng(self.shared.random_state)
            for count in np.repeat(self.cluster_counts, self.shared.n_init):
                centres = draw_centres(root, count, random)
                starts.append(self.start_at(centres, preconditioner).components)
        search = partial(self._search, preconditioner)
        method = self.method(preconditioner)
        objective = ClusterObjective(rows, method, starts, members, search, self.setup.policy)
        return LocalFit(objective, self.parameters, self._present)

    def _present(self, model: Array) -> ModelOutput:
        """The centres. There are none until the end."""
        count = len(model) // self.width
        names = tuple(f"{at}: {name}" for at in range(count) for name in self.parameters)
        design = self.setup.design
        details: dict[str, Any] = {"features": list(self.parameters)}
        details |= {} if design.is_plain else {"design": design.state()}
        return ModelOutput(names, model, details)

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

    def doubts(self, start: Start, preconditioner: Preconditioner) -> list[Notice]:
        return []

    def _search(
        self,
        preconditioner: Preconditioner,
        run: Run,
        resumed: SearchState | None,
        from_admm: Callable[[], list[Array]],
    ) -> Asking[Verdict]:
        """The root's whole iteration."""
        assert preconditioner.extra is not None
        search = ClusterSearch(preconditioner.extra, self.shared.random_state, run, resumed)
        method = self.method(preconditioner)
        is_admm = self.shared.algorithm == "admm"
        starts = search.starts or [Start(components) for components in from_admm()]
        try:
            if search.stage < Stage.RANKING and not is_admm:
                seeds = yield from search.seeds(self.cluster_counts, self.shared.n_init)
                starts = self.starts(seeds, search.draw, preconditioner)
            if search.stage < Stage.POLISHING:
                follow = from_admm if is_admm else None
                starts = yield from search.settle_all(Stage.RANKING, method, starts, follow)
            finalists = yield from search.polish(method, _best_of_each_count(starts))
            best = min(finalists, key=lambda start: self.score(start, preconditioner))
            stop_reason = search.stop_reason
            distinct = yield from search.count_distinct(self.centres(best))
        except OverflowError as error:
            return Verdict("unconverged", str(error))

        order = np.lexsort(self.centres(best).T[::-1])
        best = Start(best.components[order], best.loss)
        details = self.details(best, preconditioner)
        if len(finalists) > 1:
            details["choices"] = {
                str(len(each.components)): self.details(each, preconditioner)[self.criterion]
                for each in finalists
            }
        count = len(best.components)
        notices = self.doubts(best, preconditioner)
        if distinct and distinct < count:
            text = f"there are {count} clusters, but only {distinct} distinct points"
            notices.append(Notice("distinct points", text))
        centres = preconditioner.origin + self.centres(best) * preconditioner.basis
        outcome: Outcome = "unconverged" if stop_reason else "converged"
        return Verdict(outcome, stop_reason, tuple(notices), centres.ravel(), details)


def _best_of_each_count(starts: list[Start]) -> list[Start]:
    by_count = itertools.groupby(starts, key=lambda start: len(start.components))
    return [min(group, key=lambda start: start.loss) for _, group in by_count]
