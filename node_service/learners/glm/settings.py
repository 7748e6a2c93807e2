"""The settings of a linear model: how it is judged, and how its penalty is chosen."""

from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal

import numpy as np
from msgspec import Meta

from node_service.data.design.folds import RowFolds
from node_service.learners.spec import require_target
from node_service.learners.weighting import Weighting
from protocol.errors import InputError, quoted
from protocol.job import Data
from protocol.settings import Strength

MAX_FOLDS = 100
MAX_PATH_LENGTH = 200
_DEFAULT_FOLDS = 5

ErrorKind = Literal["plain", "robust", "clustered", "none"]
Candidates = Annotated[tuple[Strength, ...], Meta(min_length=1, max_length=MAX_PATH_LENGTH)]
# One value, several to choose among, or an automatic path.
Alpha = Strength | Candidates | Literal["cv"]


class Regression(Weighting, frozen=True):
    # What to tell a user who gives `covariance`, if this learner takes none.
    no_covariance: ClassVar[str] = "is for least squares: use learner.weight"

    def check(self, data: Data) -> None:
        super().check(data)
        require_target(data)
        if self.covariance and self.no_covariance:
            raise InputError(f"learner.covariance {self.no_covariance}")
        if data.features == () and not data.intercept:
            raise InputError("there is nothing to fit: no features and no intercept")


class Reporting(Regression, frozen=True):
    standard_errors: ErrorKind = "plain"
    # Whether to measure the fit, on the pooled rows and at each site.
    metrics: bool = True

    def unmaskable(self) -> Iterator[str]:
        if self.standard_errors == "clustered":
            yield "errors clustered by site"


class Tuning(Reporting, frozen=True):
    """For a learner whose penalty can be chosen by cross-validation."""

    # The setting that may hold a list, and the scorings that suit it. The first is the default.
    tuned_key: ClassVar[str] = "alpha"
    scorings: ClassVar[tuple[str, ...]] = ("neg_mean_squared_error", "r2")

    # So many folds, dealt row by row at each site; or one fold for each site.
    folds: Annotated[int, Meta(ge=2, le=MAX_FOLDS)] | Literal["site"] | None = None
    # A column, each of whose values is one fold.
    fold_column: str | None = None
    # As in scikit-learn, higher is always better.
    scoring: str | None = None

    @property
    def is_cross_validated(self) -> bool:
        value = getattr(self, self.tuned_key)
        return value == "cv" or isinstance(value, tuple)

    def listed_values(self) -> tuple[float, ...]:
        """The strongest penalty first. There are none for an automatic path."""
        value = getattr(self, self.tuned_key)
        if value == "cv":
            return ()
        values = value if isinstance(value, tuple) else (float(value),)
        return tuple(sorted(set(values), reverse=self.tuned_key == "alpha"))

    def automatic_path(self) -> tuple[float, ...]:
        """For a loss that is not quadratic. The strongest penalty is first."""
        return tuple(10.0**power for power in range(4, -5, -1))

    @property
    def strength(self) -> float:
        """The value of the tuned setting, or the first to be tried."""
        return (self.listed_values() or self.automatic_path())[0]

    def row_folds(self, node: str) -> RowFolds | None:
        if not self.is_cross_validated:
            return None
        return RowFolds(self.folds or _DEFAULT_FOLDS, self.fold_column, node)

    def unmaskable(self) -> Iterator[str]:
        if self.is_cross_validated:
            yield "cross-validation"
        yield from super().unmaskable()

    def extra_columns(self) -> tuple[str, ...]:
        return (self.fold_column,) if self.fold_column else ()

    def check(self, data: Data) -> None:
        super().check(data)
        for key in ("folds", "fold_column", "scoring"):
            if getattr(self, key) is not None and not self.is_cross_validated:
                raise InputError(
                    f"learner.{key} is for cross-validation: "
                    f'make learner.{self.tuned_key} a list, or "cv"'
                )
        if self.folds and self.fold_column is not None:
            raise InputError("give learner.folds or learner.fold_column, not both")
        if self.fold_column == "":
            raise InputError("learner.fold_column must name a column")
        taken = (*(data.features or ()), *data.categories, data.target, self.column)
        if self.fold_column and self.fold_column in taken:
            raise InputError(
                f"learner.fold_column is {quoted(self.fold_column)}, which the model also uses"
            )
        if self.scoring and self.scoring not in self.scorings:
            raise InputError(
                f"learner.scoring = {quoted(self.scoring)} does not suit this learner: "
                f"choose from {', '.join(self.scorings)}"
            )
        is_correlated = any(isinstance(each, str) for each in (self.covariance or {}).values())
        if is_correlated and self.is_cross_validated and self.folds != "site":
            raise InputError('rows with a covariance cannot be split: set learner.folds = "site"')


class Classification(Tuning, frozen=True):
    tuned_key = "C"

    # The weight on the rows' losses, beside the penalty. Smaller is smoother.
    C: Annotated[float, Meta(ge=0)] | Candidates | Literal["cv", "inf"] = 1.0
    # "balanced" gives every class the same pooled weight.
    class_weight: Literal["balanced"] | None = None

    def check(self, data: Data) -> None:
        super().check(data)
        if 0 in self.listed_values():
            raise InputError("learner.C must be above 0")

    def label_column(self, data: Data) -> str | None:
        return data.target

    def automatic_path(self) -> tuple[float, ...]:
        """As in scikit-learn's `LogisticRegressionCV`."""
        return tuple(np.logspace(-4, 4, 10).tolist())
