"""Stand-ins for the learner of a site that refuses a job. They have no data, and pass on why."""

from node_service.network.communicator import Communicator, Steps
from node_service.network.totals import Totals
from node_service.solve.learner import LocalFit, MetricKind, Minimiser, Program
from node_service.solve.messages import Agreement, PenaltyPath, Verdict
from protocol.errors import InputError


class AbstainingMinimiser(Minimiser):
    def moments(self, metric: MetricKind, needs: Totals | None = None) -> Totals:
        return {}

    def agree(self, totals: Totals, metric: MetricKind, path: PenaltyPath | None) -> Agreement:
        raise InputError(self.refusal)

    def local_fit(self, agreement: Agreement, members: int) -> LocalFit:
        raise InputError(self.refusal)


class AbstainingProgram(Program):
    def run(self, comm: Communicator) -> Steps[Verdict]:
        raise InputError(self.refusal)
