"""One site's share of each masked sum.

Each is a sum over rows, so its total does not depend on which site holds which row. A sum of the
sites' squared means, for one, would tell each of three sites the others' means.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from node_service.data.design.categories import key_of, levels_in
from node_service.learners.categorical import moments_in
from node_service.learners.linear.average import Average
from node_service.learners.statistics.summary import summariser, summary_sums
from node_service.privacy.census import Census
from node_service.solve.learner import Minimiser
from node_service.solve.objective import LocalObjective
from protocol.errors import InputError, quoted
from protocol.limits import MIN_MASKED_GROUP
from protocol.masking import (
    MeansRequest,
    Probe,
    ScatterRequest,
    SidesRequest,
    SitesRequest,
)
from protocol.peer import Array, Column, EvalRequest, Moments, Preconditioner

Share: TypeAlias = dict[str, Array | float]

# In a share that also holds an evaluation, these begin the names of the summary's entries.
NUMBER = "number "
ARRAY = "array "


class Shares:
    """Attributes are this site's alone, and never leave it unmasked.

    Attributes:
        levels: The count of rows for each level of a category, and for each label of the target.
    """

    def __init__(
        self, learner: Minimiser, census: Census, levels: Mapping[Column, int], members: int
    ) -> None:
        self.learner = learner
        self.census = census
        self.levels = levels
        self.preconditioner: Preconditioner | None = None
        self._members = members
        self._moments = learner.moments("full")
        self._objective: LocalObjective | None = None

    def adopt(self, preconditioner: Preconditioner) -> LocalObjective:
        self.preconditioner = preconditioner
        self._objective = self.learner.objective(preconditioner, self._members)
        return self._objective

    def of(
        self, request: SitesRequest | MeansRequest | SidesRequest | ScatterRequest | Probe
    ) -> Share:
        match request:
            case SitesRequest():
                return {"sites": float(self.census.rows > 0)}
            case MeansRequest():
                return self._sums(request)
            case SidesRequest():
                return self._sides(request.means)
            case ScatterRequest():
                return self._scatter(request)
        if request.preconditioner:
            self.adopt(request.preconditioner)
        if isinstance(request.request, EvalRequest):
            return self._evaluation(request.request)
        return self._summary(request.request.verdict.model, request.request.edges)

    def _moments_in(self, columns: Sequence[Column]) -> Moments:
        own = self._moments
        if own.weight:
            for name in levels_in(columns).keys() ^ levels_in(own.columns).keys():
                raise InputError(
                    f"{quoted(name)} is a category at only some nodes: list it in data.categorical"
                )
        return moments_in(own, columns) if columns else own

    def _sums(self, request: MeansRequest) -> Share:
        if isinstance(self.learner, Average):
            weight, mean = self.learner.contribution()
            return {"weight": weight, "columns": weight * mean}
        own = self._moments_in(request.columns)
        class_weights = Counter(own.class_weights)
        return {
            "weight": own.weight,
            "columns": own.weight * own.mean,
            "target": 0.0 if own.tally is None else own.tally[0],
            "classes": np.array([class_weights[key_of(label)] for label in request.classes]),
            "rows": self.census.rows,
            "raw columns": np.where(self._is_category, 0.0, self.census.sums),
        }

    @property
    def _is_category(self) -> list[bool]:
        return [name in self.census.categories for name in self.census.columns]

    def _sides(self, means: Array) -> Share:
        """A column with many values here singles nobody out, and counts as enough on both sides."""
        sides = np.zeros((2, len(means)))
        for at, name in enumerate(self.census.columns):
            counts = self.census.values.get(name)
            if counts is None or name in self.census.categories:
                sides[:, at] = MIN_MASKED_GROUP
                continue
            for value, count in counts.items():
                sides[int(value > means[at]), at] += count
        return {"sides": sides}

    def _scatter(self, request: ScatterRequest) -> Share:
        own = self._moments_in(request.columns)
        rows = own.r_factor
        if len(request.mean):
            rows = np.vstack([rows, np.sqrt(own.weight) * (own.mean - request.mean)[:-1]])
        rows = rows @ request.transform
        target = 0.0
        if own.tally is not None and own.weight:
            gap = own.tally[0] / own.weight - request.target_mean
            target = own.tally[1] + own.weight * gap**2
        return {"columns": rows.T @ rows, "target": target}

    def _evaluation(self, request: EvalRequest) -> Share:
        assert self._objective is not None
        assert self.preconditioner is not None
        evaluation = self._objective.respond(request)
        share: Share = {"value": evaluation.value, "gradient": evaluation.gradient}
        if self.preconditioner.follows_curvature:
            unknown = np.full(2 * request.point.shape, np.nan)
            share["hessian"] = unknown if evaluation.hessian is None else evaluation.hessian
        if request.wants_summary:
            share |= self._summary(self._objective.model(request.point), None)
        return share

    def _summary(self, model: Array | None, edges: Array | None) -> Share:
        assert model is not None
        assert self.preconditioner is not None
        learner = summariser(self.learner, self.preconditioner)
        assert learner is not None
        sums = summary_sums(learner, model, self.preconditioner, edges)
        share: Share = {NUMBER + name: each for name, each in sums.numbers.items()}
        return share | {ARRAY + name: each for name, each in sums.arrays.items()}


def flattened(share: Share) -> list[float]:
    return list(np.concatenate([np.ravel(each) for each in share.values()]).tolist())


def shaped_like(share: Share, numbers: Sequence[float]) -> dict[str, Array]:
    ends = np.cumsum([np.size(each) for each in share.values()])
    parts = zip(share.items(), np.split(np.array(numbers), ends[:-1]), strict=True)
    return {name: part.reshape(np.shape(own)) for (name, own), part in parts}
