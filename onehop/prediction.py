"""A saved model, applied to the rows of a file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from node_service.feeds.table import Table
from node_service.learners import learner_type
from protocol.errors import InputError
from protocol.messages import Array
from protocol.result import Result
from protocol.settings import parse_section


def predictions(result: Result, path: Path) -> Iterator[Array]:
    """Blocks with one prediction for each row, NaN where the row lacks a feature."""
    if result.estimate is None or len(result.estimate) != len(result.parameters):
        raise InputError(f"the result holds no model: its status is {result.status}")
    learner, model = learner_type(result.learner), np.array(result.estimate)
    settings = parse_section(learner.Settings, "settings", result.settings)
    columns = learner.inputs(settings, result.parameters, result.data)
    blocks = Table(path, result.data, columns).blocks(columns)
    return learner.predict(settings, model, (block.values for block in blocks))
