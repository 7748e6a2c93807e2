"""The settings that say how much each row counts."""

from typing import Any

from node_service.learners.spec import LearnerSettings
from protocol.errors import InputError, quoted
from protocol.job import Data
from protocol.settings import Positive


class Weighting(LearnerSettings, frozen=True):
    # A column of weights, as scikit-learn's `sample_weight`.
    weight: str | None = None
    # A column of noise variances: the weight is one over it.
    variance: str | None = None
    # For each node, the variance of all its rows, or a file with their covariance matrix.
    covariance: dict[str, Positive | str] | None = None

    @property
    def column(self) -> str | None:
        return self.weight or self.variance

    def weight_column(self) -> tuple[str | None, bool]:
        return self.column, not self.weight

    def noise(self, node: str) -> float | str | None:
        if self.covariance and node not in self.covariance:
            raise InputError(f"learner.covariance has no entry for the node {quoted(node)}")
        return (self.covariance or {}).get(node)

    def per_node(self) -> dict[str, dict[str, Any]]:
        return {"covariance": self.covariance} if self.covariance else {}

    def side_file(self, node: str) -> tuple[str, str] | None:
        noise = (self.covariance or {}).get(node)
        return ("covariance", noise) if isinstance(noise, str) else None

    def check(self, data: Data) -> None:
        given = [key for key in ("weight", "variance", "covariance") if getattr(self, key)]
        if len(given) > 1:
            raise InputError(f"give learner.{given[0]} or learner.{given[1]}, not both")
        if self.column and self.column == data.target:
            raise InputError(f"learner.{given[0]} is the target, {quoted(self.column)}")
