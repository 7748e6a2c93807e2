"""A saved model, applied to new rows."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from node_service.feeds.table import Table
from node_service.learners import learner_type
from node_service.learners.base import Predictor
from protocol.errors import InputError
from protocol.messages import Array
from protocol.result import Result


def predictor_of(result: Result) -> Predictor:
    if not result.estimate or len(result.estimate) != len(result.parameters):
        raise InputError(f"the result holds no model: its status is {result.status}")
    try:
        return learner_type(result.learner).predictor(result)
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise InputError(f"the result's details do not fit its learner: {error!r}") from None


def predict_block(predictor: Predictor, block: Array) -> list[Any]:
    """A number or a label for each row, or None where there is none."""
    with np.errstate(all="ignore"):
        values = predictor.apply(block)
    if isinstance(values, list):
        return values
    return [each if math.isfinite(each) else None for each in values.tolist()]


def predictions(result: Result, path: Path) -> Iterator[Any]:
    predictor = predictor_of(result)
    for block in Table(path, result.data, predictor.columns).blocks(predictor.columns):
        yield from predict_block(predictor, block.values)
