"""The network's models for one horizon: one for each memory, under one preconditioner."""

import dataclasses
import math
from typing import Any

import numpy as np

from node_service.data.design.design import Batch
from node_service.learners.adaptive.stacked import Component
from node_service.learners.adaptive.store import FadingStore, Parts
from node_service.learners.glm.families.gaussian import Normal
from node_service.learners.glm.model import Glm, Regulariser, mean_and_variance
from node_service.learners.numerics.newton import Penalty
from node_service.linalg import column_norms
from node_service.network.totals import Max, Root, Sum, Totals, prefixed, values_of, within
from node_service.solve.learner import MetricKind
from node_service.solve.messages import Agreement, Memories, Preconditioner
from protocol.errors import require_shape
from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array

# A direction is left out, until it is excited again, once it has faded to these shares of its
# columns' spread, or of their latest values that were not zero.
_LIVE_RESOLUTION = 1e-6
_FADED = 1e-13
# With a memory of fewer rows than this, a preconditioner keeps that share of the last one.
_SHORT = 40
_KEPT = 0.7
_LEAST_SHARE = 1e-4
# A fit's predictions spread no more than the target does. Up to so many times that is sane.
_REACH = 4.0
_ROUNDING = 1e-9
# A shorter memory is chosen only if it holds so many rows for each parameter over all the nodes,
# they have judged it on about so many hundreds of rows, and its loss is lower by this share.
_ROWS_FOR_EACH_PARAMETER = 4
_LEAST_EVIDENCE = 0.3
_MARGIN = 0.05
# Stochastic gradient needs so many rows for each parameter before it is worth predicting from.
_STEPS_FOR_EACH_PARAMETER = 10


class SharedModels:
    def __init__(self, parts: Parts, width: int, is_guarded: bool) -> None:
        """`width` counts all the coefficients, local ones too.

        A node that `is_guarded` by a policy gives its rows only to the longest memory.
        """
        glms, self._hold = parts.glms, parts.hold
        self.width = width
        # Whatever the family, a store holds rows of least squares.
        self._glms = [dataclasses.replace(glm, family=Normal()) for glm in glms]
        self.stores = [glm.store for glm in glms]
        self.parameters = glms[0].parameters
        self.rows = 0
        self._last_moments: Root | None = None
        self.is_guarded = is_guarded
        self._fed = self.stores[:1] if is_guarded else self.stores
        # The latest values of each column that were not zero.
        self._magnitudes: Array = np.zeros(len(self.stores[0].qr.mean()) - 1)

    def learn(self, rows: Batch, ages: Any, elapsed: int) -> None:
        for store in self._fed:
            store.learn(rows, ages, elapsed)
        self._count(rows)

    def learn_again(self, rows: Batch, ages: Any, elapsed: int) -> None:
        for store in self._fed:
            store.learn_again(rows, ages, elapsed)
        self._count(rows)

    def _count(self, rows: Batch) -> None:
        weighted = rows.features if rows.weights is None else rows.features[rows.weights > 0]
        sizes = np.abs(weighted).max(axis=0, initial=0.0)
        np.copyto(self._magnitudes, sizes, where=sizes > 0)
        self.rows += len(weighted)

    def go_back(self, state: dict[str, Any], seconds: float) -> None:
        """To that state, of so many seconds ago."""
        for store in self.stores:
            store.forget()
        self.restore(state)
        for store in self.stores:
            store.elapse(seconds)

    def whole(self, models: Array) -> Array:
        """With any coefficients that are the node's own. NaN while those are not known."""
        wholes = [store.whole(model) for store, model in zip(self.stores, models, strict=True)]
        if wholes[0] is None:
            return np.full((len(models), self.width), np.nan)
        for store, whole in zip(self.stores, wholes, strict=True):
            store.follow(wholes[0] if whole is None else whole)
        return np.array([wholes[0] if each is None else each for each in wholes])

    def totals(self, metric: MetricKind) -> Totals:
        """With each column's latest size, rounded up to a power of 1,000."""
        magnitudes = self.stores[0].shared_part(self._magnitudes)
        powers = np.ceil(np.log10(np.maximum(magnitudes, 1 / MAX_MAGNITUDE)) / 3)
        held = np.array([min(self.rows, store.memory) for store in self.stores], float)
        totals = self._glms[0].moments(metric) | {"magnitudes": Sum(1e3**powers * (magnitudes > 0))}
        totals |= {"held": Sum(held), "rows": Sum(self.rows), "guarded": Max(int(self.is_guarded))}
        for at, glm in list(enumerate(self._glms))[1:] if self.stores[0].has_pooled_cost else ():
            totals |= prefixed(f"memory {at}", glm.moments(metric))
        return totals

    def agree(
        self, totals: Totals, metric: MetricKind, is_last: bool
    ) -> tuple[Preconditioner | None, Memories]:
        """`totals` also have the sums of the mixers' `usual` losses, and of their `evidence`."""
        pooled = values_of(totals)
        if not pooled["features"].weight:
            return None, Memories()
        has_cost = self.stores[0].has_pooled_cost
        each = [totals] * len(self._glms)
        if has_cost:
            each[1:] = (within(f"memory {at}", totals) for at in range(1, len(each)))
        weights = np.array([values_of(x)["features"].weight for x in each])
        counts = [values_of(x).get("row weight", 0.0) for x in each]
        penalties = np.array([self._glms[0].regulariser.penalty(count).l2 for count in counts])
        if not is_last and counts[0]:
            # A short memory would be swamped by the whole penalty, so it has the same for each row.
            penalties = penalties[0] * np.array(counts) / counts[0]
        chosen = self._choice(pooled, weights)
        lead = chosen if is_last and has_cost else 0
        least = 0.0 if is_last and has_cost else _least_sizes(pooled)
        moments = each[lead] if is_last else self._steadied(totals)
        made = self._penalised(lead, penalties).preconditioner(moments, metric, least)
        rank = made.basis.shape[-1] - made.nullity
        needed = len(self.parameters) * (1 if rank == len(made.spread) else 3)
        needed *= 1 if has_cost else _STEPS_FOR_EACH_PARAMETER
        shares = np.maximum(weights / weights[lead], _LEAST_SHARE)
        reach = None
        if has_cost and made.basis.ndim == 2:
            mean, variance = mean_and_variance(values_of(each[lead])["target"])
            reach = _REACH * math.sqrt(
                variance + (mean - made.level) ** 2 + (_ROUNDING * mean) ** 2
            )
        is_determined = bool(pooled["rows"] >= needed)
        return made, Memories(None, chosen, shares, penalties, is_determined, reach=reach)

    def _steadied(self, totals: Totals) -> Totals:
        """A short memory's moments change wholly between counts, and ADMM could then diverge.

        So the preconditioner keeps a share of the last one.
        """
        latest, earlier = totals["features"], self._last_moments
        assert isinstance(latest, Root)
        if not (self.stores[0].has_pooled_cost and self.stores[0].memory < _SHORT):
            return totals
        if earlier and earlier.fits(latest):
            both = _weighing(latest, 1 - _KEPT).merged(_weighing(earlier, _KEPT))
            latest = _weighing(both, latest.weight)
        self._last_moments = latest
        return totals | {"features": latest}

    def _choice(self, pooled: dict[str, Any], weights: Array) -> int:
        if len(self._glms) == 1 or pooled["guarded"] or pooled["evidence"] < _LEAST_EVIDENCE:
            return 0
        losses = pooled["usual"] / pooled["evidence"]
        is_enough = pooled["held"] >= _ROWS_FOR_EACH_PARAMETER * len(self.parameters)
        is_enough |= not self.stores[0].has_pooled_cost
        chosen = 0
        for at in np.flatnonzero(is_enough & (weights > 0)).tolist():
            if losses[at] < losses[chosen] + math.log1p(-_MARGIN):
                chosen = at
        return chosen

    def _penalised(self, at: int, penalties: Array) -> Glm[FadingStore]:
        """Least squares on the store's rows, with the penalty that the root has worked out."""
        penalty = Penalty(l2=float(penalties[at]))
        regulariser = Regulariser(lambda *_: penalty)
        return dataclasses.replace(self._glms[at], regulariser=regulariser)

    def components(
        self, agreement: Agreement, memories: Memories, members: int, leader: int
    ) -> list[Component]:
        """For the last agreement, only the chosen memory. The first will be number `leader`.

        Raises `BadMessageError` if the agreement is not for these models.
        """
        count = len(self._glms)
        if memories.chosen is None:
            return [Component(None)] * count
        require_shape(memories.shares.shape == memories.penalties.shape == (count,))
        require_shape(memories.chosen < count and bool((memories.shares > 0).all()))
        made = memories.preconditioner or agreement.preconditioner
        components: list[Component] = []
        for at in [memories.chosen] if agreement.is_last else range(count):
            glm = self._penalised(at, memories.penalties)
            store = glm.store
            make = store.last_objective if agreement.is_last else store.objective
            objective = make(glm.family, glm.parametrisation(made, members))
            curvature = made.curvature * memories.shares[at]
            pull = self._hold * curvature / members if components else 0.0
            share = curvature / agreement.preconditioner.curvature
            components.append(Component(objective, share, leader, pull))
        return components

    def state(self) -> dict[str, Any]:
        stores = [store.state() for store in self._fed]
        return {"stores": stores, "rows": self.rows, "magnitudes": self._magnitudes.tolist()}

    def restore(self, state: dict[str, Any]) -> None:
        """A memory that the state lacks begins from the longest, and soon fades to its own."""
        states = state["stores"]
        for at, store in enumerate(self._fed):
            store.restore(states[at if len(states) == len(self._fed) else 0])
        self.rows = int(state["rows"])
        self._magnitudes[:] = state["magnitudes"]


def _weighing(moments: Root, weight: float) -> Root:
    return Root(moments.factor * math.sqrt(weight / moments.weight), weight, moments.mean)


def _least_sizes(pooled: dict[str, Any]) -> Array:
    """Through a run of zeros the moments fade without end.

    The preconditioner must not follow them, or the next sample would be astronomical in it.
    """
    features = pooled["features"]
    spread = column_norms(np.atleast_2d(features.factor)) / np.sqrt(features.weight)
    return np.asarray(np.maximum(_LIVE_RESOLUTION * spread, _FADED * pooled["magnitudes"]))
