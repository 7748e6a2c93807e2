"""The settings of a linear model: how it is judged, and how its penalty is chosen."""

from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal

import numpy as np
from msgspec import Meta

from node_service.data.design.folds import RowFolds
from node_service.data.design.stated import formula_of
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


def needs_each_row(data: Data) -> bool:
    """Whether even least squares cannot be fitted and judged from second moments alone."""
    formula = formula_of(data)
    return bool(data.local or (formula and formula.offsets))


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
        if self.is_correlated and needs_each_row(data):
            raise InputError("a learner.covariance file cannot go with data.local or an offset")

    @property
    def is_correlated(self) -> bool:
        return any(isinstance(each, str) for each in (self.covariance or {}).values())


class Reporting(Regression, frozen=True):
    """For a learner that can be judged, on its own rows and by cross-validation."""

    # Those that suit it. The first is the default.
    scorings: ClassVar[tuple[str, ...]] = ("neg_mean_squared_error", "r2")

    standard_errors: ErrorKind = "plain"
    # Whether to measure the fit, on the pooled rows and at each site.
    metrics: bool = True
    # So many folds, dealt row by row at each site; or one fold for each site.
    folds: Annotated[int, Meta(ge=2, le=MAX_FOLDS)] | Literal["site"] | None = None
    # A column, each of whose values is one fold.
    fold_column: str | None = None
    # As in scikit-learn, higher is always better.
    scoring: str | None = None

    @property
    def tuning(self) -> "Tuning | None":
        """Itself, if cross-validation chooses its penalty and does not only judge one model."""
        return None

    @property
    def is_cross_validated(self) -> bool:
        keys = (self.tuning, self.folds, self.fold_column, self.scoring)
        return any(each is not None for each in keys)

    def allowed_scorings(self) -> tuple[str, ...]:
        return self.scorings

    def row_folds(self, node: str) -> RowFolds | None:
        if not self.is_cross_validated:
            return None
        return RowFolds(self.folds or _DEFAULT_FOLDS, self.fold_column, node)

    def unmaskable(self) -> Iterator[str]:
        if self.is_cross_validated:
            yield "cross-validation"
        if self.standard_errors == "clustered":
            yield "errors clustered by site"

    def extra_columns(self) -> tuple[str, ...]:
        return (self.fold_column,) if self.fold_column else ()

    def check(self, data: Data) -> None:
        super().check(data)
        if self.folds and self.fold_column is not None:
            raise InputError("give learner.folds or learner.fold_column, not both")
        if self.fold_column == "":
            raise InputError("learner.fold_column must name a column")
        taken = (*(data.features or ()), *data.categories, data.target, self.column)
        if self.fold_column and self.fold_column in taken:
            raise InputError(
                f"learner.fold_column is {quoted(self.fold_column)}, which the model also uses"
            )
        if self.scoring is not None and self.scoring not in self.allowed_scorings():
            raise InputError(
                f"learner.scoring = {quoted(self.scoring)} does not suit this learner: "
                f"choose from {', '.join(self.allowed_scorings())}"
            )
        if self.is_correlated and self.is_cross_validated and self.folds != "site":
            raise InputError('rows with a covariance cannot be split: set learner.folds = "site"')
        if data.local and self.folds == "site":
            raise InputError('with learner.folds = "site", no rows would decide data.local')


class Tuning(Reporting, frozen=True):
    """For a learner whose penalty can be chosen by cross-validation."""

    # The setting that may hold a list.
    tuned_key: ClassVar[str] = "alpha"

    @property
    def tuning(self) -> "Tuning | None":
        value = getattr(self, self.tuned_key)
        return self if value == "cv" or isinstance(value, tuple) else None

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
