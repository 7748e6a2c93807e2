"""Weighs candidate models by their own recent losses.

A candidate's weight is  recent^-3 * usual^-8,  where `recent` is its fading mean loss over the last
ten rows, and `usual` is the fading geometric mean of that over the last hundred or so. Logarithms
make this free of units, and soon forget the wild errors of a young model.

A forecast's errors come late and overlap, so only its usual loss counts, and both are over longer.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array

_RECENT_KEPT = 0.9
_USUAL_KEPT = 0.99
# Those of the recent loss, and of the usual one.
_POWERS = 3, 8
_POWERS_FOR_A_FORECAST = 0, 30
_LAST_SHARPNESS = 0.5
_LEAST_LOSS = 1e-300


@lru_cache(maxsize=256)
def _fading(kept: float, count: int) -> Array:
    """From a fading mean and so many new values, to that mean before and after each."""
    ages = np.subtract.outer(np.arange(count + 1), np.arange(count + 1))
    matrix = np.where(ages >= 0, kept ** np.abs(ages), 0.0)
    matrix[:, 1:] *= 1 - kept
    return matrix


class Mixer:
    def __init__(self, count: int, horizon: int, sharpness: float = 1.0) -> None:
        """The weights are raised to the power `sharpness`."""
        self._kept: float = _USUAL_KEPT ** (1 / (1 + 2 * horizon**0.5))
        self._recent_kept = _USUAL_KEPT if horizon else _RECENT_KEPT
        powers = _POWERS_FOR_A_FORECAST if horizon else _POWERS
        self._recent_power, self._usual_power = (sharpness * each for each in powers)
        self.rows = 0
        self._recent: Array = np.zeros(count)
        # The logarithm of each one's usual loss, times `evidence`.
        self.usual: Array = np.zeros(count)

    @property
    def evidence(self) -> float:
        """From 0, with no rows, to 1."""
        return 1 - self._kept**self.rows

    def weights(self) -> Array:
        """NaN until it has had a row."""
        return self._weights(self._recent, self.usual) if self.rows else self.usual + np.nan

    def _weights(self, recent: Array, usual: Array) -> Array:
        logs = self._recent_power * np.log(recent + _LEAST_LOSS) + self._usual_power * usual
        weights = np.exp(logs.min(axis=-1, keepdims=True) - logs)
        return np.asarray(weights / weights.sum(axis=-1, keepdims=True))

    def advance(self, losses: Array, seen: np.ndarray) -> Array:
        """Take in rows of losses. Returns the weights after each of the counts in `seen`."""
        is_known = ~np.isnan(losses.sum(axis=1))
        if not is_known.all():
            losses = losses[is_known]
            seen = np.append(0, is_known.cumsum())[seen]
        count = len(losses)
        losses = losses.clip(0.0, MAX_MAGNITUDE**2)
        recent = _fading(self._recent_kept, count) @ np.concatenate([self._recent[None], losses])
        logs = np.log(recent[1:] + _LEAST_LOSS)
        usual = _fading(self._kept, count) @ np.concatenate([self.usual[None], logs])
        weights = self._weights(recent[seen], usual[seen])
        if not self.rows:
            weights[seen == 0] = np.nan
        self.rows += count
        self._recent, self.usual = recent[-1], usual[-1]
        return weights

    def state(self) -> list[Any]:
        return [self.rows, self._recent.tolist(), self.usual.tolist()]

    def restore(self, state: list[Any]) -> None:
        self.rows = int(state[0])
        self._recent[:], self.usual[:] = state[1:]


class Mixed(NamedTuple):
    """The columns that follow the candidates' in a table of scores."""

    alone: int
    joint: int
    final: int


class Blend:
    """From a node's candidates to its one prediction, and to that which it would make alone.

    With candidates of its own in the mix, the last stage weighs that mix against the one that needs
    no network. So one wild row costs it little, even if the network's models have been the best.
    """

    def __init__(
        self, shared: int, alone: int, drawn: int, is_personal: bool, horizon: int
    ) -> None:
        """The counts are those of each sort of candidate."""
        count = shared + alone + drawn
        self.columns = Mixed(count, count + 1, count + 2)
        self._own = slice(shared, shared + alone)
        self._joined = slice(count if is_personal else shared)
        self._alone = Mixer(alone, horizon) if alone > 1 else None
        self.joint = Mixer(self._joined.stop, horizon) if self._joined.stop > 1 else None
        self._final = Mixer(2, horizon, _LAST_SHARPNESS) if is_personal else None

    def fill(
        self,
        table: Array,
        answered: np.ndarray,
        seen: np.ndarray,
        loss: Callable[[Array], Array],
        chosen: int,
    ) -> None:
        """Mix the scores in the table's last rows, of which there is one for each of `seen`.

        `loss` takes the scores of the `answered` rows. Until a mix has any evidence, it is the
        network's `chosen` model, or the node's own first.
        """
        new = table[len(table) - len(seen) :]
        alone, joint, final = self.columns
        stages = (
            (self._alone, self._own, alone, self._own.start),
            (self.joint, self._joined, joint, chosen),
            (self._final, slice(alone, final), final, joint),
        )
        for mixer, inputs, output, default in stages:
            new[:, output] = new[:, default]
            if mixer:
                weights = mixer.advance(loss(table[answered, inputs]), seen)
                mixed = (weights * new[:, inputs]).sum(axis=1)
                np.copyto(new[:, output], mixed, where=np.isfinite(mixed))

    def weights(self, chosen: int) -> Array:
        """Each candidate's in the next prediction."""
        identity = np.eye(self.columns.alone)

        def mix(mixer: Mixer | None, inputs: Array, default: Array) -> Array:
            return mixer.weights() @ inputs if mixer and mixer.rows else default

        alone = mix(self._alone, identity[self._own], identity[self._own.start])
        joint = mix(self.joint, identity[self._joined], identity[chosen])
        return mix(self._final, np.array([alone, joint]), joint)

    def state(self) -> list[Any]:
        return [each and each.state() for each in (self._alone, self.joint, self._final)]

    def restore(self, state: list[Any]) -> None:
        for mixer, each in zip((self._alone, self.joint, self._final), state, strict=True):
            if mixer:
                mixer.restore(each)
