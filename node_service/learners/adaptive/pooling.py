"""A stream's part in the network: its totals, the root's agreement, and its stacked cost."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from node_service.learners.adaptive.shared import SharedModels
from node_service.learners.adaptive.stacked import Component, Stacked
from node_service.network.totals import Sum, Totals, prefixed, values_of, within
from node_service.solve.learner import LocalFit, MetricKind, ModelOutput, WarmStart
from node_service.solve.messages import Agreement
from protocol.errors import InputError, require_shape
from protocol.peer import Array


def totals_of(
    models: Sequence[SharedModels], figures: Sequence[dict[str, Any]], metric: MetricKind
) -> Totals:
    """`figures` are each horizon's, as `Forecaster.figures` gives them."""
    totals: Totals = {}
    for at, (shared, each) in enumerate(zip(models, figures, strict=True)):
        width = each["network_half_width"]
        widths = np.zeros(2) if width is None else np.array([1.0, width**2])
        judged = {"usual": np.array(each["usual"]), "evidence": each["evidence"], "widths": widths}
        sums: Totals = {name: Sum(value) for name, value in judged.items()}
        own = shared.totals(metric) | sums
        totals |= prefixed(f"horizon {at}", own) if at else own
    return totals


def agreement_of(
    models: Sequence[SharedModels],
    horizons: Sequence[int],
    totals: Totals,
    metric: MetricKind,
    is_last: bool,
) -> Agreement:
    agreed = []
    for at, shared in enumerate(models):
        own = within(f"horizon {at}", totals) if at else totals
        made, memories = shared.agree(own, metric, is_last)
        if made is None and is_last:
            raise InputError(f"learner.horizon: no node has two rows {horizons[at]} steps apart")
        count, squares = values_of(own)["widths"]
        half_width = float(f"{math.sqrt(squares / count):.3g}") if count else None
        agreed.append(replace(memories, preconditioner=made, half_width=half_width))
    lead = agreed[0].preconditioner
    assert lead is not None
    agreed[0] = replace(agreed[0], preconditioner=None)
    return Agreement(lead, horizons=tuple(agreed), is_last=is_last)


class StreamFit(LocalFit):
    """Its model has each horizon's memories in turn, or at the last only the chosen one of each."""

    def __init__(
        self,
        models: Sequence[SharedModels],
        agreement: Agreement,
        members: int,
        names: tuple[str, ...],
        present: Callable[[Array], ModelOutput],
        on_begin: Callable[[Array | None], None],
    ) -> None:
        """`on_begin` is given the model so far, once this is in force."""
        require_shape(len(agreement.horizons) == len(models))
        components: list[Component] = []
        for shared, memories in zip(models, agreement.horizons, strict=True):
            components += shared.components(agreement, memories, members, len(components))
        objective = components[0].objective
        require_shape(objective is not None)
        if objective is None or len(components) > 1:
            objective = Stacked(components, agreement.preconditioner.strong_convexity > 0)
        super().__init__(objective, names, present)
        self._agreement = agreement
        self._components = components
        self._memories = len(models[0].stores)
        self._on_begin = on_begin

    def begin(self, earlier: WarmStart | None) -> WarmStart | None:
        if earlier is None or not len(earlier.model) or len(earlier.model) % len(self.names):
            self._on_begin(None)
            return None
        self._on_begin(earlier.model)
        model = self._carried(earlier.model)
        is_lost = self._is_lost(model)

        def carried(each: Array) -> Array:
            return np.where(is_lost, self.objective.offset, self._carried(each))

        edge_states = {name: carried(each) for name, each in earlier.edge_states.items()}
        return WarmStart(carried(earlier.model), edge_states)

    def _is_lost(self, model: Array) -> np.ndarray:
        """For each entry, whether its part of the model should begin again.

        A slope that a few rows have left wild would take many steps to come back, once its column
        has grown. A horizon that had no model has zeros.
        """
        parts = model.reshape(len(self._components), -1)
        each_has = len(parts) // len(self._agreement.horizons)
        is_lost = np.zeros(parts.shape, bool)
        for at, (objective, *_) in enumerate(self._components):
            reach = self._agreement.horizons[at // each_has].reach
            if objective and reach is not None and objective.matrix.size:
                is_lost[at] = not math.hypot(*objective.points_of(parts[at, None])[0]) <= reach
            is_lost[at] |= len(parts) > 1 and not parts[at].any()
        return is_lost.ravel()

    def _carried(self, model: Array) -> Array:
        """From any number of memories."""
        horizons = self._agreement.horizons
        earlier = model.reshape(len(horizons), -1, len(self.names) // len(horizons))
        if earlier.shape[1] != self._memories:
            earlier = earlier[:, [0] * self._memories]
        if self._agreement.is_last:
            earlier = earlier[range(len(horizons)), [each.chosen or 0 for each in horizons], None]
        return earlier.ravel()
