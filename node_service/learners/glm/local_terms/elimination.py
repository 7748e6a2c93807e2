"""Terms for which each node has its own coefficients, which it eliminates from its cost.

    f_i(s) = min over g of the node's loss at the scores X s + Z g

Z holds the local columns and X the shared ones. The network sees only s, and f_i is as convex as
the loss. X is replaced by its residual on Z, which changes g and leaves f_i as it is.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace

from node_service.data.design.design import Design
from node_service.data.design.stated import INTERCEPT
from node_service.learners.glm.model import Glm, S, Store, mean_and_variance
from node_service.learners.numerics.newton import Parametrisation
from node_service.linalg import column_norms, qr_r
from node_service.network.totals import Root, Totals, values_of
from node_service.solve.learner import MetricKind
from node_service.solve.messages import Preconditioner
from protocol.errors import InputError, listed, quoted
from protocol.notices import NODE, Notice
from protocol.peer import Array

# What is left of a column, beside its own size, when the others have all that it has.
_ROUNDING = 1e-11
T = TypeVar("T", bound=Store)


class Split(NamedTuple):
    """Places among a model's columns, of which the last is ones if it has an intercept."""

    names: tuple[str, ...]
    shared: list[int]
    # The intercept is first, so that no other column can stand in for it.
    own: list[int]
    intercept: bool

    @classmethod
    def of(cls, design: Design, intercept: bool, more: Sequence[str] = ()) -> "Split":
        """`more` are shared columns that follow the design's."""
        names = (*design.names, *more, *[INTERCEPT] * intercept)
        own = [at for at, column in enumerate(design.columns) if column.term in design.local]
        if intercept and INTERCEPT in design.local:
            own.insert(0, len(names) - 1)
        if len(own) == len(names):
            raise InputError("data.local leaves no coefficient for the nodes to share")
        return cls(names, sorted(set(range(len(names))).difference(own)), own, intercept)

    @property
    def shared_names(self) -> tuple[str, ...]:
        return tuple(self.names[at] for at in self.shared)

    @property
    def own_names(self) -> tuple[str, ...]:
        return tuple(self.names[at] for at in self.own)

    @property
    def shares_intercept(self) -> bool:
        return self.intercept and self.shared[-1] == len(self.names) - 1


class Elimination:
    """Least squares on the local columns. One that adds nothing to those before it is left out."""

    def __init__(self, own: Array, weights: Array | None = None) -> None:
        self._weights = np.ones(len(own)) if weights is None else weights
        root = qr_r(np.zeros((1, own.shape[1])), own * np.sqrt(self._weights)[:, None])
        self.sizes = column_norms(root)
        self.kept: list[int] = []
        directions = root[:, :0]
        for at, column in enumerate(root.T):
            for _ in range(2):
                column = column - directions @ (column @ directions)
            if (size := float(np.hypot.reduce(column))) > _ROUNDING * self.sizes[at]:
                self.kept.append(at)
                directions = np.column_stack([directions, column / size])
        # From coordinates along `basis` to the coefficients of the columns.
        self.inverse = np.zeros((own.shape[1], len(self.kept)))
        self.inverse[self.kept] = np.linalg.inv(np.triu(directions.T @ root[:, self.kept]))
        # Its columns are orthonormal under the weights.
        self.basis = own @ self.inverse

    def along(self, values: Array) -> Array:
        return np.asarray((self.basis.T * self._weights) @ values)

    def residual(self, values: Array) -> Array:
        """The second pass removes what rounding has left of a large mean."""
        for _ in range(2):
            values = values - self.basis @ self.along(values)
        return values

    def estimates(self, names: Sequence[str], coefficients: Array) -> dict[str, float]:
        """A column that has been zero in every row has none."""
        held = zip(names, coefficients.tolist(), self.sizes, strict=True)
        return {name: value for name, value, size in held if size}

    def notices(self, names: Sequence[str]) -> Iterator[Notice]:
        """Of the columns that are left out."""
        left_out = [at for at in range(len(names)) if at not in self.kept]
        if absent := [quoted(names[at]) for at in left_out if not self.sizes[at]]:
            text = f"{NODE} has no local {listed(absent)}, which is 0 in all its rows"
            yield Notice("local absent", text)
        if aliased := [quoted(names[at]) for at in left_out if self.sizes[at]]:
            text = f"the local {listed(aliased)} is collinear with other local columns"
            yield Notice("local collinear", f"at {NODE}, {text}, and is set to 0")


def shared_moments(residuals: Array, columns: Array, weight: float) -> Totals:
    """Of the shared columns' residuals, and of those columns. Both have been weighted."""
    factor = qr_r(np.zeros((1, residuals.shape[1])), residuals)
    return {"features": Root(factor, weight), "sizes": Root(column_norms(columns), weight)}


@dataclass(frozen=True)
class SharedGlm(Glm[S]):
    """Of the shared columns. The residual of an intercept is not ones, so it is one of them."""

    # Whether it is, and is then the last.
    has_ones: bool = False

    @staticmethod
    def of(whole: Glm[Store], split: Split, store: T) -> "SharedGlm[T]":
        """`store` has the rows of the `whole` model, with the local columns eliminated."""
        parts = whole.family, whole.regulariser, store
        return SharedGlm(split.shared_names, False, *parts, has_ones=split.shares_intercept)

    def moments(self, metric: MetricKind, columns: tuple[str, ...] | None = None) -> Totals:
        """Every node has the same columns."""
        _, target = self.store.moments(metric, intercept=False)
        return self.store.other_moments() | {"target": target}

    def preconditioner(
        self, totals: Totals, metric: MetricKind, least: Array | float = 0.0
    ) -> Preconditioner:
        pooled = values_of(totals)
        weight = pooled["features"].weight
        rounding = _ROUNDING * pooled["sizes"].factor / np.sqrt(weight)
        made = super().preconditioner(totals, "full", np.maximum(least, rounding))
        level, _ = self.family.start(*mean_and_variance(pooled["target"]))
        mean_offset = pooled.get("offset", 0.0) / weight
        made = replace(made, level=level - mean_offset, mean_offset=mean_offset)
        if self.has_ones and self.regulariser.penalty(weight).l1:
            # An L1 penalty needs a last coordinate that moves the intercept alone.
            return replace(made, basis=qr_r(made.basis.T).T, nullity=0)
        return made

    def parametrisation(self, preconditioner: Preconditioner, members: int) -> Parametrisation:
        made = super().parametrisation(preconditioner, members)
        if not self.has_ones:
            return made
        offset = np.append(made.coordinates.offset[:-1], preconditioner.level)
        coordinates = made.coordinates._replace(offset=offset)
        return made._replace(coordinates=coordinates, slopes=made.slopes[:-1])
