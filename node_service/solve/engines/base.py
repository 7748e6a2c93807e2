"""What both engines share: a learner, its verdict, and what the node tells of them."""

from abc import abstractmethod
from collections.abc import Iterable

import numpy as np
from msgspec.structs import replace

from node_service.network.decisions import Members
from node_service.network.engine import Engine, EngineContext
from node_service.network.overlay import Answer
from node_service.network.totals import Max, Same, Totals, values_of
from node_service.privacy.disclosure import EXPOSURE
from node_service.solve.history import curve_of
from node_service.solve.learner import Learner, ModelOutput, WarmStart
from node_service.solve.messages import Verdict
from node_service.solve.row_buffer import RowBuffer
from node_service.solve.stream import Errors
from protocol.control import Assignment, Curve, Progress, Status
from protocol.notices import Notice

# What a solve may raise on extreme numbers. Any other exception is a bug, and ends the daemon.
NUMERICAL_ERRORS = (ArithmeticError, np.linalg.LinAlgError)


class LearnerEngine(Engine):
    """Runs one learner."""

    def __init__(
        self, context: EngineContext, learner: Learner, row_buffer: RowBuffer | None
    ) -> None:
        super().__init__(context, has_feed=row_buffer is not None)
        self.learner = learner
        self.row_buffer = row_buffer
        self.steps = 0
        self.verdict: Verdict | None = None
        # The nodes and data that its model is of, once they are known.
        self.members: Members | None = None

    def _set_verdict(self, verdict: Verdict | None, cause: str) -> None:
        self.verdict = verdict
        self.has_stopped = verdict is not None
        self.context.report("verdict", verdict.outcome if verdict else "none", cause)

    @abstractmethod
    def model_output(self) -> ModelOutput | None: ...

    @abstractmethod
    def _curve(self) -> Curve | None: ...

    @abstractmethod
    def _notices(self) -> Iterable[Notice]:
        """Those that hold only in its present state."""

    def _verdict_number(self) -> int | None:
        """For a verdict that outlives the tree on which it was reached."""
        return None

    def warm_start(self) -> WarmStart | None:
        return None

    def _counts(self) -> tuple[int, int]:
        """The nodes that the model pools, and those that the job has."""
        listed = self.context.assignment.nodes
        if self.members is None:
            return 0, listed
        # Others may have heard of a newcomer first.
        return len(self.members.ids), max(listed, self.members.expected)

    @property
    def status(self) -> Status:
        if self.verdict is None:
            return "running" if self.members else "waiting"
        members, expected = self._counts()
        outcome = self.verdict.outcome
        return "partial" if outcome == "converged" and members < expected else outcome

    def progress(self, of_links: Progress) -> Progress:
        verdict = self.verdict
        members, expected = self._counts()
        shown = self.model_output()
        notices = [each for each in self.learner.notices if each.key != EXPOSURE or expected > 1]
        notices += self._notices()
        reason = ""
        if verdict:
            reason = verdict.reason
            notices += verdict.notices + (shown.notices if shown else ())
        if self.status == "partial":
            reason = f"the model pools {members} of the {expected} nodes"
        stream = self.row_buffer.learner if self.row_buffer else None
        curve = stream and curve_of(stream.errors, "row", "mean squared prediction error")
        counts = self.learner.counts
        number = self._verdict_number()
        return replace(
            of_links,
            status=self.status,
            reason=reason,
            notices=tuple(each.at(self.context.name) for each in notices),
            parameters=shown.parameters if shown else self.learner.parameters,
            estimate=shown.estimate if shown else None,
            details=(shown.details if shown else {}) | (verdict.details if verdict else {}),
            own=shown.own if shown else {},
            curve=curve or self._curve(),
            members=members,
            epoch=of_links.epoch if number is None else number,
            root=self.overlay.tree.root if number is None else "",
            steps=self.steps,
            rows=counts.rows,
            skipped=counts.skipped,
            set_aside=counts.set_aside,
            quarantined=counts.quarantined,
            filtered=counts.filtered,
            skipped_by=counts.by_cause(),
            predicted=counts.predicted,
            **(stream.recent_errors() if stream else Errors())._asdict(),
        )


def roster(context: EngineContext, learner: Learner) -> Totals:
    """What the answer to every count begins with."""
    parameters = Same(learner.parameters, "data.features")
    return {"parameters": parameters, "expected": Max(context.assignment.nodes)}


def members_in(count: Answer, number: int, assignment: Assignment) -> Members:
    """`number` is that of the decision that asked."""
    expected = int(values_of(count.totals).get("expected") or assignment.nodes)
    return Members(number, tuple(sorted(count.members)), expected)
