"""Decibels and linear powers, and telling which of them the readings are."""

from typing import Literal, TypeAlias

import numpy as np

from node_service.network.communicator import Communicator, Steps
from protocol.errors import InputError, quoted
from protocol.peer import Array

Scale: TypeAlias = Literal["dB", "linear"]

# Noise can make a linear power negative, but not the mean of this many by its own deviation.
_ENOUGH_READINGS = 10
# A power that a radio can hear is this far below a milliwatt at least.
_FAINT_DBM = -20.0
# Beyond this, a linear power's square would overflow.
_LARGEST_DB = 900.0


def converted(powers: Array, given: Scale, wanted: Scale) -> Array:
    if given == wanted:
        return powers
    if wanted == "linear":
        return np.asarray(10 ** (powers.clip(-_LARGEST_DB, _LARGEST_DB) / 10))
    return np.asarray(10 * np.log10(np.maximum(powers, 10 ** (-_LARGEST_DB / 10))))


def scale_of(powers: Array, unit: str, comm: Communicator) -> Steps[tuple[Scale, bool]]:
    """That of all the radios' readings, and whether every one of them has a value in decibels."""
    heard = powers[~np.isnan(powers)]
    is_negative = is_plainly_dbm = False
    if len(heard):
        is_negative = bool(len(heard) >= _ENOUGH_READINGS and heard.mean() < -heard.std())
        is_plainly_dbm = bool(is_negative and heard.mean() < _FAINT_DBM)
    own = [comm.name, len(heard), bool((heard > 0).all()), is_plainly_dbm]
    radios = [each for each in (yield from comm.gather(own)) if each[1]]
    count, total, squares = yield from comm.sum(np.array([len(heard), heard.sum(), heard @ heard]))
    in_dbm = [name for name, _, _, is_dbm in radios if is_dbm]
    positive = [name for name, _, is_positive, _ in radios if is_positive]
    if in_dbm and positive and unit == "auto":
        raise InputError(
            f"node {quoted(in_dbm[0])} has readings in dBm, but those of {quoted(positive[0])} are "
            "all positive: convert one, or set learner.unit"
        )
    # The mean is more than a deviation below zero.
    looks_like_db = total < 0 and 2 * total**2 > count * squares
    if unit in ("dB", "dBm") or (unit == "auto" and looks_like_db):
        return "dB", True
    if looks_like_db and in_dbm:
        raise InputError(
            f"learner.unit is {quoted(unit)}, but the readings are negative, as dBm are"
        )
    return "linear", len(positive) == len(radios)
