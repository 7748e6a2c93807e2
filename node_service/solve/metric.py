"""Agreeing on the metric M, so that there is no penalty to tune.

The nodes' moments are summed up the tree, and the root fixes one preconditioner for all. In that
preconditioner M = penalty * I. For the full metric, this is M = kappa * (mean of the nodes'
Hessians).
"""

from functools import reduce

import numpy as np
from msgspec.structs import replace

from node_service.data.design.categories import all_columns, levels_in
from node_service.learners.categorical import moments_in
from node_service.learners.numerics.qr_moments import qr_r
from node_service.learners.statistics.supervised import Supervised
from node_service.solve.learner import Learner, MetricKind
from protocol.errors import InputError, quoted
from protocol.job import Run
from protocol.peer import Array, Moments, Preconditioner, Stats

# A full metric is 8 p^2 bytes a link. Past this many parameters, it is the default only for batch
# regressions and classifiers: a stream would send it again and again.
_WIDE = 500
# The preconditioner follows the curvature when the two differ this many times, and by at most the
# second.
_MISMATCH = 3.0
_LARGEST_CHANGE = 30.0


def metric_kind(run: Run, learner: Learner) -> MetricKind:
    if run.metric != "auto":
        return run.metric
    if _is_scalar(run):
        return "scalar"
    is_wide = len(learner.parameters) > _WIDE and not isinstance(learner, Supervised)
    return "diagonal" if is_wide and run.method == "admm" else "full"


def _is_scalar(run: Run) -> bool:
    """By default the baselines are, as they were published."""
    is_baseline = run.method not in ("admm", "newton")
    return run.metric == "scalar" or (run.metric == "auto" and is_baseline)


def link_penalty(
    run: Run, preconditioner: Preconditioner, members: int, penalty_scale: float
) -> float:
    """The multiple of the identity that M is. A user's penalty is the chapter's c, and M = 2c."""
    mean_curvature = preconditioner.curvature / members
    if run.penalty is None:
        return penalty_scale * mean_curvature
    return 2 * run.penalty * (1.0 if _is_scalar(run) else mean_curvature)


def rescaled(preconditioner: Preconditioner, hessian: Array) -> Preconditioner | None:
    """A preconditioner nearer to this pooled curvature, or None if the present one will do."""
    ratios, directions = np.linalg.eigh(hessian / preconditioner.curvature)
    if ((ratios > 1 / _MISMATCH) & (ratios < _MISMATCH)).all():
        return None
    change = directions / np.sqrt(ratios.clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE))
    return replace(
        preconditioner,
        rescaling=change if preconditioner.rescaling is None else preconditioner.rescaling @ change,
    )


def pool_stats(name: str, own: Stats, children: list[Stats]) -> Stats:
    """The statistics of the node called `name` and all below it."""
    everyone = [own, *children]
    problems = [each.problem or _mismatch(name, own, each) for each in everyone]
    problem = next(filter(None, problems), "")
    moments = own.moments
    if not problem:
        try:
            moments = reduce(pool_moments, (each.moments for each in everyone))
        except InputError as error:
            problem = str(error)
    return Stats(
        member_ids=tuple(member for each in everyone for member in each.member_ids),
        height=max((child.height + 1 for child in children), default=0),
        parameters=own.parameters,
        moments=moments,
        open=any(each.open for each in everyone),
        problem=problem,
        expected=max(each.expected for each in everyone),
    )


def _mismatch(name: str, own: Stats, child: Stats) -> str:
    if child.parameters == own.parameters:
        return ""
    odd = sorted(set(own.parameters) ^ set(child.parameters))
    difference = quoted(odd[0]) if odd else "the order of the features"
    return (
        f"node {quoted(name)} and a neighbour differ in {difference}: "
        "every node needs the same data.features"
    )


def _in_common_columns(first: Moments, second: Moments) -> tuple[Moments, Moments]:
    """With a column for each level that either has."""
    levels = levels_in(first.columns + second.columns)
    odd = levels_in(first.columns).keys() ^ levels_in(second.columns).keys()
    if odd:
        raise InputError(
            f"{quoted(min(odd))} is a category at some nodes, and holds numbers or truth values at "
            "others: if it is a category, list it in data.categorical"
        )
    if not levels:
        return first, second
    features = dict.fromkeys(column.feature for column in first.columns)
    columns = all_columns(list(features), levels)
    return moments_in(first, columns), moments_in(second, columns)


def pool_moments(first: Moments, second: Moments) -> Moments:
    labels = tuple(dict.fromkeys(first.labels + second.labels))
    weightless = tuple(dict.fromkeys(first.weightless_labels + second.weightless_labels))
    codings = tuple({each.kind: each for each in second.codings + first.codings}.values())
    if not (first.weight and second.weight):
        weighted = first if first.weight else second
        return replace(weighted, labels=labels, weightless_labels=weightless, codings=codings)
    first, second = _in_common_columns(first, second)
    weight = first.weight + second.weight
    share = second.weight / weight
    gap = second.mean - first.mean
    columns = first.r_factor.shape[-1]
    # About the common mean, the distance between the two means is one more row.
    between = np.sqrt(first.weight * share) * gap[:columns] if len(gap) else np.zeros(columns)
    if first.r_factor.ndim == 2:
        root = qr_r(first.r_factor, second.r_factor, between)
    else:
        root = np.hypot(np.hypot(first.r_factor, second.r_factor), between)
    tally = None if first.tally is None or second.tally is None else first.tally + second.tally
    return Moments(
        weight,
        first.mean + share * gap,
        root,
        tally,
        labels,
        weightless,
        codings,
        first.columns,
        _add_by_name(first.class_weights, second.class_weights),
        _add_by_name(first.fold_weights, second.fold_weights),
    )


def _add_by_name(first: dict[str, float], second: dict[str, float]) -> dict[str, float]:
    return {name: first.get(name, 0.0) + second.get(name, 0.0) for name in first | second}
