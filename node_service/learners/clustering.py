"""What K-means and the Gaussian mixture share.

Both alternate between assigning rows, which each node does alone, and averaging them, which is
a sum up the tree. So each move is exactly the pooled one. Many starts advance at once: a probe
has one row for each component, and its first column says to which start the component belongs.
Starts are drawn from the pooled mean and covariance, so they are nobody's rows.
"""

import itertools
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from node_service.learners.base import Detail, Learner, Minimiser, Presentation, Rows
from node_service.learners.cost import Cost, Procedure
from node_service.learners.scatter import Scatter, column_norms
from protocol.errors import InputError
from protocol.job import Data
from protocol.limits import MAX_MESSAGE_BYTES
from protocol.messages import Array, Evidence, Frame, Moments, Verdict
from protocol.settings import Seed

ClusterCount = Annotated[int, Meta(ge=1, le=100)]
# One number of clusters, or several to choose among.
ClusterCounts = (
    ClusterCount | Annotated[tuple[ClusterCount, ...], Meta(min_length=1, max_length=30)]
)

# Every start runs until it moves this little. Only the best then goes on to the tolerance.
_ROUGH = 3e-3
_ROUGH_MOVES, _MAX_MOVES = 100, 3000


@dataclass
class Start:
    components: Array
    # Lower is better: the inertia, or minus the log-likelihood.
    loss: float = np.inf
    change: float = np.inf


class Clustering(Minimiser):
    class Settings(Learner.Settings, frozen=True):
        # Whether to scale each column by its pooled standard deviation first.
        standardise: bool = False
        n_init: Annotated[int, Meta(ge=1, le=100)] = 20
        random_state: Seed = 0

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
        self.width, self.shared = len(self.parameters), settings
        self.counts = (counts,) if isinstance(counts, int) else tuple(sorted(set(counts)))
        self._scatter = Scatter(self.width)
        self._blocks: list[Array] = [np.zeros((0, self.width))]
        if (
            8 * settings.n_init * sum(self.counts) * (1 + self.component_size)
            > MAX_MESSAGE_BYTES / 2
        ):
            raise InputError(
                "too many starts, clusters and features for one message: lower learner.n_init"
            )

    def add(self, rows: Rows) -> None:
        self._scatter.add(Rows(rows.features, np.zeros(len(rows.features))))
        self._blocks.append(rows.features)
        self.rows += len(rows.features)

    def moments(self, detail: Detail) -> Moments:
        return self._scatter.moments("full" if detail == "full" else "diagonal", intercept=True)

    def frame(self, pooled: Moments, detail: Detail) -> Frame:
        """The basis scales the centred rows to about 1. `extra` is a root of their covariance."""
        if pooled.weight < self.counts[-1] - 0.5:
            raise InputError(f"{self.counts[-1]} clusters need more than {pooled.weight:.0f} rows")
        root = (pooled.root if pooled.root.ndim == 2 else np.diag(pooled.root)) / np.sqrt(
            pooled.weight
        )
        spread = column_norms(root)
        units = spread if self.shared.standardise else np.full(self.width, spread.max())
        units = np.where(units > 1e-13 * np.abs(pooled.mean[:-1]), units, 1.0)
        return Frame(
            pooled.mean, units, spread, 1.0, 0.0, weight=round(pooled.weight), extra=root / units
        )

    def cost(self, frame: Frame, members: int) -> Cost:
        return _Tallies(self, frame, (np.vstack(self._blocks) - frame.origin[:-1]) / frame.basis)

    def present(self, model: Array, frame: Frame) -> Presentation:
        """The centres. There are none until the end."""
        count = len(model) // self.width
        names = tuple(f"{at}: {name}" for at in range(count) for name in self.parameters)
        return Presentation(names, model, {"features": list(self.parameters)})

    @property
    @abstractmethod
    def component_size(self) -> int:
        """A component's weight, one more number, its centre, and whatever else it needs."""

    @abstractmethod
    def components_at(self, centres: Array, frame: Frame) -> Array: ...

    @abstractmethod
    def sums(self, rows: Array, components: Array) -> Array:
        """Shaped as `components`: each one's share of the rows, of the loss, of the rows' sum..."""

    @abstractmethod
    def move(self, start: Start, sums: Array, frame: Frame) -> Start: ...

    @abstractmethod
    def score(self, start: Start, frame: Frame) -> float:
        """The `criterion`, signed so that lower is better."""

    @abstractmethod
    def details(self, start: Start, frame: Frame) -> dict[str, Any]: ...


def _groups(point: Array) -> Iterator[slice]:
    edges = [0, *(np.flatnonzero(np.diff(point[:, 0])) + 1), len(point)]
    return itertools.starmap(slice, itertools.pairwise(edges))


class _Tallies(Cost):
    """There is nothing for ADMM to step, so it has no working coordinates."""

    def __init__(self, learner: Clustering, frame: Frame, rows: Array) -> None:
        self.matrix, self.offset, self.spread = np.zeros((0, 0)), np.zeros(0), np.zeros(0)
        self._learner, self._frame, self._rows = learner, frame, rows

    def step(self, centre: Array, pull: float, previous: Array) -> Array:
        return previous

    def accepts(self, point: Array) -> bool:
        return (
            point.ndim == 2
            and len(point) > 0
            and point.shape[1] == 1 + self._learner.component_size
        )

    def evidence(self, point: Array) -> Evidence:
        sums = np.zeros(point.shape)
        for group in _groups(point):
            sums[group, 1:] = self._learner.sums(self._rows, point[group, 1:])
            loss = float(sums[group, 2].sum())
            self.least_loss = loss if self.least_loss is None else min(self.least_loss, loss)
        return Evidence(0.0, sums)

    def procedure(self, tolerance: float) -> Procedure:
        return _Search(self._learner, self._frame, tolerance)


class _Search:
    def __init__(self, learner: Clustering, frame: Frame, tolerance: float) -> None:
        assert frame.extra is not None
        self._learner, self._frame, self._tolerance = learner, frame, tolerance
        random = np.random.default_rng(learner.shared.random_state)
        self._starts = [
            Start(
                learner.components_at(
                    random.normal(size=(count, len(frame.extra))) @ frame.extra, frame
                )
            )
            for count in learner.counts
            for _ in range(learner.shared.n_init)
        ]
        self._moving = list(range(len(self._starts)))
        self._moves, self._polishing = 0, False

    def first_probe(self) -> Array:
        blocks = (np.insert(self._starts[at].components, 0, at, axis=1) for at in self._moving)
        return np.vstack(list(blocks))

    def after(self, point: Array, evidence: Evidence) -> Array | Verdict:
        for at, group in zip(self._moving, _groups(point), strict=True):
            self._starts[at] = self._learner.move(
                self._starts[at], evidence.gradient[group, 1:], self._frame
            )
        self._moves += 1
        enough = self._tolerance if self._polishing else _ROUGH
        self._moving = [at for at in self._moving if self._starts[at].change > enough]
        if not self._polishing and (not self._moving or self._moves >= _ROUGH_MOVES):
            self._starts, self._polishing = self._best_of_each(), True
            self._moving = list(range(len(self._starts)))
        if not self._moving:
            return self._verdict("converged", "")
        if evidence.spent or self._moves >= _MAX_MOVES:
            return self._verdict(
                "unconverged", f"the clusters still move after {self._moves} updates"
            )
        return self.first_probe()

    def _best_of_each(self) -> list[Start]:
        by_count = itertools.groupby(self._starts, key=lambda start: len(start.components))
        return [min(starts, key=lambda start: start.loss) for _, starts in by_count]

    def _verdict(self, outcome: Any, reason: str) -> Verdict:
        learner, frame, finalists = self._learner, self._frame, self._best_of_each()
        best = min(finalists, key=lambda start: learner.score(start, frame))
        order = np.lexsort(best.components[:, 2 : 2 + learner.width].T[::-1])
        best = Start(best.components[order], best.loss)
        details = learner.details(best, frame)
        if len(finalists) > 1:
            scores = {
                str(len(each.components)): learner.details(each, frame)[learner.criterion]
                for each in finalists
            }
            details["choices"] = scores
        centres = frame.origin[:-1] + best.components[:, 2 : 2 + learner.width] * frame.basis
        return Verdict(outcome, reason, model=centres.ravel(), details=details)


def reseeded(centres: Array, weights: Array, losses: Array) -> Array:
    """Each centre that has no rows is put just beside the worst-fitting one, to split it."""
    centres = centres.copy()
    for number, at in enumerate(np.flatnonzero(weights == 0), 1):
        centres[at] = centres[np.argmax(losses)] + 1e-3 * np.cos(
            number * np.arange(1, centres.shape[1] + 1)
        )
    return centres
