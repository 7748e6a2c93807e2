"""One node's work in one epoch: answering the tree's questions, and stepping in between."""

import math
from typing import cast

import numpy as np
from msgspec.structs import replace

from node_service.consensus.chair import Chair
from node_service.consensus.intake import Intake
from node_service.consensus.iteration import Iteration, Standing
from node_service.consensus.metric import metric_detail, pool_summaries
from node_service.consensus.stopping import pool_evidence
from node_service.consensus.tree import Tree
from node_service.consensus.vetting import answer_fits, question_fits
from node_service.learners.base import Learner, Presentation
from protocol.control import Assignment
from protocol.errors import InputError, quoted
from protocol.messages import (
    Agreement,
    Answer,
    Array,
    Evidence,
    Probe,
    Question,
    Receipt,
    Summary,
    Survey,
    Update,
    Verdict,
)


class Agenda:
    def __init__(
        self,
        name: str,
        assignment: Assignment,
        learner: Learner,
        intake: Intake | None,
        standing: Standing | None,
    ) -> None:
        """`standing` is where an earlier life of this node had got to."""
        self._inherited = standing
        self.learner, self.intake = learner, intake
        self.iteration: Iteration | None = None
        self.steps = 0
        self._name, self.assignment, self._run = name, assignment, assignment.job.run
        self._detail = metric_detail(self._run, len(learner.parameters))
        # Kept for their shapes, which every other node's must match.
        self._moments = learner.moments(self._detail)

    def begin_epoch(self, epoch: int, neighbours: list[str]) -> None:
        self.tree = Tree(self._name, neighbours)
        # Whether `iteration` is under an agreement of this epoch.
        self.agreed = False
        self._neighbours, self._steps_before = neighbours, self.steps
        self._chair = Chair(f"{self._name} {epoch}", self.assignment, self.learner, self._detail)
        self._problem = ""
        if self.iteration:
            self.iteration.relink(neighbours)

    @property
    def verdict(self) -> Verdict | None:
        question = self.tree.question
        return question if isinstance(question, Verdict) else None

    @property
    def members(self) -> int:
        return self.iteration.agreement.members if self.iteration and self.agreed else 0

    @property
    def expected(self) -> int:
        """How many nodes the job has. Others may have heard of a newcomer first."""
        return max(
            self.assignment.nodes, self.iteration.agreement.expected if self.iteration else 0
        )

    @property
    def closing(self) -> bool:
        return self.agreed and self.iteration is not None and self.iteration.agreement.closing

    @property
    def spent(self) -> bool:
        return self.steps - self._steps_before == self._run.max_steps

    @property
    def can_step(self) -> bool:
        """A stream cannot wait for a new epoch's agreement, so it goes on under the last one."""
        under_way = self.agreed or (self.intake is not None and self.iteration is not None)
        return under_way and not (self.verdict or self.spent)

    @property
    def wake_at(self) -> float:
        """When this node has something to attend to, even if nothing arrives."""
        if self.tree.answer is None and not self._neighbours:
            return -math.inf
        return self._chair.wake_at

    def is_idle(self) -> bool:
        """Whether a round with no row and no news for the tree would only be echoed back."""
        if self.closing:
            return False
        return self.iteration is None or not self.can_step or self.iteration.is_quiet()

    def step(self) -> None:
        assert self.iteration is not None
        try:
            # A cost may overflow far from its optimum. Evidence that does is marked as blank.
            with np.errstate(all="ignore"):
                self.iteration.step()
        except (InputError, np.linalg.LinAlgError) as error:
            self._fail(error)
        self.steps += 1

    def _fail(self, error: Exception) -> None:
        """The next answer carries this to the root, which ends the job."""
        self._problem = f"at node {quoted(self._name)}, the local solve failed: {error}"

    def standing(self) -> Standing | None:
        return self.iteration.standing() if self.iteration else self._inherited

    def model(self) -> Array | None:
        """The model that was verified is the answer, so every node ends with the very same one."""
        if self.verdict and self.verdict.model is not None:
            return self.verdict.model
        return self.iteration.cost.model(self.iteration.estimate) if self.iteration else None

    def presentation(self) -> Presentation | None:
        if (
            self.iteration is None
            or (model := self.model()) is None
            or not np.isfinite(model).all()
        ):
            return None
        return self.learner.present(model, self.iteration.agreement.frame)

    def fits(self, neighbour: str, update: Update) -> bool:
        """Whether what is new in an update has the type and shape that this node expects."""
        tree, branch, proposal = self.tree, update.branch, self.usable_proposal(update)
        iteration = self.iteration
        if proposal is not None and iteration and proposal.shape != iteration.estimate.shape:
            return False
        if tree.is_new_question(neighbour, branch):
            return question_fits(branch.question, self.learner, self._moments, iteration)
        if tree.is_new_answer(neighbour, branch):
            return answer_fits(branch.answer, tree.question, self.learner, self._moments)
        return True

    def usable_proposal(self, update: Update) -> Array | None:
        """A proposal means something only in the frame in which it was made."""
        shared = self.iteration is not None and update.agreement == self.iteration.agreement.number
        return update.proposal if shared else None

    def attend(self, round_: int, now: float) -> None:
        """Act on the question in hand, and answer it once the children have."""
        tree, asked = self.tree, self.tree.question
        if isinstance(asked, Agreement) and not self._adopt(asked, round_):
            return
        if tree.answer is None and not self.verdict and (children := tree.gathered()) is not None:
            tree.answer = self._answer(asked, children)
        if tree.answer is None or tree.parent is not None:
            return
        if question := self._chair.next_question(asked, tree.answer, self.iteration, round_, now):
            tree.ask(question)

    def _adopt(self, agreement: Agreement, round_: int) -> bool:
        """Move to the agreed frame, if it is time. Returns whether this node is now in it."""
        if self.iteration is not None and self.iteration.agreement is agreement:
            return True
        if self._run.mode == "lockstep" and round_ < agreement.start:
            return False
        cost, standing = self.learner.cost(agreement.frame, agreement.members), self.standing()
        self.iteration = iteration = Iteration(
            cost, agreement, self._neighbours, self._run.relaxation
        )
        if standing:
            iteration.resume(standing)
        elif agreement.model is not None:
            iteration.resume(Standing(agreement.model, {}))
        if agreement.closing:
            iteration.cost = cost.settled(iteration.estimate)
        self.agreed = True
        return True

    def _answer(self, question: Question, children: list[Answer]) -> Answer:
        if isinstance(question, Survey):
            return pool_summaries(self._name, self._summary(), cast(list[Summary], children))
        if isinstance(question, Probe):
            with np.errstate(all="ignore"):
                return pool_evidence(
                    [self._evidence(question.point), *cast(list[Evidence], children)]
                )
        return Receipt()

    def _evidence(self, point: Array) -> Evidence:
        assert self.iteration is not None
        evidence = Evidence(0.0, np.zeros(point.shape), blank=True)
        try:
            evidence = self.iteration.cost.evidence(point)
        except (InputError, np.linalg.LinAlgError) as error:
            self._fail(error)
        return replace(evidence, spent=self.spent, problem=self._problem)

    def _summary(self) -> Summary:
        learner, intake = self.learner, self.intake
        own = Summary(
            1, 0, learner.rows, learner.parameters, self._moments, expected=self.assignment.nodes
        )
        if intake is None:
            return own
        problem = (
            intake.learner.problem and f"at node {quoted(self._name)}, {intake.learner.problem}"
        )
        moments, is_open = learner.moments(self._detail), intake.open and not self.spent
        return replace(own, moments=moments, open=is_open, problem=problem)
