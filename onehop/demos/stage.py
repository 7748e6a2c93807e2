"""What the demos share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from onehop.job_file import Document, override
from onehop.plan import Plan, plan_from_document
from onehop.simulator import simulate
from protocol.messages import Array
from protocol.result import Result


@dataclass(frozen=True)
class Stage:
    """A scratch folder, and the user's choice of how to run a job."""

    folder: Path
    settings: Sequence[str]
    simulated: bool
    execute: Callable[[Plan], Result]

    def write(self, name: str, columns: Sequence[str], rows: Array) -> None:
        header = ",".join(columns)
        np.savetxt(self.folder / f"{name}.csv", rows, "%.17g", ",", header=header, comments="")

    def run(self, document: Document) -> Result:
        override(document, self.settings)
        return self.execute(plan_from_document(document, self.folder))

    def run_alone(self, document: Document) -> Result:
        """A baseline of one node. It has no links, so a daemon would show nothing more."""
        override(document, [each for each in self.settings if each.startswith("learner.")])
        return simulate(plan_from_document(document, self.folder))


@dataclass(frozen=True)
class Showing:
    result: Result
    # Other models to print beside the network's, and closing words.
    beside: Mapping[str, Sequence[float]] = field(default_factory=dict)
    remark: str = ""
    # For each case compared, its figures by name.
    cases: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
