"""Stand-ins for the learner of a site that refuses a job. They have no data, and pass on why."""

import numpy as np

from node_service.solve.learner import MetricKind, Minimiser, Rows
from node_service.solve.objective import LocalObjective
from node_service.solve.programs.program import Communicator, Program, Steps
from protocol.peer import Moments, Preconditioner, Termination


class AbstainingMinimiser(Minimiser):
    parameters = ()
    width = 0

    def add(self, rows: Rows) -> None:
        raise ValueError(self.refusal)

    def moments(self, metric_kind: MetricKind) -> Moments:
        return Moments(0.0, np.zeros(0), np.zeros(0))

    def preconditioner(self, pooled: Moments, metric_kind: MetricKind) -> Preconditioner:
        raise ValueError(self.refusal)

    def objective(self, preconditioner: Preconditioner, members: int) -> LocalObjective:
        raise ValueError(self.refusal)


class AbstainingProgram(Program):
    parameters = ()
    figure = ""

    def add(self, rows: Rows) -> None:
        raise ValueError(self.refusal)

    def run(self, comm: Communicator) -> Steps[Termination]:
        raise ValueError(self.refusal)

    def model_output(self) -> None:
        return None
