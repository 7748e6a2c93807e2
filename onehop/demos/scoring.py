"""The chapter's figures of merit for a stream, from what the nodes wrote while they ran.

MSE is the mean squared prediction error. EMSE is the part of it that the true parameter would not
have made. MSD is the mean squared distance from the true parameter.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from onehop.demos.context import DemoContext
from onehop.jobs.job_file import Document
from protocol.events import Estimate, Sample
from protocol.peer import Array
from protocol.result import Result

Scores = dict[str, float]


@dataclass(frozen=True)
class Truth:
    # The parameter at each row, and for each node what it would predict at each row.
    parameter: Array
    predictions: Mapping[str, Array]


def together(context: DemoContext, document: Document, truth: Truth) -> tuple[Result, Scores]:
    result = context.run(_recorded(document, "*.csv"))
    return result, _score(context.folder, truth)


def alone(
    context: DemoContext, document: Document, truth: Truth
) -> tuple[dict[str, Result], Scores]:
    """Each node as a network of one."""
    jobs = {name: _recorded(document, f"{name}.csv") for name in truth.predictions}
    results = {name: context.run_alone(job) for name, job in jobs.items()}
    return results, _score(context.folder, truth)


def _recorded(document: Document, files: str) -> Document:
    recorded = copy.deepcopy(document) | {"output": {"to": "{node}.jsonl"}}
    recorded["data"]["files"] = files
    return recorded


def _score(folder: Path, truth: Truth) -> Scores:
    """In decibels, over the second half of the rows. The records are used up."""
    decoder = msgspec.json.Decoder(Sample | Estimate)
    half = len(truth.parameter) // 2
    errors: dict[str, list[float]] = {"MSE": [], "EMSE": [], "MSD": []}
    for name, ideal in truth.predictions.items():
        record = folder / f"{name}.jsonl"
        deviations: dict[int, float] = {}
        for event in decoder.decode_lines(record.read_bytes()):
            if event.row <= half:
                continue
            if isinstance(event, Estimate):
                gap = event.estimate[: truth.parameter.shape[1]] - truth.parameter[event.row - 1]
                deviations.setdefault(event.row, gap @ gap)
            elif event.prediction is not None:
                errors["MSE"].append((event.prediction - event.target) ** 2)
                errors["EMSE"].append((event.prediction - ideal[event.row - 1]) ** 2)
        errors["MSD"] += deviations.values()
        record.unlink()
    means = {key: np.mean(each) for key, each in errors.items() if each}
    return {f"{key} (dB)": float(10 * np.log10(mean)) for key, mean in means.items()}
