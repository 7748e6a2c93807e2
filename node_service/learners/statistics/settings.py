"""The settings that say how a model is judged, and how its penalty is chosen."""

from typing import Annotated, ClassVar, Literal

from msgspec import Meta

from node_service.learners.weighting import Weighting
from protocol.errors import InputError, quoted
from protocol.job import Data
from protocol.settings import Strength

MAX_FOLDS = 100
MAX_PATH_LENGTH = 200
DEFAULT_FOLDS = 5

ErrorKind = Literal["plain", "robust", "clustered", "none"]
# As in scikit-learn, higher is always better.
Scoring = Literal[
    "neg_mean_squared_error",
    "neg_mean_absolute_error",
    "r2",
    "neg_mean_poisson_deviance",
    "neg_log_loss",
    "accuracy",
]
Candidates = Annotated[tuple[Strength, ...], Meta(min_length=1, max_length=MAX_PATH_LENGTH)]
# One value, several to choose among, or an automatic path.
Alpha = Strength | Candidates | Literal["cv"]


class Reporting(Weighting, frozen=True):
    standard_errors: ErrorKind = "plain"
    # Whether to measure the fit, on the pooled rows and at each site.
    metrics: bool = True


class Tuning(Reporting, frozen=True):
    """For a learner whose penalty can be chosen by cross-validation."""

    # The setting that may hold a list, and the scorings that suit it. The first is the default.
    tuned_key: ClassVar[str] = "alpha"
    scorings: ClassVar[tuple[Scoring, ...]] = ("neg_mean_squared_error", "r2")

    # So many folds, dealt row by row at each site; or one fold for each site.
    folds: Annotated[int, Meta(ge=2, le=MAX_FOLDS)] | Literal["site"] | None = None
    # A column, each of whose values is one fold.
    fold_column: str | None = None
    scoring: Scoring | None = None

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
