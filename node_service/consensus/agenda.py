"""What the network does in one epoch: survey, agree on a frame, probe while stepping, stop.

Every node answers the questions that come down the tree. The root also decides what to ask.
"""

import zlib
from typing import cast

import numpy as np

from node_service.consensus.iteration import Iteration
from node_service.consensus.metric import link_penalty, metric_detail, pool_summaries
from node_service.consensus.stopping import Judge, pool_evidence
from node_service.consensus.tree import Tree
from node_service.learners.base import Learner
from protocol.control import Assignment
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
        neighbours: list[str],
        epoch: int,
        earlier: Iteration | None,
    ) -> None:
        self.tree = Tree(name, neighbours)
        self.iteration: Iteration | None = None
        self.steps = 0
        self._name, self._learner, self._neighbours = name, learner, neighbours
        self._run, self._stiffness = assignment.job.run, assignment.stiffness
        self._epoch, self._earlier = epoch, earlier
        self._detail = metric_detail(self._run, len(learner.parameters))
        self._moments = learner.moments(self._detail)
        self._judge: Judge | None = None
        self._probed: Array | None = None

    @property
    def verdict(self) -> Verdict | None:
        question = self.tree.question
        return question if isinstance(question, Verdict) else None

    @property
    def latest(self) -> Iteration | None:
        """The iteration of this epoch or, until there is one, of an earlier epoch."""
        return self.iteration or self._earlier

    @property
    def spent(self) -> bool:
        return self.steps == self._run.max_steps

    def model(self) -> Array | None:
        if self.latest is None:
            return None
        # The point that was verified is the answer, so every node ends with the very same one.
        verified = self.verdict and self.verdict.outcome == "converged"
        point = self._probed if verified and self._probed is not None else self.latest.estimate
        return self.latest.cost.model(point)

    def fits(self, neighbour: str, update: Update) -> bool:
        """Whether what is new in an update has the type and shape that this node expects."""
        iteration, branch = self.iteration, update.branch
        if update.proposal is not None and self.shares_frame(update):
            assert iteration is not None
            if update.proposal.shape != iteration.estimate.shape:
                return False
        if self.tree.is_new_question(neighbour, branch):
            return self._question_fits(branch.question)
        return not self.tree.is_new_answer(neighbour, branch) or self._answer_fits(branch.answer)

    def shares_frame(self, update: Update) -> bool:
        return self.iteration is not None and update.agreement == self.iteration.agreement.number

    def _question_fits(self, question: Question | None) -> bool:
        if isinstance(question, Agreement):
            frame = question.frame
            return frame.origin.shape == self._moments.mean.shape and (
                frame.basis.shape[:1] == frame.spread.shape == (self._learner.width,)
                and frame.basis.shape[-1] <= self._learner.width
            )
        if isinstance(question, Probe):
            iteration = self.iteration
            return iteration is not None and question.point.shape == iteration.estimate.shape
        return True

    def _answer_fits(self, answer: Answer | None) -> bool:
        match self.tree.question, answer:
            case Survey(), Summary(parameters=parameters, moments=theirs):
                own = self._moments
                # Other parameters are a fault in the job, which the survey itself reports.
                return parameters != self._learner.parameters or (
                    theirs.mean.shape == own.mean.shape
                    and theirs.root.ndim == own.root.ndim
                    and theirs.root.shape[-1] == own.root.shape[-1]
                )
            case Probe(point=point), Evidence(gradient=gradient):
                return gradient.shape == point.shape
            case Agreement(), Receipt():
                return True
        return False

    def attend(self, current_round: int) -> None:
        """Act on the question in hand, and answer it once the children have."""
        tree = self.tree
        if isinstance(tree.question, Agreement) and not self._adopt(tree.question, current_round):
            return
        if isinstance(tree.question, Probe):
            self._probed = tree.question.point
        if tree.answer is not None or self.verdict or (children := tree.gathered()) is None:
            return
        tree.answer = self._answer(tree.question, children)
        if tree.parent is None:
            tree.ask(self._next_question(tree.answer, current_round))

    def _adopt(self, agreement: Agreement, current_round: int) -> bool:
        """Move to the agreed frame, if it is time. Returns whether this node is now in it."""
        if self.iteration is not None and self.iteration.agreement is agreement:
            return True
        if self._run.mode == "lockstep" and current_round < agreement.start:
            return False
        cost = self._learner.cost(agreement.frame, agreement.members)
        iteration = Iteration(cost, agreement, self._neighbours, self._run.relaxation)
        if self.latest is not None:
            iteration.resume(self.latest)
        self.iteration, self._earlier, self._judge = iteration, None, None
        return True

    def _answer(self, question: Question, children: list[Answer]) -> Answer:
        if isinstance(question, Survey):
            own = Summary(1, 0, self._learner.rows, self._learner.parameters, self._moments)
            return pool_summaries(self._name, own, cast(list[Summary], children))
        if isinstance(question, Probe):
            assert self.iteration is not None
            cost, frame = self.iteration.cost, self.iteration.agreement.frame
            value, gradient = cost.measure(question.point)
            floor = 0.0 if frame.floor else cost.floor
            mine = Evidence(value, gradient, floor, self.spent)
            return pool_evidence([mine, *cast(list[Evidence], children)])
        return Receipt()

    def _next_question(self, answer: Answer, current_round: int) -> Question:
        if isinstance(answer, Summary):
            return self._agree(answer, current_round)
        assert self.iteration is not None
        if isinstance(answer, Evidence):
            assert self._probed is not None
            if not np.isfinite(answer.value):
                return Verdict("unconverged", "the iteration diverged")
            frame = self.iteration.agreement.frame
            self._judge = self._judge or Judge(self.iteration.cost, frame, self._run)
            if verdict := self._judge.weigh(self._probed, answer):
                return verdict
        return Probe(self.iteration.estimate)

    def _agree(self, summary: Summary, current_round: int) -> Agreement | Verdict:
        if summary.problem:
            return Verdict("failed", summary.problem)
        if not summary.moments.weight:
            return Verdict(
                "failed", "no node has a usable row: each lacks a value or has no weight"
            )
        frame = self._learner.frame(summary.moments, self._detail)
        return Agreement(
            number=zlib.crc32(f"{self._name} {self._epoch} {self.tree.wave}".encode()),
            start=current_round + max(summary.height, 1),
            members=summary.members,
            frame=frame,
            penalty=link_penalty(self._run, frame, summary.members, self._stiffness),
        )
