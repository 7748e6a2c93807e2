"""A result, as a Python program sees it."""

import dataclasses
import math
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from node_service.data.tables.arrays import Arrays
from node_service.learners.glm.statistics.metrics import headline
from node_service.learners.spec import Predictor
from onehop.api.frames import as_frame, columns_of, is_frame, is_missing, typed_column
from onehop.results import prediction
from onehop.results.files import load_result, save_result
from onehop.results.local import result_at
from onehop.results.scoring import Observed, metrics_on, observed_in, scorable
from onehop.results.summary import summary_text
from onehop.results.uncertainty import interval_outputs, probability_outputs
from protocol.errors import InputError, listed, quoted, require_extra
from protocol.job import EVERY_COLUMN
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

    def at(self, node: str) -> "Model":
        """The model of one node, where the job has local terms or a stream's node has a blend.

        Args:
            node: The node's name.

        Returns:
            The node's blend, or else its own coefficients beside the shared ones.

        Raises:
            InputError: If there is no such node, or it has used no row.
        """
        return Model(result_at(self._result, node))

    def ahead(self, horizon: int) -> "Model":
        """The model of one horizon, where a stream forecasts at several.

        Args:
            horizon: One of the job's `learner.horizon`.

        Returns:
            A model whose predictions, intervals and metrics are all for that horizon.

        Raises:
            InputError: If the job has no such horizon.
        """
        from node_service.learners.adaptive.prediction import at_horizon

        with prediction.reading_details():
            return Model(at_horizon(self._result, horizon))

    def predict(self, rows: Any, what: str | None = None, *, node: str | None = None) -> np.ndarray:
        """Apply the model to new rows.

        Args:
            rows: A path, a data frame, or an array with the features in order. In an array, a
                category is its indicators, as in `parameters`. A formula takes an array only as
                the columns x0, x1 and so on.
            what: Another of the model's outputs to give, such as a map's variance.
            node: For a model with local terms or blends, the node whose rows these are.

        Returns:
            One value for each row. A row that lacks a feature gives NaN, or None among text labels.
        """
        if node is not None:
            return self.at(node).predict(rows, what)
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
        """The 95% intervals of a regression that has standard errors, or those of a stream.

        Args:
            rows: As for `predict`.

        Returns:
            `mean_lower` and `mean_upper` bound each row's mean. If the noise is Gaussian, `lower`
            and `upper` bound a new observation of weight 1. A stream has only those two, at its
            `learner.coverage`.

        Raises:
            InputError: If the model is not such a regression.
        """
        predictor = prediction.predictor_of(self._result)
        outputs = interval_outputs(self._result, predictor)
        _, *columns = self._outputs(rows, dataclasses.replace(predictor, others=outputs))
        return dict(zip(outputs, np.array(columns, float), strict=True))

    def _table(self, rows: Any) -> Path | Arrays | None:
        """A formula or a filter needs the names of an array's columns."""
        table = _as_table(rows)
        data = self._result.data
        if table or not (data.formula or data.where):
            return table
        columns = prediction.predictor_of(self._result).columns
        if not data.formula and tuple(columns) == data.features:
            return Arrays(dict(zip(columns, _as_block(rows, columns).T, strict=True)))
        if not (data.formula and all(re.fullmatch(r"x\d+", x) for x in data.features or ())):
            raise InputError("this model has a formula or a filter, so give a data frame or a path")
        return Arrays(columns_of(as_frame(rows, "the rows")))

    def _outputs(self, rows: Any, predictor: Predictor) -> list[list[Any]]:
        if table := self._table(rows):
            return prediction.prediction_table(self._result, table, predictor)
        block = self._marking_gaps(_as_block(rows, predictor.columns), predictor.columns)
        block = prediction.regressors_by(predictor)(block, ())
        return [
            prediction.predict_block(apply, block) for apply in prediction.outputs_of(predictor)
        ]

    def _marking_gaps(self, numbers: Array, names: list[str]) -> Array:
        """`names` are those of the columns."""
        markers = self._result.data.markers
        marked = np.array(numbers)
        for name, column in zip(names, np.atleast_2d(marked.T), strict=False):
            given = (*markers.get(EVERY_COLUMN, ()), *markers.get(name, ()))
            column[np.isin(column, [each for each in given if not isinstance(each, str)])] = np.nan
        return marked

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
            return metrics_on(self._result, self._observed(rows, y, sample_weight))
        table = _as_table(rows)
        if table is None or sample_weight is not None:
            raise InputError("give the target as y")
        return metrics_on(self._result, observed_in(self._result, table))

    def _observed(self, rows: Any, y: Any, sample_weight: Any) -> Iterator[Observed]:
        result = self._result
        predictor = scorable(result)
        name = str(result.data.target)
        table = self._table(rows)
        design = prediction.design_for(result, predictor).with_target(result.data)
        is_filtered_on = any(name in each.columns for each in design.conditions)
        if design.model.target or is_filtered_on or predictor.lagging:
            raise InputError(
                f"the job computes from {quoted(name)}, so give it among the rows, not as y"
            )
        target = (
            _as_labels(y)
            if "classes" in self.details
            else self._marking_gaps(_as_numbers(y), [name])
        )
        weights = np.ones(len(target)) if sample_weight is None else _as_numbers(sample_weight)
        if (weights < 0).any():
            raise InputError("a sample_weight cannot be negative")
        blocks = list(prediction.design_rows(result, table, predictor)) if table else []
        array = None if table else _as_block(rows, predictor.columns)
        count = sum(len(each.is_filtered) for each in blocks) if array is None else len(array)
        if not count == len(target) == len(weights):
            raise InputError("the rows, y and any sample_weight differ in length")
        if array is not None:
            yield Observed(self._marking_gaps(array, predictor.columns), target, weights, _y_at(0))
        start = 0
        for each in blocks:
            part = slice(start, start + len(each.is_filtered))
            yield Observed.of(each, target[part], weights[part], _y_at(start))
            start = part.stop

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
            An estimator, or a `Pipeline` of them, that takes the design's columns, as `parameters`
            names them.
            A Bernoulli likelihood gives a classifier, so its mean is in `predict_proba`.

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


def _y_at(start: int) -> Callable[[int], str]:
    return lambda at: f"y[{start + at}]"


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
