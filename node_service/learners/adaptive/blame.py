"""Which column is most likely to have spoilt some rows."""

from typing import NamedTuple

import numpy as np

from node_service.learners.adaptive.fences import median_of
from protocol.peer import Array

_RIDGE = 1e-6
# A sensor that repeats one value so many times, having mostly changed before, has stuck.
_REPEATS = 8
# A column has moved if its median has, by so many of its deviations.
_MOVED = 3.0
_UNEXPLAINED = 0.1


class Move(NamedTuple):
    """A regressor has gone to another level."""

    place: int
    before: float
    after: float

    def still_holds(self, regressors: Array) -> np.ndarray:
        values = regressors[:, self.place]
        return np.asarray(np.abs(values - self.after) < np.abs(values - self.before))


class Blame(NamedTuple):
    column: str | None = None
    move: Move | None = None
    # Whether the target has gone far too, and the network's model has foreseen that.
    is_known_to_the_network: bool = False


def move_of(sound: Array, spoilt: Array, place: int) -> Move | None:
    """None for a column that has not moved far, or that has only two values."""
    earlier, later = sound[:, place], spoilt[len(spoilt) // 2 :, place]
    before, after = (float(median_of(each)) for each in (earlier, later))
    has_moved = abs(after - before) > _MOVED * earlier.std()
    return Move(place, before, after) if has_moved and len(set(earlier.tolist())) > 2 else None


def likely_column(sound: Array, spoilt: Array) -> int | None:
    """That without which the `spoilt` rows look most like the `sound` ones, as a Gaussian's."""
    (varying,) = np.ptp(sound, axis=0).nonzero()
    if not len(varying):
        return None
    sound, spoilt = sound[:, varying], spoilt[:, varying]
    used_to_change = (np.diff(sound, axis=0) != 0).mean(axis=0) > 0.75
    is_stuck = used_to_change & (np.ptp(spoilt[-_REPEATS:], axis=0) == 0)
    if len(spoilt) >= _REPEATS and is_stuck.any():
        return int(varying[is_stuck.argmax()])
    mean, size = sound.mean(axis=0), np.ptp(sound, axis=0)
    sound, spoilt = (sound - mean) / size, (spoilt - mean) / size
    covariance = sound.T @ sound / len(sound)
    precision = np.linalg.inv(covariance + _RIDGE * np.diag(covariance.diagonal()))
    gains = ((spoilt @ precision) ** 2).sum(axis=0) / precision.diagonal()
    return int(varying[np.nan_to_num(gains).argmax()])


def is_foreseen(sound: Array, spoilt: Array, losses: Array) -> bool:
    """From the targets of both lots of rows, and half the squared errors on the second."""
    moved = float(np.mean((spoilt - sound.mean()) ** 2))
    return bool(moved > _MOVED**2 * sound.var() and 2 * losses.mean() < _UNEXPLAINED**2 * moved)
