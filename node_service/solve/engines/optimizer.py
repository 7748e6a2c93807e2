"""The engine of a node with a cost: it steps ADMM, and serves the root's asks in between.

    WAITING --a config, from the root--> STEPPING
    WAITING --a config, from a network that was under way--> RECOVERING
    RECOVERING --each neighbour has spoken, or a short wait ends--> STEPPING
    STEPPING <--a config that pauses ADMM, or one that does not--> PAUSED
    any --a verdict on this node's data--> STOPPED
    STOPPED --the members or their data change--> STEPPING

A step needs only a config. It never waits for the tree, or for any node beyond the neighbours.
"""

import math
from collections.abc import Iterable
from enum import Enum
from functools import partial

import numpy as np

from node_service.network.engine import EngineContext
from node_service.network.link import Link
from node_service.network.scheduler import Scheduler
from node_service.solve.engines.base import LearnerEngine
from node_service.solve.engines.follower import Follower
from node_service.solve.engines.responder import Responder
from node_service.solve.engines.root import RootDriver
from node_service.solve.engines.solver import LocalSolver
from node_service.solve.history import ThinnedHistory, curve_of
from node_service.solve.learner import Minimiser, ModelOutput, WarmStart
from node_service.solve.messages import Probe
from node_service.solve.row_buffer import RowBuffer
from node_service.solve.settling import Settling
from protocol.control import Curve
from protocol.errors import BadMessageError
from protocol.notices import Notice
from protocol.peer import AdmmState, Array, Payload, TreeState, Update

# A recovering node waits for a silent neighbour for this many reply timeouts, and for this share
# of the peer timeout, which leaves it time to connect.
_RECOVERY_REPLY_TIMEOUTS = 2
_RECOVERY_SHARE = 1 / 20
# A stream that has taken no step for this long, beside those timeouts, has come to rest.
_REST_SECONDS = 0.2


class Phase(Enum):
    WAITING = "waiting"
    RECOVERING = "recovering"
    STEPPING = "stepping"
    PAUSED = "paused"
    STOPPED = "stopped"


class OptimizerEngine(LearnerEngine):
    learner: Minimiser

    def __init__(
        self,
        context: EngineContext,
        learner: Minimiser,
        row_buffer: RowBuffer | None,
        warm_start: WarmStart | None,
    ) -> None:
        """`warm_start` is where an earlier life of this node had got to."""
        super().__init__(context, learner, row_buffer)
        run = context.assignment.job.run
        self._lockstep = run.mode == "lockstep"
        self._solver = solver = LocalSolver(context, learner, self.has_feed, warm_start)
        self._responder = Responder(solver, row_buffer)
        self._follower = Follower(self.overlay.decisions, solver, self._responder)
        # Baselines keep other state, which their messages do not give back.
        self._may_recover = run.method == "admm"
        self._is_newton = run.method == "newton"
        self._heard: set[str] = set()
        self._reply_timeout = 0.0
        self._has_all_rows = False
        self._has_stepped = False
        # The number of the config under which it last stepped.
        self._stepped_under = 0
        self._has_tree_work = True
        self._models: ThinnedHistory[Array] = ThinnedHistory()
        self._settling: Settling | None = None
        if row_buffer and row_buffer.learner.awaits_model:
            may_pause = row_buffer.replay and context.assignment.nodes > 1 and not self._lockstep
            patience = context.assignment.job.network.peer_timeout * may_pause
            self._settling = Settling(row_buffer.learner, patience)
        # What a stream's learner has to tell the neighbours.
        self._payload: Payload | None = None
        self._final_curve: Curve | None = None
        self._final_output: ModelOutput | None = None
        # How this site's columns differ from the others', under the config of that number.
        self._doubts: tuple[int, list[Notice]] = 0, []

    @property
    def phase(self) -> Phase:
        iteration = self._solver.iteration
        if iteration and self.overlay.is_recovering:
            return Phase.RECOVERING
        if self.verdict:
            return Phase.STOPPED
        if iteration is None:
            return Phase.WAITING
        return Phase.STEPPING if iteration.config.stepping else Phase.PAUSED

    def begin_epoch(self, epoch: int, neighbours: list[str], are_members_in_doubt: bool) -> None:
        super().begin_epoch(epoch, neighbours, are_members_in_doubt)
        decisions = self.overlay.decisions
        if are_members_in_doubt:
            decisions.ask_for_count(decisions.latest.number)
        self._root = RootDriver(self._follower, self._solver, epoch)
        if self._solver.iteration:
            self._solver.iteration.relink(neighbours)
        if self.row_buffer:
            self.row_buffer.learner.relink(self.context.name, neighbours)
        self._has_stepped = False
        self._has_tree_work = True
        self._follow_verdict()
        self.overlay.refresh()

    def on_restart(self, neighbour: str) -> None:
        super().on_restart(neighbour)
        self._has_tree_work = True

    @property
    def waits_only_for_neighbours(self) -> bool:
        is_steady = self._lockstep or (self._has_stepped and not self._has_tree_work)
        return is_steady and super().waits_only_for_neighbours

    def due(self, scheduler: Scheduler, links: list[Link], round_: int, spoke_at: float) -> float:
        is_stepping = self.phase is Phase.STEPPING
        if self._solver.iteration is None or self._settling:
            self._reply_timeout = max((link.reply_timeout for link in links), default=0.0)
        is_streaming = self.row_buffer is not None and not (self._has_all_rows or self.verdict)
        if self._lockstep:
            if self.row_buffer and is_streaming and not self._solver.step_limit_reached:
                return self._row_due(scheduler, links, spoke_at, self.row_buffer)
            return -math.inf
        has_message = any(link.inbox for link in links)
        if self._has_tree_work or (has_message and not is_stepping):
            return -math.inf
        timer_at = min(self._root.wake_at, self._solver.exchange.recover_by)
        if self._settling:
            timer_at = min(timer_at, self._settling.due_at)
        if self.row_buffer and is_streaming:
            due_at = self._row_due(scheduler, links, spoke_at, self.row_buffer)
            if due_at == math.inf and self._follower.ask_for_count_if_needed():
                self._has_tree_work = True  # the feed has ended, or its last rows are uncounted
                return -math.inf
            return min(due_at, timer_at)
        if is_stepping:
            return min(scheduler.due(links, spoke_at), timer_at)
        return timer_at

    def _row_due(
        self, scheduler: Scheduler, links: list[Link], spoke_at: float, rows: RowBuffer
    ) -> float:
        row_at = self._row_at()
        return scheduler.due_while_streaming(links, spoke_at, row_at, rows.replay, rows.open)

    def _row_at(self) -> float:
        if self.row_buffer is None or self._solver.step_limit_reached:
            return math.inf
        is_held_up = self.phase is Phase.RECOVERING or self.row_buffer.learner.is_ahead
        if is_held_up and not self._lockstep:
            return math.inf
        row_at = self.row_buffer.ready_at(hold_back=not (self._solver.iteration or self._lockstep))
        return max(row_at, self._settling.pauses_until) if self._settling else row_at

    def idle_grace(self, scheduler: Scheduler) -> float:
        if self.row_buffer is None or self._has_all_rows:
            return 0.0
        return scheduler.idle_grace(self.row_buffer.replay)

    def on_message(self, neighbour: str, update: Update) -> None:
        if self.overlay.is_news(neighbour, update.tree_state):
            self._on_tree_state(neighbour, update.tree_state, update.epoch == self._epoch)
        if update.admm is not None:
            self._on_admm_state(neighbour, update.admm)
        if self.row_buffer:
            self.row_buffer.learner.on_message(neighbour, update.payload)

    def _on_tree_state(self, neighbour: str, state: TreeState, is_of_this_epoch: bool) -> None:
        follower = self._follower
        self._has_tree_work = True
        if neighbour not in self._heard:
            self._heard.add(neighbour)
            # The first config needs every node's word, so this network was under way without it.
            if state.config_number and self._solver.iteration is None and self._may_recover:
                self.overlay.is_recovering = True
        if state.config:
            follower.on_config(state.config)
        follower.adopt_if_due(self._neighbours, self._epoch, 0 if self._lockstep else None)
        if state.decision:
            follower.on_decision(state.decision)
        self.overlay.on_message(neighbour, state, is_of_this_epoch)

    def _on_admm_state(self, neighbour: str, state: AdmmState) -> None:
        # An edge message means something only in the coordinates in which it was made.
        iteration = self._solver.iteration_under(state.config_number)
        if iteration is None:
            return
        if state.edge_message.shape != iteration.edge_message_shape or (
            state.backup is not None and state.backup.shape != iteration.estimate.shape
        ):
            raise BadMessageError("shape")
        if self.overlay.is_recovering:
            self._solver.exchange.on_message_while_recovering(neighbour, state)
        elif not self.verdict:
            self._solver.exchange.on_message(neighbour, state, iteration)

    def run_round(self, round_: int, now: float) -> bool:
        if self.overlay.is_recovering:
            self._recover_if_ready(now)
        if rows := self.row_buffer:
            # A replay with a rate of its own keeps the clock's time, as a live feed does.
            is_open = rows.open and not self._solver.step_limit_reached
            rows.learner.expect(now, rows.replay and not rows.rate, is_open)
        # Rows come after the tree's business, so that a count has only rows already stepped on.
        has_news = False
        if self._has_tree_work or self.row_buffer or self._may_decide(round_):
            has_news = self._solver.ignoring_overflow.run(self._serve_tree, round_, now)
            if self._is_newton:
                self._follow_newton()
        took_rows = self.row_buffer is not None and self._take_rows(self.row_buffer, now)
        if self.row_buffer and (payload := self.row_buffer.learner.message()) != self._payload:
            self._payload, has_news = payload, True
        is_stepping = self.phase is Phase.STEPPING
        can_step = is_stepping and not self._solver.step_limit_reached
        is_round = self._lockstep or has_news or took_rows or self._is_busy(is_stepping, can_step)
        if is_round:
            self._has_stepped = can_step
            if can_step:
                self._step()
        if self._settling:
            self._settle(self._settling, now, is_round and can_step)
        return is_round

    def _settle(self, settling: Settling, now: float, has_stepped: bool) -> None:
        assert self.row_buffer is not None
        rest = _REST_SECONDS + _RECOVERY_REPLY_TIMEOUTS * self._reply_timeout
        # In lockstep the clock decides nothing, and a node with no neighbour needs one step.
        rest = 0.0 if not self._neighbours else math.inf if self._lockstep else rest
        if settling.has_settled(now, has_stepped, self.verdict is not None, rest):
            self._settling = None
            self.row_buffer.learner.on_settled(self._model())

    def _may_decide(self, round_: int) -> bool:
        if self.overlay.tree.parent is not None:
            return False
        return self._solver.step_limit_reached or round_ >= self._root.rests_until

    def _is_busy(self, is_stepping: bool, can_step: bool) -> bool:
        """Whether a round with no row and no news would be more than an echo."""
        if self.row_buffer is None or self._has_all_rows:
            return is_stepping
        iteration = self._solver.iteration
        if not (can_step and iteration):
            return False
        # A new config may let in a direction that the last one left out.
        return iteration.config.number != self._stepped_under or not iteration.is_quiet()

    def _recover_if_ready(self, now: float) -> None:
        exchange = self._solver.exchange
        iteration = self._solver.iteration
        if iteration is None:
            return
        if exchange.recover_by == math.inf:
            wait = _RECOVERY_SHARE * self.context.assignment.job.network.peer_timeout
            exchange.recover_by = now + wait + _RECOVERY_REPLY_TIMEOUTS * self._reply_timeout
        restarted = list(filter(self.overlay.needs_state, self._neighbours))
        if now >= exchange.recover_by or exchange.can_recover(self._neighbours, restarted):
            exchange.recover(iteration, self._neighbours)
            self.overlay.is_recovering = False
            self._has_tree_work = True

    def _serve_tree(self, round_: int, now: float) -> bool:
        """Follow, answer and, at the root, decide. Returns whether a neighbour must be told."""
        lockstep_round = round_ if self._lockstep else None
        is_adopted = self._follower.adopt_if_due(self._neighbours, self._epoch, lockstep_round)
        self._follower.ask_for_count_if_needed()
        self._has_tree_work = not is_adopted
        if is_adopted:
            decision = self._follower.decision
            if decision.members is None:
                self.overlay.respond(partial(self._responder.answer, decision))
            # A probe is of the root's estimate, which it must have recovered first.
            if self.overlay.is_root and self.phase is not Phase.RECOVERING:
                self._decide(round_, now)
            else:
                self._root.wake_at = math.inf
        self._follow_verdict()
        return self.overlay.refresh()

    def _follow_newton(self) -> None:
        """With no ADMM, the root's steps and its estimate are every node's."""
        _, ask, config_number, _ = self._follower.decision
        iteration = self._solver.iteration_under(config_number)
        if not (iteration and isinstance(ask, Probe) and iteration.local.accepts(ask)):
            return
        if ask.reached is not None:
            iteration.estimate = ask.reached
            self.steps = max(self.steps, ask.steps)
            self._note_model()

    def _decide(self, round_: int, now: float) -> None:
        if self._root.decide(self.overlay.total(), round_, now):
            is_new_config = not self._solver.iteration_under(self.overlay.decisions.config.number)
            self._has_tree_work = self._lockstep or not self._neighbours or is_new_config

    def _follow_verdict(self) -> None:
        follower = self._follower
        verdict = follower.verdict()
        self._has_all_rows = follower.is_under_final_config()
        self.members = follower.config.members if follower.config else None
        if verdict:
            self.members = follower.decision.members
        if verdict is self.verdict:
            return
        if verdict:
            self._set_verdict(verdict, verdict.reason or "the root verified it")
        else:
            self._set_verdict(None, "the members or their data have changed")
            self._solver.exchange.steps = 0
            self._solver.problem = ""
            self._models = ThinnedHistory()
        self._final_curve = None
        self._final_output = None

    def _take_rows(self, row_buffer: RowBuffer, now: float) -> bool:
        if self._has_all_rows or self.verdict:
            return False
        row_buffer.age(now)
        if self._row_at() > now:
            return False
        row_buffer.take(now, self._model(), one_row=self._lockstep and row_buffer.replay)
        return True

    def _step(self) -> None:
        self._solver.step(self._neighbours)
        assert self._solver.iteration is not None
        self._stepped_under = self._solver.iteration.config.number
        self.steps += 1
        self._note_model()

    def _note_model(self) -> None:
        if self.steps >= self._models.due_at and self.row_buffer is None:
            model = self._solver.model()
            assert model is not None
            self._models.note(self.steps, model)

    def build_message(self, neighbour: str, round_: int) -> Update:
        iteration = self._solver.iteration
        is_asked = self.overlay.needs_state(neighbour)
        admm, payload = None, self._payload
        if iteration and (self._has_stepped or is_asked):
            admm = self._solver.exchange.message(neighbour, iteration, is_asked)
        if not self._lockstep:
            return Update(
                self._epoch, round_, self.overlay.outgoing[neighbour], admm, payload=payload
            )
        tree_state = self.overlay.outgoing_in_lockstep(neighbour)
        is_final = self.verdict is not None
        return Update(self._epoch, round_, tree_state, admm, final=is_final, payload=payload)

    def warm_start(self) -> WarmStart | None:
        return self._solver.warm_start()

    def _model(self) -> Array | None:
        """The model that was verified is the answer, so every node ends with the very same one."""
        if self.verdict and self.verdict.model is not None:
            return self.verdict.model
        return self._solver.model()

    def model_output(self) -> ModelOutput | None:
        iteration = self._solver.iteration
        model = self._model()
        if iteration is None or model is None or not np.isfinite(model).all():
            return None
        if not (self.verdict and self.verdict.model is not None):
            return iteration.local.present(model)
        if self._final_output is None:
            self._final_output = iteration.local.present_verdict(self.verdict)
        return self._final_output

    def _curve(self) -> Curve | None:
        """How far this node was from where it ended, which can be known only once it has."""
        iteration = self._solver.iteration
        final = self._model() if self.verdict and self._final_curve is None else None
        if iteration and final is not None:
            distances: ThinnedHistory[float] = ThinnedHistory()
            with np.errstate(all="ignore"):
                distances.points = [
                    (step, self.learner.distance(model, final[: len(model)], iteration.local))
                    for step, model in self._models.points
                    if 0 < len(model) <= len(final)
                ]
            self._final_curve = curve_of(distances, "step", self.learner.distance_name) or curve_of(
                self._responder.losses, "update", "its rows' least loss under any start so far"
            )
        return self._final_curve

    def _notices(self) -> Iterable[Notice]:
        config = self._follower.config
        if not (config and self._has_all_rows):
            return ()
        if self._doubts[0] != config.number:
            self._doubts = (
                config.number,
                self.learner.setup.columns.notices(config.agreement.columns),
            )
        return (*config.preconditioner.notices, *self._doubts[1])

    def _verdict_number(self) -> int | None:
        return self._follower.decision.number if self.verdict else None
