"""Adding up the nodes' answers to every request but the first."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import cast

import numpy as np
from msgspec.structs import replace

from protocol.peer import Array, Evaluation, FoldResponse, Response, Sums

NO_SUMS = Sums({}, {}, non_finite=True)


def pool_responses(parts: Sequence[Response]) -> Response:
    """They must all be of one type, which is not `Stats`."""
    if isinstance(parts[0], FoldResponse):
        by_fold = zip(*(each.parts for each in cast(list[FoldResponse], parts)), strict=True)
        return FoldResponse(
            tuple(cast(Evaluation | Sums, pool_responses(each)) for each in by_fold)
        )
    if isinstance(parts[0], Sums):
        return _pool_sums(cast(list[Sums], parts))
    return _pool_evaluations(cast(list[Evaluation], parts))


def _pool_sums(parts: Sequence[Sums]) -> Sums:
    def layout(sums: Sums) -> object:
        return sums.numbers.keys(), {name: each.shape for name, each in sums.arrays.items()}

    first = parts[0]
    if any(each.non_finite or layout(each) != layout(first) for each in parts):
        return NO_SUMS
    numbers = {name: sum(each.numbers[name] for each in parts) for name in first.numbers}
    arrays = {name: reduce(np.add, (each.arrays[name] for each in parts)) for name in first.arrays}
    is_finite = all(np.isfinite(each).all() for each in (*numbers.values(), *arrays.values()))
    return Sums(numbers, arrays) if is_finite else NO_SUMS


def _pool_evaluations(parts: Sequence[Evaluation]) -> Evaluation:
    pooled = reduce(_add, parts)
    numbers = [pooled.value, pooled.strong_convexity, pooled.gap]
    arrays = (pooled.gradient, pooled.hessian, pooled.tally)
    are_arrays_finite = all(each is None or np.isfinite(each).all() for each in arrays)
    if are_arrays_finite and all(map(math.isfinite, numbers)):
        if all(each.summary is None for each in parts):
            return pooled
        return replace(pooled, summary=_pool_sums([each.summary or NO_SUMS for each in parts]))
    nothing = np.zeros(pooled.gradient.shape)
    return Evaluation(
        0.0,
        nothing,
        step_limit_reached=pooled.step_limit_reached,
        non_finite=True,
        problem=pooled.problem,
        capped=pooled.capped,
    )


def _add(first: Evaluation, second: Evaluation) -> Evaluation:
    def both(one: Array | None, other: Array | None) -> Array | None:
        return other if one is None else one if other is None else one + other

    return Evaluation(
        value=first.value + second.value,
        gradient=first.gradient + second.gradient,
        strong_convexity=first.strong_convexity + second.strong_convexity,
        step_limit_reached=first.step_limit_reached and second.step_limit_reached,
        hessian=both(first.hessian, second.hessian),
        tally=both(first.tally, second.tally),
        gap=max(first.gap, second.gap),
        non_finite=first.non_finite or second.non_finite,
        problem=first.problem or second.problem,
        capped=first.capped or second.capped,
    )
