"""Finds when a node's rows stop following the relation that its own earlier rows did.

The reference is the node's own fit to all its rows since its last change. So neither the job's
memory nor another node's fault can hide a break, or cause one. Each loss is divided by one plus the
row's leverage, so a row is not blamed for lying where the reference has seen little.
Noise often grows with the level, so a loss is also divided by how far the target and its prediction
both exceed their usual level.

The test is Page's cumulative sum (Biometrika 41, 1954) of the losses, less their allowance.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from node_service.data.design.design import Batch
from node_service.learners.adaptive.baseline import BATCH, Baseline
from node_service.learners.adaptive.blame import Move
from node_service.learners.adaptive.journal import STAMPS
from node_service.learners.adaptive.linearised import guessed_scores
from node_service.learners.adaptive.own_fit import OwnLeastSquares
from node_service.learners.glm.family import Likelihood
from node_service.learners.glm.model import apply_linear
from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array

# In allowances: the most that one row counts for, and the sum at which the errors have broken.
_GROSS = 8.0
_THRESHOLD = 25.0
# Errors that run for longer than so many rows have episodes that pass, so both grow in proportion.
_SHORT_RUNS = 6.0
# A sum that has neither crossed nor come back to zero in so many rows begins again.
_LONGEST_CLIMB = 256
_MOST_UNLEARNT = 128
_SPARE_ROWS = 4
LATEST = 96
# After a change, the noise is measured again on so many rows.
_PROBATION = 64
# Until it has a new reference, a mean loss of so many times the change's counts as the usual one.
_FAR_GREATER = 4.0
# A mean loss fits if it is within this share of the way from the usual one to the allowance.
_FITTING = 0.4
# The network's model explains a break if it leaves at most this share of the excess loss.
_UNEXPLAINED = 0.15
# Losses below these shares of the target's variance, and of its square, are rounding errors.
_ROUNDING = 1e-8, 1e-24
_WILDEST = 1e12
# A slope is known once it is so many standard errors, and one fit beats another by this ratio.
_SURE = 4.0
_BETTER = 1.5
# After so many rows, the reference drops its first half if the second alone fits so much better.
_WARMED_UP = 192
_FAR_BETTER = 3.0
# A row below this share of the usual level, as at night, tells only if the fault would still show
# there, taken as a wrong gain. That gain's loss is taken as at most this share of the level.
_TELLING = 0.05
_GREATEST_GAIN = 1 / 8
# With no baseline yet, an error counts as at most so many times its batch's upper quartile.
_YOUNG_GROSS = 4.0
# The columns that follow a row's stamps: its error under the reference as the signed root of its
# loss, its loss under the network's model, its level over the usual one, and whether it was set
# aside as wild.
_ERROR, _NETWORK, _LEVEL, _IS_WILD = range(-4, 0)


class ChangeTest:
    def __init__(
        self,
        reference: OwnLeastSquares,
        family: Likelihood,
        rows_of: Callable[[Array], Batch],
        width: int,
    ) -> None:
        """`rows_of` takes the values of a journal's rows. `width` counts the coefficients."""
        self._reference = reference
        self._family = family
        self._rows_of = rows_of
        self._width = width
        self.forget()

    def forget(self) -> None:
        self.baseline = Baseline(self._family.is_classifier)
        self._begin()
        self._probation: list[float] | None = None
        self._is_blind = False
        # Its first rows, until they have been judged for a warm-up.
        self._first: list[list[float]] | None = [] if self._family.is_linear else None

    def _begin(self) -> None:
        self._reference.forget()
        self._learnt = 0
        # Above zero while the reference is from before a change: the factor on the allowance.
        self._relief = 0.0
        self._weight = 0.0
        # Each has the error, level and target of a row that awaits a whole batch.
        self._unbatched: Array = np.zeros((0, 3))
        # Each has a row's loss under the reference, and under the network's model.
        self.latest: Array = np.zeros((0, 2))
        self.drop()

    def drop(self) -> None:
        """Go on with the same reference, as if the latest rows had not come."""
        # The rows that the reference has yet to learn. The last `length` have raised the sum.
        self._unlearnt: list[Array] = []
        self._count = self.length = 0
        self._sum = 0.0
        self.is_broken = False

    @property
    def _stretch(self) -> float:
        return max(self.baseline.correlation_time / _SHORT_RUNS, 1.0)

    @property
    def _gross(self) -> float:
        return _GROSS * self._stretch

    @property
    def is_watching(self) -> bool:
        return bool(self.baseline.allowance and len(self.latest)) and not self._is_blind

    @property
    def is_on_probation(self) -> bool:
        return self._probation is not None

    @property
    def is_outdated(self) -> bool:
        return bool(self._relief)

    @property
    def is_suspicious(self) -> bool:
        """Whether it is more than one wild row's way to a break."""
        return self.is_broken or self._sum > 1.5 * self._gross

    def _judged(self, rows: Array, is_wild: np.ndarray, network: Array) -> Array:
        """With their errors, which are NaN until there is a reference."""
        batch = self._rows_of(rows[:, :-STAMPS])
        assert batch.target is not None
        judged = np.full((len(rows), rows.shape[1] - _ERROR), np.nan)
        judged[:, :_ERROR], judged[:, _IS_WILD] = rows, is_wild
        if self._learnt < self._width + _SPARE_ROWS or not self._weight:
            return judged
        models = self._reference.candidates(network[None])
        if np.isnan(models[1]).any():
            return judged
        scores = apply_linear(models, batch.features)
        if batch.offsets is not None:
            scores += batch.offsets[:, None]
        target = batch.target
        losses, slopes, _ = self._family.derivatives(scores[:, 1], target)
        of_network = self._family.derivatives(scores[:, 0], target)[0]
        leverages = self._reference.leverages(batch.features) * self.baseline.correlation_time
        levels: Array = np.ones(len(rows))
        if not self._family.is_linear:
            leverages *= self._family.information(guessed_scores(self._family, target), target)
        elif self.baseline.level:
            levels = np.fmin(scores[:, 1] ** 2, target**2) / self.baseline.level
        shares = 1 / np.maximum(levels, 1.0)
        if batch.weights is not None:  # a great weight may be importance, and not precision
            usual = self._weight / self._learnt
            shares *= np.minimum(batch.weights / usual, 1.0)
            leverages *= np.minimum(batch.weights, usual)
        most = _WILDEST * self.baseline.usual or MAX_MAGNITUDE**2
        losses = np.fmin(np.abs(losses) * shares / (1 + leverages), most)
        judged[:, _ERROR], judged[:, _LEVEL] = np.copysign(np.sqrt(losses), slopes), levels
        judged[:, _NETWORK] = np.fmin(of_network * shares, most)
        return judged

    def _batch_of(self, judged: Array) -> Batch:
        return self._rows_of(judged[:, : _ERROR - STAMPS])

    def regressors_of(self, rows: Array) -> Array:
        return self._rows_of(rows[:, :-STAMPS]).features

    def _note_latest(self, judged: Array) -> None:
        losses = judged[:, _ERROR:_LEVEL] ** (2, 1)
        self.latest = np.concatenate([self.latest, losses[~np.isnan(losses[:, 0])]])[-LATEST:]

    def measure(
        self, rows: Array, is_wild: np.ndarray, network: Array, growth: float, loss: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """For rows that are not to be learnt: whether each is gross, and whether it tells at all.

        The noise has had that `growth`, and the fault gave that mean `loss`.
        """
        judged = self._judged(rows, is_wild, network)
        is_gross = self._is_gross(judged, growth)
        squares = np.asarray(self._batch_of(judged).target) ** 2
        is_telling = is_gross | (squares >= _TELLING * self.baseline.level * self._family.is_linear)
        if self._family.is_linear:
            at_its_level = judged[:, _LEVEL] * min(loss, _GREATEST_GAIN * self.baseline.level)
            is_telling |= at_its_level > growth * self.baseline.allowance
        self._note_latest(judged[is_telling])
        return is_gross, is_telling

    def observe(self, rows: Array, is_wild: np.ndarray, network: Array) -> np.ndarray:
        """Returns whether each row is far from both the reference and the `network`'s model."""
        judged = self._judged(rows, is_wild, network)
        self._note_latest(judged)
        self._unlearnt.append(judged)
        self._count += len(rows)
        is_gross = np.zeros(len(rows), bool)
        if self.is_watching:
            relief = self._relief or 1.0
            sizes = np.fmin(judged[:, _ERROR] ** 2 / self.baseline.allowance / relief, self._gross)
            sizes[is_wild] = self._gross
            self._climb(sizes.tolist())
            # Where errors come in long runs, the model gains by learning an episode at once.
            is_gross = self._is_gross(judged, self._stretch * relief)
        due = min(max(BATCH, self._learnt // 8), _MOST_UNLEARNT)
        if self.is_on_probation:
            due = max(BATCH, (self._width + _SPARE_ROWS) * self.is_outdated)
        if self._count - self.length >= due and not (self.is_outdated and self.length):
            self._learn(self._count - self.length)
        return is_gross

    def _is_gross(self, judged: Array, growth: float = 1.0) -> np.ndarray:
        least = np.minimum(judged[:, _ERROR] ** 2, judged[:, _NETWORK])
        return np.asarray(least > growth * self._gross * self.baseline.allowance)

    def _climb(self, sizes: list[float]) -> None:
        """Once it has broken, it stays so until it is told the verdict."""
        threshold = _THRESHOLD * self.baseline.correlation_time**0.5 * self._stretch
        longest = _LONGEST_CLIMB * self._stretch
        for size in sizes:
            self._sum = max(self._sum + size - 1, 0.0)
            self.length += 1
            self.is_broken |= self._sum >= threshold
            if not self.is_broken and (self.length > longest or not self._sum):
                self._sum, self.length = 0.0, 0

    def _learn(self, count: int) -> None:
        unlearnt = np.concatenate(self._unlearnt)
        if self.is_outdated:
            self._begin()
            unlearnt[:, _ERROR] = np.nan
        self._unlearnt, self._count = [unlearnt[count:]], len(unlearnt) - count
        judged = unlearnt[:count]
        judged = judged[judged[:, _IS_WILD] == 0]
        if not len(judged):
            return
        batch = self._batch_of(judged)
        assert batch.target is not None
        self._reference.learn(batch, np.zeros(len(judged), int), 0)
        self._learnt += len(judged)
        self._weight += len(judged) if batch.weights is None else float(batch.weights.sum())
        known = np.column_stack([judged[:, [_ERROR, _LEVEL]], batch.target])
        known = known[~np.isnan(known[:, 0])]
        if self._probation is None:
            self._note(known)
            self._drop_any_warm_up(judged)
            return
        self._probation += (known[:, 0] ** 2).tolist()
        if len(self._probation) >= _PROBATION:
            if not self.fits(loss := float(np.mean(self._probation))):
                self.baseline.rise_to(loss)
            self._probation, self._is_blind = None, False

    def _drop_any_warm_up(self, judged: Array) -> None:
        """A sensor's first rows may be far off, and would spoil the reference for a long time."""
        if self._first is None:
            return
        self._first += judged.tolist()
        if len(self._first) < _WARMED_UP:
            return
        later, self._first = np.array(self._first[len(self._first) // 2 :], float), None
        batch = self._batch_of(later)
        if batch.target is None or 4 * self._width > len(later):
            return
        table = np.column_stack([batch.features, batch.target])
        table -= table.mean(axis=0)
        features = table[:, :-1] / np.maximum(np.ptp(table[:, :-1], axis=0), 1 / MAX_MAGNITUDE)
        errors = table[:, -1] - features @ np.linalg.lstsq(features, table[:, -1])[0]
        errors *= (len(later) / (len(later) - self._width) / 2) ** 0.5
        if _FAR_BETTER * errors @ errors < later[:, _ERROR] @ later[:, _ERROR]:
            self.forget()
            later[:, _ERROR], later[:, _LEVEL], self._first = errors, 1.0, None
            self._unlearnt, self._count = [later], len(later)
            self._learn(len(later))

    def _note(self, known: Array) -> None:
        """A batch whose target never moves, as at night, says nothing of the errors to come."""
        known = np.concatenate([self._unbatched, known])
        whole = len(known) - len(known) % BATCH
        self._unbatched = known[whole:]
        for unclipped, levels, target in known[:whole].reshape(-1, BATCH, 3).mT:
            if not (variance := float(target.var())):
                continue
            most = (self._gross * self.baseline.allowance) ** 0.5
            if not (most or self._family.is_classifier):
                most = _YOUNG_GROSS * np.sort(np.abs(unclipped))[3 * BATCH // 4]
            errors = unclipped.clip(-most, most) if most else unclipped
            level = float(target @ target) / BATCH
            least = max(_ROUNDING[0] * variance, _ROUNDING[1] * level, MAX_MAGNITUDE**-2)
            self.baseline.note(errors * np.sqrt(np.maximum(levels, 1.0)), level, least)

    def fits(self, mean_loss: float) -> bool:
        usual, allowance = self.baseline.usual, self.baseline.allowance
        return mean_loss <= usual + _FITTING * (allowance - usual)

    @property
    def _climbed(self) -> Array:
        if len(self._unlearnt) > 1:
            self._unlearnt = [np.concatenate(self._unlearnt)]
        return self._unlearnt[0][self._count - self.length :]

    @property
    def network_losses(self) -> Array:
        """Of the rows of the break."""
        return self._climbed[:, _NETWORK]

    def rows_of_the_break(self) -> tuple[Array, np.ndarray]:
        """With whether each was set aside as wild."""
        return self._climbed[:, :_ERROR], self._climbed[:, _IS_WILD] > 0

    @property
    def is_abrupt(self) -> bool:
        return bool(self._is_gross(self._climbed[:BATCH]).any())

    @property
    def loss_of_the_break(self) -> float:
        return float(np.mean(self._climbed[:, _ERROR] ** 2))

    @property
    def is_explained(self) -> bool:
        """Whether the reference or the network's model fits the rows of the break after all."""
        usual, loss = self.baseline.usual, self.loss_of_the_break
        excess = float(self._climbed[:, _NETWORK].mean()) - usual
        is_followed = excess <= _UNEXPLAINED * (loss - usual) and self.fits(usual + excess)
        return is_followed or self.fits(loss)

    def is_not_followed(self, move: Move) -> bool:
        """Whether the target has stayed behind a regressor that is known to matter."""
        rows = self._climbed[~np.isnan(self._climbed.sum(axis=1))]
        batch = self._batch_of(rows)
        if not (self._family.is_linear and len(rows) and batch.target is not None):
            return False
        model = self._reference.candidates(np.zeros((1, self._width)))[1]
        errors = batch.target - apply_linear(model, batch.features)
        shift = model[move.place] * (move.after - move.before)
        doubt = 2 * self.baseline.usual * self._reference.leverages(batch.features).mean()
        if_unmoved = errors + shift * move.still_holds(batch.features)
        return bool(
            shift**2 > _SURE**2 * doubt and errors @ errors > _BETTER * if_unmoved @ if_unmoved
        )

    def would_show(self, move: Move, regressors: Array, growth: float) -> np.ndarray:
        """For each row, whether its error would be gross if the target had not followed a move."""
        if not self._family.is_linear:
            return np.zeros(len(regressors), bool)
        slope = self._reference.candidates(np.zeros((1, self._width)))[1, move.place]
        shifts = slope * (regressors[:, move.place] - move.before)
        leverages = self._reference.leverages(regressors) * self.baseline.correlation_time
        losses = shifts**2 / 2 / (1 + leverages)
        return np.asarray(losses > growth * self._gross * self.baseline.allowance)

    def accept(self, loss: float) -> None:
        """The rows now follow another relation, so the reference begins again.

        Given the change's mean `loss`, the old reference stays until there are rows for a new one,
        so that a far greater fault in that time is still a break.
        A second break on probation shows that the noise has grown, so the test then waits.
        """
        self._is_blind = self.is_on_probation
        self._probation, self._first = [], None
        if self._is_blind or not loss:
            self._begin()
            return
        self._relief = max(_FAR_GREATER * loss / self.baseline.usual, 1.0)
        self.latest = self.latest[:0]
        self.drop()

    def state(self) -> dict[str, Any]:
        return {
            "own": self._reference.state(),
            "baseline": self.baseline.state(),
            "table": [row for each in self._unlearnt for row in each.tolist()],
            "unbatched": self._unbatched.tolist(),
            "losses": self.latest.tolist(),
            "weight": self._weight,
            "relief": self._relief,
            "first": self._first and list(self._first),
            "probation": self._probation and list(self._probation),
            "test": [self._learnt, self.length, self._sum, self.is_broken, self._is_blind],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._reference.restore(state["own"], [])
        self.baseline.restore(state["baseline"])
        self._count = len(state["table"])
        self._unlearnt = [np.array(state["table"], float)] if self._count else []
        self._unbatched = np.array(state["unbatched"], float).reshape(-1, 3)
        self.latest = np.array(state["losses"], float).reshape(-1, 2)
        self._weight, self._relief = float(state["weight"]), float(state["relief"])
        self._first = None if state["first"] is None else list(state["first"])
        self._probation = None if state["probation"] is None else list(state["probation"])
        self._learnt, self.length, self._sum, self.is_broken, self._is_blind = state["test"]
