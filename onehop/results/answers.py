"""What `onehop predict` and `POST /predict` both give for some rows."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

from node_service.data.tables.source import TableSource
from node_service.learners.spec import Predictor
from onehop.results.prediction import prediction_table, predictor_of, reading_details
from onehop.results.uncertainty import interval_outputs, probability_outputs
from protocol.result import Result


class Question(NamedTuple):
    """What is wanted beside each prediction."""

    probabilities: bool = False
    interval: bool = False

    def predictor(self, result: Result) -> Predictor:
        predictor = predictor_of(result)
        others = dict(predictor.others)
        if self.probabilities:
            others |= probability_outputs(result, predictor)
        if self.interval:
            others |= interval_outputs(result, predictor)
        return dataclasses.replace(predictor, others=others)


def result_ahead(result: Result, horizon: int | None) -> Result:
    if horizon is None:
        return result
    from node_service.learners.adaptive.prediction import at_horizon

    with reading_details():
        return at_horizon(result, horizon)


def answer(result: Result, rows: Path | TableSource, predictor: Predictor) -> dict[str, Any]:
    """The `predictions`, and any other `columns` by name."""
    predictions, *others = prediction_table(result, rows, predictor)
    columns = dict(zip(predictor.others, others, strict=True))
    return {"predictions": predictions} | ({"columns": columns} if columns else {})
