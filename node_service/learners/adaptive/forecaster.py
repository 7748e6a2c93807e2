"""One horizon at one node: it predicts, and keeps each prediction until its target comes.

All that is known of a prediction when it is made is one row of a table: the candidates' scores and
their mixes, the columns below, and the regressors. With no horizon, a row answers its own.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from node_service.data.design.design import Batch
from node_service.learners.adaptive.mixing import Blend
from node_service.learners.adaptive.past import Placed
from node_service.learners.adaptive.scorecard import Outcomes, Scorecard
from node_service.learners.adaptive.settings import FilterSettings
from node_service.learners.adaptive.shared import SharedModels
from node_service.learners.adaptive.store import Lessons, Parts
from node_service.learners.glm.family import Likelihood
from node_service.learners.glm.model import apply_linear
from node_service.learners.glm.prediction import interval_ends, unit_errors
from node_service.solve.messages import Memories
from protocol.peer import Array

# After the scores: the network's chosen score, the row's number and its target, and the scale and
# the half-width of its interval.
_NETWORK, _ROW, _PERSISTENCE, _SCALE, _HALF_WIDTH = range(5)
_OTHERS = 5
# Losses below this share of a target's square are rounding errors, and all alike.
_ROUNDING = 1e-16


class Block(NamedTuple):
    """Rows as a forecaster takes them. A value that is not known is NaN."""

    # With the lags after the features.
    rows: Batch
    numbers: np.ndarray
    # The ticks from the block's start to each row, and to its end.
    clock: np.ndarray
    elapsed: int
    # Whether each has all the regressors, a target with a weight, and a wild reading.
    has_regressors: np.ndarray
    has_target: np.ndarray
    is_wild: np.ndarray
    # Those of the wild ones that are from a stuck sensor.
    is_stuck: np.ndarray
    placed: Placed | None = None
    # The number by which the search for stuck sensors knows each one's device.
    senders: np.ndarray | None = None


class Said(NamedTuple):
    """Predictions for some of a block's rows, with NaN for none."""

    places: np.ndarray
    # The numbers of the rows at which they were made.
    made_at: Array
    prediction: Array
    lower: Array
    upper: Array


class Outcome(NamedTuple):
    # Those made at the block's rows, and those that its rows' targets have answered.
    made: Said
    answered: Said
    # The rows that are to be learnt, with their places in the block and where they were predicted.
    rows: Batch
    places: np.ndarray
    made_at: Array


class Forecaster:
    def __init__(
        self, horizon: int, parts: Parts, shared: SharedModels, settings: FilterSettings
    ) -> None:
        self.horizon = horizon
        self.shared = shared
        self.own = parts.own
        family = parts.glms[0].family
        assert isinstance(family, Likelihood)
        self.family = family
        self._coverage = settings.coverage
        self._counts = len(parts.glms), self.own.alone, self.own.drawn, settings.sharing == "auto"
        self.memories = Memories()
        # That by which the latest rows were predicted, or NaN.
        self.network_model: Array = np.full(shared.width, np.nan)
        self._begin()

    def _begin(self) -> None:
        self.blend = Blend(*self._counts, self.horizon)
        self.scorecard = Scorecard(self._coverage)
        self._scores = self.blend.columns.final + 1
        # By the device and the place of its target: each forecast that awaits that.
        self._pending: dict[tuple[int, int], Array] = {}
        self._tidy_at = 0

    @property
    def _chosen(self) -> int:
        return self.memories.chosen or 0

    def candidates(self, models: Array | None) -> Array:
        """`models` are the network's, with a row for each memory."""
        if models is None or self.memories.chosen is None:
            return self.own.candidates(np.full((self._counts[0], self.shared.width), np.nan))
        return self.own.candidates(self.shared.whole(models))

    def blended(self, models: Array) -> tuple[Array, float]:
        """The model that its next prediction will use, and the weight of its own rows' in that."""
        weights = self.blend.weights(self._chosen)
        used = weights > 0
        return weights[used] @ self.candidates(models)[used], float(weights[len(models) :].sum())

    def observe(self, block: Block, models: Array | None) -> Outcome:
        """Predict, and judge the predictions that are answered. It learns nothing."""
        rows = block.rows
        assert rows.target is not None
        is_asked = block.has_regressors & ~block.is_wild if self.horizon else block.has_regressors
        (asked,) = is_asked.nonzero()
        earlier, answering, sources = self._match(block, asked)
        table = np.empty(
            (len(earlier) + len(asked), self._scores + _OTHERS + rows.features.shape[1])
        )
        table[: len(earlier)] = earlier or 0.0
        new = table[len(earlier) :]
        others = table[:, self._scores :]
        made = others[len(earlier) :]
        made[:, _OTHERS:] = queries = rows.features[asked]
        made[:, _ROW] = block.numbers[asked]
        made[:, _PERSISTENCE] = rows.target[asked] if self.horizon else np.nan

        is_sound = ~block.is_wild[answering]
        places, answered = answering[is_sound], sources[is_sound]
        target = rows.target[places]
        weights, offsets = (x if x is None else x[places] for x in (rows.weights, rows.offsets))
        taught = Batch(others[answered, _OTHERS:], target, weights, offsets=offsets)
        if self.family.is_linear and offsets is not None:
            taught = Batch(taught.features, target - offsets, weights)
        seen = places.searchsorted(asked, "right" if self.horizon else "left")

        candidates = self.candidates(models)
        self.network_model = candidates[self._chosen]
        scores = apply_linear(candidates, queries)
        if len(seen) and seen[-1] and len(block.clock) <= self.own.longest_block:
            lessons = Lessons(taught, block.clock[places], block.clock[asked], seen)
            scores += self.own.corrections(candidates, queries, lessons)
        if rows.offsets is not None:
            scores += rows.offsets[asked, None]
        new[:, : len(candidates)] = scores
        made[:, _NETWORK] = scores[:, self._chosen]
        self.blend.fill(table, answered, seen, self._loss_of(target, weights), self._chosen)

        made[:, _SCALE] = self.scorecard.intervals.scale
        made[:, _HALF_WIDTH] = self._half_width()
        self._judge(table[answered], target, weights)
        if self.horizon:
            self._keep(block, asked, new, answered_too=sources - len(earlier))
        said = self._said(table)
        return Outcome(
            Said(asked, *said[:, len(earlier) :]),
            Said(answering, *said[:, sources]),
            taught,
            places,
            others[answered, _ROW],
        )

    def _match(self, block: Block, asked: np.ndarray) -> tuple[list[Array], np.ndarray, np.ndarray]:
        """The earlier forecasts that it needs, the rows that answer one, and each one's number.

        The block's own forecasts are numbered after the earlier ones.
        """
        if not self.horizon:
            (sources,) = block.has_target[asked].nonzero()
            return [], asked[sources], sources
        keys = _keys(block, 0)
        own = {key: at for at, key in enumerate(_keys(block, self.horizon, asked))}
        earlier = {
            at: self._pending.pop(key) for at, key in enumerate(keys) if key in self._pending
        }
        numbers = {at: number for number, at in enumerate(earlier)}
        numbers |= {at: len(earlier) + own[key] for at, key in enumerate(keys) if key in own}
        answering = [at for at in sorted(numbers) if block.has_target[at]]
        sources = [numbers[at] for at in answering]
        return list(earlier.values()), np.array(answering, int), np.array(sources, int)

    def _keep(self, block: Block, asked: np.ndarray, new: Array, answered_too: np.ndarray) -> None:
        done = set(answered_too.tolist())
        for at, key in enumerate(_keys(block, self.horizon, asked)):
            if at not in done:
                self._pending[key] = new[at].copy()

    def tidy(self, latest_places: Callable[[], Mapping[int, int]]) -> None:
        """Now and then, drop the forecasts whose targets were lost."""
        if len(self._pending) > self._tidy_at:
            latest = latest_places()
            pending = self._pending.items()
            self._pending = {key: x for key, x in pending if key[1] > latest.get(key[0], np.inf)}
            self._tidy_at = 2 * len(self._pending) + 16

    def _loss_of(self, target: Array, weights: Array | None) -> Callable[[Array], Array]:
        column = target[:, None]

        def loss(scores: Array) -> Array:
            losses = self.family.derivatives(scores, column)[0] + _ROUNDING * column**2
            return losses if weights is None else losses * weights[:, None]

        return loss

    def _half_width(self) -> float:
        """Until it has errors of its own, a node goes by the others'."""
        own = self.scorecard.intervals.half_width
        if self.family.is_classifier:
            return np.nan
        return own if own >= 0 or self.memories.half_width is None else self.memories.half_width

    def _judge(self, table: Array, target: Array, weights: Array | None) -> None:
        alone, _, final = self.blend.columns
        means = self.family.mean(table[:, [final, alone, self._scores + _NETWORK]])
        is_judged = np.isfinite(means[:, 0])
        if not is_judged.all():
            table, target, means = table[is_judged], target[is_judged], means[is_judged]
        if len(target):
            others = table[:, self._scores :]
            errors, of_alone, of_network = (target[:, None] - means).T
            persistence = target - others[:, _PERSISTENCE]
            units = unit_errors(self.family, means[:, 0])
            outcomes = Outcomes(errors, of_alone, persistence, target, units, of_network)
            given = others[:, _SCALE], others[:, _HALF_WIDTH]
            is_grown = self.memories.is_determined or self.shared.rows > 3 * self.shared.width
            self.scorecard.note(outcomes, *given, is_grown)

    def _said(self, table: Array) -> Array:
        others = table[:, self._scores :]
        means = self.family.mean(table[:, self.blend.columns.final])
        ends = interval_ends(self.family, means, others[:, _HALF_WIDTH])
        return np.array([others[:, _ROW], means, *ends])

    def begin_again(self, is_spoilt: Callable[[Array, Array], np.ndarray]) -> None:
        """Forget its errors, and the forecasts that are spoilt by their regressors or their row."""
        pending = self._pending
        self._begin()
        for key, each in pending.items():
            others = each[None, self._scores :]
            if not is_spoilt(others[:, _OTHERS:], others[:, _ROW]).item():
                self._pending[key] = each

    def figures(self) -> dict[str, Any]:
        """How it has fared, and how the network's memories have."""
        joint = self.blend.joint
        count = self._counts[0]
        usual = joint.usual[:count] - joint.usual[0] if joint else np.zeros(count)
        judged = {"usual": usual.tolist(), "evidence": joint.evidence if joint else 0.0}
        return self.scorecard.figures() | judged

    def state(self) -> dict[str, Any]:
        pending = self._pending.items()
        split = self._scores + _OTHERS
        return self.shared.state() | {
            "own": self.own.state(),
            "candidates": list(self._counts),
            "blend": self.blend.state(),
            "scorecard": self.scorecard.state(),
            "pending": [[*key, *each[:split].tolist()] for key, each in pending],
            "regressors": [each[split:].tolist() for _, each in pending],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """If the job now has other candidates, they are judged afresh."""
        self.shared.restore(state)
        is_alike = state.get("candidates") == list(self._counts)
        self.own.restore(state.get("own"), state["stores"])
        if is_alike:
            self.blend.restore(state["blend"])
            self.scorecard.restore(state["scorecard"])
        for said, regressors in zip(
            state.get("pending", ()), state.get("regressors", ()), strict=True
        ):
            row = np.array([*said[2:], *regressors], float)
            if not is_alike:
                kept = row[-len(regressors) - _OTHERS - 1 :]
                row = np.append(np.full(self._scores - 1, np.nan), kept)
            self._pending[int(said[0]), int(said[1])] = row


def _keys(
    block: Block, ahead: int, rows: np.ndarray | slice = slice(None)
) -> list[tuple[int, int]]:
    assert block.placed is not None
    places = block.placed.places[rows] + ahead
    return list(zip(block.placed.devices[rows].tolist(), places.tolist(), strict=True))
