"""Statistics of all the nodes' rows, found in a few steps from sums alone."""

import math
from collections.abc import Sequence

import numpy as np

from node_service.data.design.formula.expression import Constants, Search
from node_service.network.totals import Totals, sums, values_of
from protocol.errors import InputError, require_shape
from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array

# Each step cuts the floats that an order statistic may be into so many parts. It takes 13 steps.
_PARTS = 32
_SIGN = 2**63
# A polynomial this small beside the last one's terms is rounding error.
_ROUNDING = 1e-13


def _position(number: float) -> int:
    """Its place among all the floats, with zero at zero."""
    bits = int(np.float64(number).view(np.int64))
    return bits if bits >= 0 else -(bits + _SIGN)


def _number(position: int) -> float:
    return math.copysign(float(np.int64(abs(position)).view(np.float64)), position)


def _cuts(low: float, high: float) -> list[int]:
    """The position of the last float in each part."""
    first, last = _position(low), _position(high)
    return [first + (last - first) * (part + 1) // _PARTS for part in range(_PARTS)]


def _brackets(state: Constants) -> list[tuple[float, float]]:
    require_shape(len(state) % 2 == 0)
    return list(zip(state[::2], state[1::2], strict=True)) or [(-MAX_MAGNITUDE, MAX_MAGNITUDE)]


def rank_sums(rows: Array, state: Constants) -> Totals:
    """How many rows are at or below each cut of each bracket."""
    cuts = [list(map(_number, _cuts(*bracket))) for bracket in _brackets(state)]
    ranks = np.searchsorted(np.sort(rows), cuts, "right").astype(float)
    return sums({"rows": float(len(rows)), "ranks": ranks})


def quantiles(state: Constants, totals: Totals, shares: Sequence[float]) -> Search:
    """Exact, and interpolated as NumPy's are. The state is a bracket for each order statistic."""
    pooled = values_of(totals)
    places = [share * (round(pooled["rows"]) - 1) for share in shares]
    wanted = sorted({end(place) for place in places for end in (math.floor, math.ceil)})
    brackets = _brackets(state)
    require_shape(not state or len(brackets) == len(wanted))
    narrowed = []
    for at, rank in enumerate(wanted):
        low, high = brackets[at if state else 0]
        cuts = _cuts(low, high)
        part = int(np.argmax(pooled["ranks"][at if state else 0] > rank + 0.5))
        narrowed.append((_number(cuts[part - 1] + 1) if part else low, _number(cuts[part])))
    if any(low < high for low, high in narrowed):
        return Search(tuple(end for bracket in narrowed for end in bracket))
    found = np.interp(places, wanted, [high for _, high in narrowed])
    return Search(tuple(found.tolist()), is_finished=True)


def polynomials(rows: Array, state: Constants) -> list[Array]:
    """Those that are orthonormal over the pooled rows, from degree 0 as far as the state goes.

    The state is the count of rows, and then the centre and the size of each step of the three-term
    recurrence. A last centre with no size gives a polynomial that is not scaled.
    Source: Gautschi, "Orthogonal Polynomials", 2004, on Stieltjes's procedure.
    """
    found: list[Array] = [np.zeros(len(rows)), np.ones(len(rows))]
    sizes = (0.0, *state[2::2], 1.0)
    for at, centre in enumerate(state[1::2]):
        found.append(((rows - centre) * found[-1] - sizes[at] * found[-2]) / sizes[at + 1])
    return found[1:]


def recurrence_sums(rows: Array, state: Constants) -> Totals:
    with np.errstate(all="ignore"):
        squares = polynomials(rows, state)[-1] ** 2
        if state and len(state) % 2 == 0:
            return sums({"rows": float(len(rows)), "sum": float(squares.sum())})
        # About the mean, once that is known, so that an offset costs no digits.
        deviations = rows - (state[1] if state else 0.0)
        return sums({"rows": float(len(rows)), "sum": float(squares @ deviations)})


def recurrence(state: Constants, totals: Totals, length: int) -> Search:
    """One more entry of the state of `polynomials`, until it has this length."""
    pooled = values_of(totals)
    if pooled["sum"] is None:
        raise InputError("its values are too large")
    mean = pooled["sum"] / pooled["rows"]
    if not state:
        state = (float(round(pooled["rows"])), mean)
    elif len(state) % 2:
        state = (*state, state[1] + mean)
    elif math.sqrt(mean) > _ROUNDING * max(map(abs, state[1:])):
        state = (*state, math.sqrt(mean))
    else:
        raise InputError("it has too few different values")
    return Search(state, is_finished=len(state) >= length)
