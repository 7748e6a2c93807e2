"""The root's search for good clusters, by pooled sums alone. Many starts advance at once.

Seeds are drawn from the pooled mean and covariance, so they are nobody's rows, and are settled by
hard K-means. The best few are then improved by splitting the clusters with the greatest loss and
merging those of least use (Fritzke, "Breathing K-Means", 2020).

Each ask carries the search's state, so a root that has restarted goes on from the same stage.
"""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Annotated, Protocol, TypeAlias

import numpy as np
from msgspec import Meta

from node_service.learners.clustering import lloyd
from node_service.network.totals import values_of
from node_service.solve.messages import Ask, Asking, out_of_steps
from node_service.solve.objective import NOT_FINITE, is_out_of_steps
from node_service.solve.stopping.patience import Patience
from protocol.job import Run
from protocol.limits import MAX_MESSAGE_BYTES
from protocol.peer import Array, Count, Message

Searching: TypeAlias = Asking[list[lloyd.Start]]

# Every start runs until it moves this little. Only the best then goes on to the tolerance.
_ROUGH_CHANGE = 1e-2
_ROUGH_UPDATES = 100
# EM can cross a plateau for hundreds of updates, with the loss falling all the while.
_UPDATES_BEFORE_GIVING_UP = 1500
_SEEDS_TO_IMPROVE = 3
# Splitting and merging goes on while it lowers the loss by this share.
_LEAST_IMPROVEMENT = 1e-3


class Stage(IntEnum):
    SEEDING = 0
    SPLITTING = 1
    RANKING = 2
    POLISHING = 3


class SearchState(Message, frozen=True):
    """How far the search has come. Its starts are laid out as in an `Assign`."""

    point: Array
    clusters: tuple[Count, ...]
    stage: Annotated[int, Meta(ge=0, le=max(Stage).value)]
    # What is left of that stage's budget.
    tries: Count


class Assign(Ask, frozen=True):
    """What are the sums of your rows, each assigned to these clusters?"""

    # A row for each cluster of each start, and how many rows each start has.
    point: Array
    clusters: tuple[Count, ...]
    # Whether they are seeds, and so are hard K-means clusters whatever the method.
    seeding: bool = False
    search: SearchState | None = None


class Method(Protocol):
    """An alternation between assigning rows, at each node, and averaging them, at the root."""

    # The length of one cluster's row in a probe.
    component_size: int

    def sums(self, rows: Array, components: Array) -> Array:
        """One node's sums, shaped as `components`. The second column adds up to the loss."""

    def update(self, start: lloyd.Start, sums: Array) -> lloyd.Start:
        """The start after one update from the pooled sums."""

    def statistics(self, rows: Array, components: Array) -> Array:
        """Sums that can be averaged over nodes whose components differ, as they do under ADMM."""

    def from_statistics(self, components: Array, statistics: Array) -> Array:
        """The components after one update from a node's estimate of the pooled statistics."""


def draw_centres(covariance_root: Array, count: int, random: np.random.Generator) -> Array:
    """From a Gaussian with the pooled mean and covariance."""
    return random.normal(size=(count, len(covariance_root))) @ covariance_root


class ClusterSearch:
    """Runs the stages, each as a generator of probes."""

    def __init__(
        self, covariance_root: Array, seed: int, run: Run, resumed: SearchState | None
    ) -> None:
        # The stage at which it is, or from which it resumes.
        self.stage = Stage.SEEDING
        # The starts that this stage has in hand. At the very beginning there are none.
        self.starts: list[lloyd.Start] = []
        # Why the search was cut short, if it was.
        self.stop_reason = ""
        self._tries: int | None = None
        self._covariance_root = covariance_root
        self._random = np.random.default_rng(seed)
        self._run = run
        self._seeding = lloyd.Lloyd(covariance_root.shape[1])
        if resumed:
            self.stage = Stage(resumed.stage)
            self.starts = [
                lloyd.Start(each) for each in split_by_start(resumed.point, resumed.clusters)
            ]
            # One try is charged for the restart, so that no run of restarts can keep it here.
            self._tries = max(resumed.tries - 1, 0)

    def _enter(self, stage: Stage, starts: list[lloyd.Start], tries: int) -> int:
        """Returns how many of this stage's `tries` are left."""
        if stage is not self.stage or self._tries is None:
            self._tries = tries
        self.stage = stage
        self.starts = starts
        return self._tries

    def draw(self, count: int) -> Array:
        return draw_centres(self._covariance_root, count, self._random)

    def seeds(self, counts: Sequence[int], starts: int) -> Searching:
        """So many hard K-means solutions for each of `counts`. Each count's best comes first."""
        drawn = (lloyd.start_at(self.draw(count)) for count in counts for _ in range(starts))
        seeds = self.starts or list(drawn)
        if self.stage is Stage.SEEDING:
            seeds = yield from self.settle_all(Stage.SEEDING, self._seeding, seeds)
        else:
            seeds = yield from self._settle(self._seeding, seeds)
        seeds.sort(key=by_count_and_loss)
        yield from self._split_and_merge(seeds, starts)
        return sorted(seeds, key=by_count_and_loss)

    def _split_and_merge(self, seeds: list[lloyd.Start], starts: int) -> Searching:
        """Add some centres and take as many away. After each try that fails, add one fewer."""
        counts = [len(seed.components) for seed in seeds]
        most = self._enter(Stage.SPLITTING, seeds, max(counts))
        extra = {
            at: min(count, 2 + count // 8, most)
            for at, count in enumerate(counts)
            if at % starts < _SEEDS_TO_IMPROVE and count > 1 and most
        }
        while extra and not self.stop_reason:
            self._tries = max(extra.values())
            split = [self._split(seeds[at], more) for at, more in extra.items()]
            split = yield from self._settle(self._seeding, split)
            merged = [_merge(each, more) for each, more in zip(split, extra.values(), strict=True)]
            merged = yield from self._settle(self._seeding, merged)
            for at, tried in zip(list(extra), merged, strict=True):
                if not tried.loss < (1 - _LEAST_IMPROVEMENT) * seeds[at].loss:
                    extra[at] -= 1
                seeds[at] = min(seeds[at], tried, key=lambda start: start.loss)
            extra = {at: more for at, more in extra.items() if more}
        return seeds

    def _split(self, seed: lloyd.Start, more: int) -> lloyd.Start:
        added = lloyd.splitting_centres(seed.components, more, self._random)
        return lloyd.start_at(np.vstack([seed.components[:, lloyd.CENTRE], added]))

    def _settle(self, method: Method, starts: list[lloyd.Start]) -> Searching:
        for _ in range(_ROUGH_UPDATES):
            starts = yield from self._update(method, starts, _ROUGH_CHANGE)
            if self.stop_reason or _largest_change(starts) <= _ROUGH_CHANGE:
                break
        return starts

    def settle_all(
        self,
        stage: Stage,
        method: Method,
        starts: list[lloyd.Start],
        from_admm: Callable[[], list[Array]] | None = None,
    ) -> Searching:
        """Update the starts until they can be ranked.

        With `from_admm`, the nodes do the updating. That gives this node's present components,
        and each probe only measures them.
        """
        for tries in reversed(range(max(self._enter(stage, starts, _ROUGH_UPDATES), 1))):
            if from_admm:
                losses = [start.loss for start in starts]
                starts = list(map(lloyd.Start, from_admm(), losses))
            self.starts = starts
            self._tries = tries
            starts = yield from self._update(method, starts, _ROUGH_CHANGE)
            if self.stop_reason or _largest_change(starts) <= _ROUGH_CHANGE:
                break
        return starts

    def count_distinct(self, centres: Array) -> Asking[int | None]:
        """How many distinct points there are, if every row lies on one of these centres."""
        (start,) = yield from self._update(self._seeding, [lloyd.start_at(centres)], 0.0)
        return lloyd.distinct_points(start)

    def polish(self, method: Method, starts: list[lloyd.Start]) -> Searching:
        """Update the starts until they move by less than the tolerance."""
        patience = Patience(_UPDATES_BEFORE_GIVING_UP)
        starts = [lloyd.Start(start.components, start.loss) for start in starts]
        while not self.stop_reason and _largest_change(starts) > self._run.tolerance:
            if patience.is_exhausted:
                self.stop_reason = f"the clusters still move: {patience.reason()}"
                break
            self._enter(Stage.POLISHING, starts, 0)
            starts = yield from self._update(method, starts, self._run.tolerance)
            patience.record(_largest_change(starts))
        return starts

    def _update(self, method: Method, starts: list[lloyd.Start], enough: float) -> Searching:
        """One update of each start whose last change was more than `enough`."""
        moving = [at for at, start in enumerate(starts) if start.change > enough]
        sizes = tuple(len(starts[at].components) for at in moving)
        point = np.vstack([starts[at].components for at in moving])
        is_seeding = method is self._seeding
        totals = yield Assign(point, sizes, is_seeding, self._state())
        pooled = values_of(totals)["sums"]
        if pooled is None:
            raise OverflowError(NOT_FINITE)
        if is_out_of_steps(totals):
            self.stop_reason = out_of_steps(self._run).reason
        starts = list(starts)
        for at, sums in zip(moving, split_by_start(pooled, sizes), strict=True):
            starts[at] = method.update(starts[at], sums)
        return starts

    def _state(self) -> SearchState | None:
        point = np.vstack([start.components for start in self.starts])
        if point.nbytes > MAX_MESSAGE_BYTES / 4:
            return None
        sizes = tuple(len(start.components) for start in self.starts)
        return SearchState(point, sizes, int(self.stage), self._tries or 0)


def split_by_start(matrix: Array, sizes: Sequence[int]) -> list[Array]:
    return np.split(matrix, np.cumsum(sizes)[:-1])


def by_count_and_loss(start: lloyd.Start) -> tuple[int, float]:
    return len(start.components), start.loss


def _largest_change(starts: list[lloyd.Start]) -> float:
    return max(start.change for start in starts)


def _merge(start: lloyd.Start, count: int) -> lloyd.Start:
    """Without the `count` centres of least utility.

    Two neighbours both seem useless, so the second of a pair is taken only if nothing else is left.
    """
    centres = start.components[:, lloyd.CENTRE]
    distances = lloyd.squared_distances(centres, centres)
    np.fill_diagonal(distances, math.inf)
    utilities = start.components[:, lloyd.UTILITY]
    is_spared = np.zeros(len(centres), bool)
    is_removed = np.zeros(len(centres), bool)
    for _ in range(count):
        at = np.lexsort([utilities, is_spared, is_removed])[0]
        is_removed[at] = True
        is_spared[distances[at].argmin()] = True
    return lloyd.start_at(centres[~is_removed])
