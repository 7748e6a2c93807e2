"""The engine of a node whose learner is a program: count the members, then run it in lockstep."""

import math
from typing import cast

import numpy as np

from node_service.network.decisions import digest
from node_service.network.fault_injection import Noise
from node_service.network.link import Link
from node_service.network.overlay import Overlay
from node_service.network.scheduler import Scheduler
from node_service.solve.engines.base import Engine, EngineContext
from node_service.solve.engines.validation import SHAPE_ERRORS, stats_fit
from node_service.solve.history import curve_of
from node_service.solve.learner import ModelOutput
from node_service.solve.metric import pool_stats
from node_service.solve.programs.program import Communicator, Program, Received, Round, Steps
from node_service.solve.row_buffer import RowBuffer
from protocol.control import Curve
from protocol.errors import InputError, quoted
from protocol.peer import (
    Members,
    Moments,
    Preconditioner,
    Response,
    SolverConfig,
    Stats,
    Termination,
    Update,
)
from protocol.quantization import quantized

# A program pools what it needs for itself, so its statistics and its config carry only the counts.
_NOTHING = np.zeros(0)
_NO_MOMENTS = Moments(0, _NOTHING, _NOTHING)
_NO_PRECONDITIONER = Preconditioner(_NOTHING, _NOTHING, _NOTHING, 1, 0)
_NOISELESS = "faults.noise did nothing: it acts on ADMM's edge messages, and this job sent none"


class ProgramEngine(Engine):
    learner: Program

    def __init__(
        self, context: EngineContext, learner: Program, row_buffer: RowBuffer | None
    ) -> None:
        super().__init__(context, row_buffer)
        self.learner = learner
        job = context.assignment.job
        self._noise = (
            Noise(job.faults.noise, job.run.seed, context.name) if job.faults.noise else None
        )
        self._now = 0.0
        self._has_stepped_admm = False

    def begin_epoch(self, epoch: int, neighbours: list[str], are_members_in_doubt: bool) -> None:
        """The program starts again. It is the learner that remembers how far it had come."""
        context = self.context
        self.overlay = Overlay(context.name, context.incarnation, context.report)
        super().begin_epoch(epoch, neighbours, are_members_in_doubt)
        self.overlay.refresh()
        self.verdict = None
        self._running: tuple[Steps[Termination], Communicator] | None = None
        self._round = Round()
        self._received: Received = {}
        self._parcels: dict[str, bytes] = {}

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

    def on_message(self, neighbour: str, update: Update) -> bool:
        if update.program_failure:
            self._stop(Termination("failed", update.program_failure))
            return True
        state = update.tree_state
        if self._running is None:
            parameters = self.learner.parameters
            if state.subtotal and not stats_fit(state.subtotal.response, parameters, _NO_MOMENTS):
                return False
            self.overlay.decisions.config = self.overlay.decisions.config or state.config
        self.overlay.on_message(neighbour, state, is_of_this_epoch=True)
        if update.parcel:
            self._parcels[neighbour] = update.parcel.data
        data = update.program_data
        if data is not None:
            if self._noise and self._round.edge_messages:
                data = self._noise(data)
            self._received[neighbour] = data
        return True

    def run_round(self, round_: int, now: float) -> bool:
        if self.verdict is None and self.learner.refusal:
            self._stop(Termination("failed", self.learner.refusal))
        elif self.verdict is None and self._running is None:
            self._count_members(round_)
            self.overlay.refresh()
        elif self.verdict is None:
            self._resume(self._received, now)
            if any(state.config for state in self.overlay.outgoing.values()):
                self.overlay.refresh()
        self._received = {}
        self._parcels = {}
        return True

    def _count_members(self, round_: int) -> None:
        overlay = self.overlay
        decisions = overlay.decisions
        overlay.respond(self._pool)
        stats = overlay.total() if overlay.is_root and decisions.config is None else None
        if isinstance(stats, Stats):
            decisions.config = SolverConfig(
                decisions.next_number(),
                Members(0, tuple(sorted(stats.member_ids)), stats.expected),
                _NO_PRECONDITIONER,
                1.0,
                start=round_ + stats.height,
                height=stats.height,
            )
        if decisions.config and round_ >= decisions.config.start and self.verdict is None:
            self._start_program(decisions.config)

    def _pool(self, children: list[Response]) -> Stats:
        context = self.context
        ids = (digest(context.name, self.learner.data_digest),)
        own = Stats(ids, 0, self.learner.parameters, _NO_MOMENTS, expected=context.assignment.nodes)
        stats = pool_stats(context.name, own, cast(list[Stats], children))
        if stats.problem:
            self._stop(Termination("failed", stats.problem))
        return stats

    def _start_program(self, config: SolverConfig) -> None:
        self.members = members = config.members
        tree = self.overlay.tree
        assignment = self.context.assignment
        count = len(members.ids)
        self.context.report("members", f"{count} of {members.expected} nodes", "a new epoch began")
        comm = Communicator(
            name=self.context.name,
            neighbours=self._neighbours,
            parent=tree.parent,
            children=tree.children(),
            height=config.height,
            members=count,
            members_digest=digest(members.ids),
            is_whole=count >= max(members.expected, assignment.nodes),
            penalty_scale=assignment.penalty_scale,
            run=assignment.job.run,
            has_history=self._epoch > 0,
        )
        self._running = self.learner.run(comm), comm
        self._resume(None, self._now)

    def _resume(self, received: Received | None, now: float) -> None:
        assert self._running is not None
        program, comm = self._running
        comm.now = now
        comm.parcels = self._parcels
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
            self._stop(Termination("failed", str(error)))
        except (*SHAPE_ERRORS, KeyError) as error:
            reason = f"at node {quoted(self.context.name)}, the local solve failed: {error!r}"
            self._stop(Termination("failed", reason))
        self.steps += comm.steps - comm.resumed_steps - before

    def _stop(self, verdict: Termination) -> None:
        self.verdict = verdict
        self.context.report("verdict", verdict.outcome, verdict.reason or "the program has ended")

    def build_message(self, neighbour: str, round_: int) -> Update:
        """Programs end in the same round everywhere. Only a failure must be passed on."""
        state = self.overlay.outgoing[neighbour]
        if self.verdict:
            failure = self.verdict.reason if self.verdict.outcome == "failed" else ""
            return Update(self._epoch, round_, state, program_failure=failure, final=True)
        data = self._round.outgoing.get(neighbour)
        if data is not None and self._round.edge_messages:
            data = quantized(data, self.context.assignment.job.run.quantize)
        parcel = self._round.parcels.get(neighbour)
        return Update(self._epoch, round_, state, program_data=data, parcel=parcel)

    def model_output(self) -> ModelOutput | None:
        with np.errstate(all="ignore"):
            shown = self.learner.model_output()
        return shown if shown and np.isfinite(shown.estimate).all() else None

    def curve(self) -> Curve | None:
        if self._running is None:
            return None
        return curve_of(self._running[1].history, "step", self.learner.figure)

    def warnings(self) -> tuple[str, ...]:
        if self.verdict and self._noise and not self._has_stepped_admm:
            return (*self.learner.warnings(), _NOISELESS)
        return self.learner.warnings()
