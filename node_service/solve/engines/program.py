"""The engine of a node whose learner is a program: count the members, then run it in lockstep."""

import math
from collections.abc import Iterable
from typing import Annotated

import numpy as np
from msgspec import Meta

from node_service.network.communicator import Communicator, Received, Round, Steps
from node_service.network.decisions import Members, digest
from node_service.network.engine import EngineContext
from node_service.network.fault_injection import Noise
from node_service.network.link import Link
from node_service.network.overlay import Answer
from node_service.network.scheduler import Scheduler
from node_service.solve.engines.base import NUMERICAL_ERRORS, LearnerEngine, members_in, roster
from node_service.solve.history import ThinnedHistory, curve_of
from node_service.solve.learner import ModelOutput, Program
from node_service.solve.messages import Verdict
from node_service.solve.row_buffer import RowBuffer
from protocol.codec import decode, encode
from protocol.control import Curve
from protocol.errors import BadMessageError, InputError, quoted
from protocol.limits import MAX_NODES
from protocol.notices import Notice
from protocol.peer import Broadcast, Count, Message, Update
from protocol.quantization import quantized

_NOISELESS = "faults.noise did nothing: it acts on ADMM's edge messages, and this job sent none"


class _Start(Message, frozen=True):
    """The root's one decision. A program pools all else that it needs for itself."""

    members: Members
    height: Annotated[int, Meta(ge=0, le=MAX_NODES)]
    round: Count


class ProgramEngine(LearnerEngine):
    learner: Program

    def __init__(
        self, context: EngineContext, learner: Program, row_buffer: RowBuffer | None
    ) -> None:
        super().__init__(context, learner, row_buffer)
        job = context.assignment.job
        variance = job.faults.noise
        self._noise = Noise(variance, job.run.seed, context.name) if variance else None
        self._now = 0.0
        self._has_stepped_admm = False

    def begin_epoch(self, epoch: int, neighbours: list[str], are_members_in_doubt: bool) -> None:
        """The program starts again. It is the learner that remembers how far it had come."""
        self.overlay = self._new_overlay()
        super().begin_epoch(epoch, neighbours, are_members_in_doubt)
        self.overlay.refresh()
        self.verdict = None
        self.has_stopped = False
        self._start: _Start | None = None
        self._figures: ThinnedHistory[float] = ThinnedHistory()
        self._running: tuple[Steps[Verdict], Communicator] | None = None
        self._round = Round()
        self._received: Received = {}
        self._payloads: dict[str, bytes] = {}

    def prepare(self, now: float) -> float:
        self._now = now
        return self.row_buffer.hand_over(now) if self.row_buffer and not self.verdict else math.inf

    def due(self, scheduler: Scheduler, links: list[Link], round_: int, spoke_at: float) -> float:
        if self._running is None or self._round.until is None:
            return -math.inf
        comm = self._running[1]
        if any(round_ + 1 in link.inbox for link in links):
            comm.pressed_at = min(comm.pressed_at, self._now)
        # A neighbour that has failed must not wait on this node's feed to be heard.
        if any(link.newest and link.newest.final for link in links):
            return -math.inf
        return self._round.until()

    def on_message(self, neighbour: str, update: Update) -> None:
        if update.program_failure:
            self._stop(Verdict("failed", update.program_failure))
            return
        state = update.tree_state
        if state.config and self._start is None:
            self._start = decode(state.config.body, _Start)
            self.overlay.decisions.config = state.config
        self.overlay.on_message(neighbour, state, is_of_this_epoch=True)
        if update.payload:
            self._payloads[neighbour] = update.payload.data
        data = update.program_data
        if data is not None:
            if self._noise and self._round.edge_messages:
                data = self._noise(data)
            self._received[neighbour] = data

    def run_round(self, round_: int, now: float) -> bool:
        if self.verdict is None and self.learner.refusal:
            self._stop(Verdict("failed", self.learner.refusal))
        elif self.verdict is None and self._running is None:
            self._count_members(round_)
            self.overlay.refresh()
        elif self.verdict is None:
            self._resume(self._received, now)
            if any(state.config for state in self.overlay.outgoing.values()):
                self.overlay.refresh()
        self._received = {}
        self._payloads = {}
        return True

    def _count_members(self, round_: int) -> None:
        overlay = self.overlay
        decisions = overlay.decisions
        overlay.respond(self._answer)
        count = overlay.total() if overlay.is_root and self._start is None else None
        if count and count.problem:
            self._stop(Verdict("failed", count.problem))
        elif count:
            members = members_in(count, 0, self.context.assignment)
            self._start = _Start(members, count.height, round_ + count.height)
            decisions.config = Broadcast(decisions.next_number(), encode(self._start))
        if self._start and round_ >= self._start.round:
            self._start_program(self._start)

    def _answer(self) -> Answer:
        member_id = digest(self.context.name, self.learner.counts.digest)
        return Answer("membership", roster(self.context, self.learner), (member_id,))

    def _start_program(self, start: _Start) -> None:
        self.members = members = start.members
        tree = self.overlay.tree
        assignment = self.context.assignment
        count = len(members.ids)
        self.context.report("members", f"{count} of {members.expected} nodes", "a new epoch began")
        comm = Communicator(
            name=self.context.name,
            neighbours=self._neighbours,
            parent=tree.parent,
            children=tree.children(),
            height=start.height,
            members=count,
            members_digest=digest(members.ids),
            is_whole=count >= max(members.expected, assignment.nodes),
            penalty_scale=assignment.penalty_scale,
            run=assignment.job.run,
            has_history=self._epoch > 0,
            on_figure=self._figures.note,
        )
        self._running = self.learner.run(comm), comm
        self._resume(None, self._now)

    def _resume(self, received: Received | None, now: float) -> None:
        assert self._running is not None
        program, comm = self._running
        comm.now = now
        comm.payloads = self._payloads
        comm.pressed_at = math.inf
        before = comm.steps - comm.resumed_steps
        try:
            with np.errstate(all="ignore"):
                self._round = next(program) if received is None else program.send(received)
            if not all(np.isfinite(each).all() for each in self._round.outgoing.values()):
                raise OverflowError("a number is no longer finite")
            self._has_stepped_admm |= self._round.edge_messages
        except StopIteration as end:
            self._stop(end.value)
        except InputError as error:
            self._stop(Verdict("failed", str(error)))
        except BadMessageError as error:
            reason = f"a neighbour of node {quoted(self.context.name)} sent a bad message"
            self._stop(Verdict("failed", f"{reason} ({error.reason})"))
        except (*NUMERICAL_ERRORS, ValueError) as error:  # as `math` raises for an infinity
            reason = f"at node {quoted(self.context.name)}, the local solve failed: {error!r}"
            self._stop(Verdict("failed", reason))
        self.steps += comm.steps - comm.resumed_steps - before

    def _stop(self, verdict: Verdict) -> None:
        self._set_verdict(verdict, verdict.reason or "the program has ended")

    def build_message(self, neighbour: str, round_: int) -> Update:
        """Programs end in the same round everywhere. Only a failure must be passed on."""
        state = self.overlay.outgoing[neighbour]
        if self.verdict:
            failure = self.verdict.reason if self.verdict.outcome == "failed" else ""
            return Update(self._epoch, round_, state, program_failure=failure, final=True)
        data = self._round.outgoing.get(neighbour)
        if data is not None and self._round.edge_messages:
            data = quantized(data, self.context.assignment.job.run.quantize)
        payload = self._round.payloads.get(neighbour)
        return Update(self._epoch, round_, state, program_data=data, payload=payload)

    def model_output(self) -> ModelOutput | None:
        with np.errstate(all="ignore"):
            shown = self.learner.model_output()
        return shown if shown and np.isfinite(shown.estimate).all() else None

    def _curve(self) -> Curve | None:
        return curve_of(self._figures, "step", self.learner.figure)

    def _notices(self) -> Iterable[Notice]:
        if self.verdict and self._noise and not self._has_stepped_admm:
            yield Notice("noise", _NOISELESS)
