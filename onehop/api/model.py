"""A result, as a Python program sees it."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from node_service.data.tables.arrays import Arrays
from node_service.learners.glm.statistics.metrics import headline
from node_service.learners.spec import Predictor
from onehop.api.frames import columns_of, is_frame, is_missing, typed_column
from onehop.results import prediction
from onehop.results.files import load_result, save_result
from onehop.results.scoring import Observed, metrics_on, observed_in, scorable
from onehop.results.summary import summary_text
from onehop.results.uncertainty import interval_outputs, probability_outputs
from protocol.errors import InputError, listed, require_extra
from protocol.peer import Array
from protocol.result import Result

PathLike = str | os.PathLike[str]


class Model:
    """The result of a job.

    Attributes:
        status: Such as `converged` or `unconverged`.
        reason: Why the status is not `converged`.
        warnings: What the user should know about the data or the fit.
        learner: The kind of learner.
        parameters: The names of the estimate's entries.
        estimate: The fitted values. It is empty until there are some.
        details: What else the learner reports.
        nodes: Each node's status and counters, by name.
        seconds: How long the nodes worked.
    """

    def __init__(self, result: Result) -> None:
        self._result = result
        self.status = result.status
        self.reason = result.reason
        self.warnings = result.warnings
        self.learner = result.learner
        self.parameters = result.parameters
        self.estimate: Array = np.array(result.estimate or [], float)
        self.details = result.details
        self.nodes = result.nodes
        self.seconds = result.seconds

    @property
    def coefficients(self) -> dict[str, float]:
        """The estimate, by parameter name."""
        return dict(zip(self.parameters, self.estimate.tolist(), strict=False))

    def predict(self, rows: Any, what: str | None = None) -> np.ndarray:
        """Apply the model to new rows.

        Args:
            rows: A path, a data frame, or an array with the features in order. In an array, a
                category is its indicators, as in `parameters`.
            what: Another of the model's outputs to give, such as a map's variance.

        Returns:
            One value for each row. A row that lacks a feature gives NaN, or None among text labels.
        """
        predictor = prediction.predictor_of(self._result, what)
        (values,) = self._outputs(rows, dataclasses.replace(predictor, others={}))
        return _as_array(values, self.details.get("classes", []))

    def predict_proba(self, rows: Any) -> Array:
        """The probability of each class, or of each component of a mixture.

        Args:
            rows: As for `predict`.

        Returns:
            A row for each row, and a column for each of `details["classes"]`. A gap gives NaN.

        Raises:
            InputError: If the model has no probabilities, as an SVM has none.
        """
        predictor = prediction.predictor_of(self._result)
        outputs = probability_outputs(self._result, predictor)
        _, *columns = self._outputs(rows, dataclasses.replace(predictor, others=outputs))
        return np.array(columns, float).T

    def predict_interval(self, rows: Any) -> dict[str, Array]:
        """The 95% intervals of a regression that has standard errors.

        Args:
            rows: As for `predict`.

        Returns:
            `mean_lower` and `mean_upper` bound each row's mean. If the noise is Gaussian, `lower`
            and `upper` bound a new observation of weight 1.

        Raises:
            InputError: If the model is not such a regression.
        """
        predictor = prediction.predictor_of(self._result)
        outputs = interval_outputs(self._result, predictor)
        _, *columns = self._outputs(rows, dataclasses.replace(predictor, others=outputs))
        return dict(zip(outputs, np.array(columns, float), strict=True))

    def _outputs(self, rows: Any, predictor: Predictor) -> list[list[Any]]:
        if table := _as_table(rows):
            return prediction.prediction_table(self._result, table, predictor)
        block = self._marking_gaps(_as_block(rows, predictor.columns))
        return [
            prediction.predict_block(apply, block) for apply in prediction.outputs_of(predictor)
        ]

    def _marking_gaps(self, numbers: Array) -> Array:
        markers = [each for each in self._result.data.missing if not isinstance(each, str)]
        return np.where(np.isin(numbers, markers), np.nan, numbers)

    def metrics(self, rows: Any, y: Any = None, sample_weight: Any = None) -> dict[str, float]:
        """How well the model fits these rows. Those that lack a value are left out.

        Args:
            rows: As for `predict`. Without `y`, it must be a path or a data frame that holds the
                target too. The job's column of weights or variances is then used, if it is there.
            y: The target of each row.
            sample_weight: The weight of each row, beside `y`.

        Returns:
            The metrics by name, as in `details["metrics"]`, and the count of rows `skipped`.

        Raises:
            InputError: If the model is not a regression or a classifier, or the rows do not suit.
        """
        if y is not None:
            return metrics_on(self._result, [self._observed(rows, y, sample_weight)])
        table = _as_table(rows)
        if table is None or sample_weight is not None:
            raise InputError("give the target as y")
        return metrics_on(self._result, observed_in(self._result, table))

    def _observed(self, rows: Any, y: Any, sample_weight: Any) -> Observed:
        predictor = scorable(self._result)
        if table := _as_table(rows):
            blocks = prediction.design_blocks(self._result, table, predictor)
            design = np.vstack([np.zeros((0, len(predictor.columns))), *blocks])
        else:
            design = self._marking_gaps(_as_block(rows, predictor.columns))
        target = _as_labels(y) if "classes" in self.details else self._marking_gaps(_as_numbers(y))
        weights = np.ones(len(design)) if sample_weight is None else _as_numbers(sample_weight)
        if not len(design) == len(target) == len(weights):
            raise InputError("the rows, y and any sample_weight differ in length")
        if (weights < 0).any():
            raise InputError("a sample_weight cannot be negative")
        return Observed(design, target, weights, lambda at: f"y[{at}]")

    def score(self, rows: Any, y: Any = None, sample_weight: Any = None) -> float:
        """One figure for how well the model fits these rows, as scikit-learn's `score`.

        Args:
            rows: As for `metrics`.
            y: As for `metrics`.
            sample_weight: As for `metrics`.

        Returns:
            The accuracy of a classifier, the share of the deviance that a Poisson or gamma model
            explains, or else R squared. It is NaN if the target does not vary.
        """
        key = headline(scorable(self._result).family)
        return self.metrics(rows, y, sample_weight).get(key, math.nan)

    def summary(self) -> str:
        """The coefficients with their errors, intervals and p-values, and the fit at each site.

        Returns:
            Tables of text, for `print`.
        """
        with prediction.reading_details():
            return summary_text(self._result)

    def save(self, folder: PathLike) -> Path:
        """Write the result as `--out` does, so that `onehop predict` and `onehop.load` can read it.

        Args:
            folder: Where to write `result.json`. It is made if need be.

        Returns:
            The path of the file.
        """
        return save_result(self._result, Path(folder))

    def to_sklearn(self) -> Any:
        """The model as a fitted scikit-learn estimator, which needs no onehop to load or to use.

        Returns:
            An estimator, or a `Pipeline` of them, that takes the columns that `predict` takes in an
            array. A Bernoulli likelihood gives a classifier, so its mean is in `predict_proba`.

        Raises:
            InputError: If scikit-learn is not installed, or has nothing that predicts as this does.
        """
        require_extra("sklearn", "sklearn", "to_sklearn")
        from onehop.results.conversion import to_sklearn

        classes = self.details.get("classes", [])
        return to_sklearn(self._result, _as_array(classes, classes))

    def __repr__(self) -> str:
        shown = listed([f"{name}={value:.6g}" for name, value in self.coefficients.items()])
        return f"<{self.learner} model, {self.status}: {shown}>"


def load(path: PathLike) -> Model:
    """Read a saved result.

    Args:
        path: The file, or the folder that holds it.

    Returns:
        The model.

    Raises:
        InputError: If it is not a result, or is in a later format.
    """
    return Model(load_result(Path(path)))


def _as_table(rows: Any) -> Path | Arrays | None:
    """None for rows whose columns have no names."""
    if isinstance(rows, str | os.PathLike):
        return Path(rows)
    return Arrays(columns_of(rows)) if is_frame(rows) else None


def _as_numbers(column: Any) -> Array:
    try:
        return np.asarray(typed_column(np.ravel(column)), float)
    except ValueError as error:
        raise InputError(f"y and sample_weight must be numbers: {error}") from None


def _as_labels(column: Any) -> list[str | None]:
    cells = typed_column(np.ravel(column)).tolist()
    return [None if is_missing(cell) or cell == "" else str(cell) for cell in cells]


def _as_block(rows: Any, wanted: list[str]) -> Array:
    try:
        block = np.asarray(rows, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the rows must be numbers: {error}") from None
    block = block[:, None] if block.ndim == 1 and len(wanted) == 1 else np.atleast_2d(block)
    if wanted and block.shape[1:] != (len(wanted),):
        raise InputError(
            f"the rows have shape {block.shape}, but the model has {len(wanted)} features"
        )
    return block[:, : len(wanted)]


def _as_array(values: list[Any], classes: list[str]) -> np.ndarray:
    """Labels go back to being numbers or truth values, if that is what they all were."""
    if classes == ["False", "True"] and None not in values:
        return np.array([each == "True" for each in values], bool)
    try:
        numbers = np.array([*classes, *values], float)[len(classes) :]
    except ValueError:
        return np.array(values, object)
    is_label = any(isinstance(each, str) for each in values)
    return np.asarray(numbers, int if is_label and (numbers % 1 == 0).all() else float)
