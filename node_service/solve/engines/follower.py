"""Keeping a node in step with the root's decisions: which config it is under, and its verdict."""

import operator
from functools import reduce
from typing import Any

from node_service.network.decisions import Decisions, Members
from node_service.solve.engines.responder import Decision, Responder
from node_service.solve.engines.solver import LocalSolver
from node_service.solve.learner import LocalFit
from node_service.solve.messages import Ask, CountRows, Probe, SolverConfig, Summarise, Verdict
from protocol.codec import decode, encode
from protocol.errors import require_shape
from protocol.peer import Broadcast, Count


class Follower:
    """Checks each decision before it is taken in, and notices when one is out of date."""

    def __init__(self, decisions: Decisions, solver: LocalSolver, responder: Responder) -> None:
        # The latest solver config, which this node may not have adopted.
        self.config: SolverConfig | None = None
        # The latest decision. Every node begins with the same, so it needs no root.
        self.decision = Decision(0, CountRows())
        self.decisions = decisions
        self._report = solver.context.report
        self._body = decision_body(solver.learner.asks)
        self._solver = solver
        self._responder = responder
        # This node's part under the latest config, until that is adopted.
        self._pending: LocalFit | None = None

    def on_config(self, sent: Broadcast) -> None:
        """Raises `BadMessageError` if it is malformed."""
        if sent.number > self.decisions.config.number:
            config: SolverConfig = decode(sent.body, SolverConfig)
            require_shape(config.number == sent.number)
            self._take(config, sent)

    def issue(self, config: SolverConfig) -> None:
        """At the root."""
        self._take(config, Broadcast(config.number, encode(config)))

    def _take(self, config: SolverConfig, sent: Broadcast) -> None:
        """One that was made for other data is only passed on."""
        local = self._solver.local_fit(config)
        require_shape(local or not self._is_member(config.members))
        if self.config is None or self.config.members.ids != config.members.ids:
            count = f"{len(config.members.ids)} of {config.members.expected} nodes"
            self._report("members", count, "the root has counted them and their data")
        self._report("preconditioner", f"{config.number:x}", _cause_of(config, self.config))
        self.config = config
        self.decisions.config = sent
        self._pending = local

    def on_decision(self, sent: Broadcast) -> None:
        """Raises `BadMessageError` if it is malformed."""
        if sent.number <= self.decision.number:
            return
        decision = Decision(sent.number, *decode(sent.body, self._body))
        require_shape(isinstance(decision.request, Verdict) == (decision.members is not None))
        iteration = self._solver.iteration_under(decision.config_number)
        # A stream's objective changes only once it is a member of the final config.
        if iteration and self._is_member(iteration.config.members):
            require_shape(iteration.local.fits(decision.request))
        self.decision = decision
        self.decisions.latest = sent

    def decide(self, request: Ask | Verdict, members: Members | None = None) -> None:
        """At the root. A verdict needs its `members`."""
        decisions = self.decisions
        self.decision = Decision(decisions.next_number(), request, decisions.config.number, members)
        decisions.latest = Broadcast(self.decision.number, encode(self.decision[1:]))

    def adopt_if_due(self, neighbours: list[str], epoch: int, lockstep_round: int | None) -> bool:
        """Move to the latest config, if it is time. Returns False while that must wait."""
        config = self.config
        if config is None or self._pending is None:
            return True
        if lockstep_round is not None and config.epoch == epoch and lockstep_round < config.start:
            return False
        is_last = config.is_final and self._is_member(config.members)
        self._solver.adopt(config, self._pending, neighbours, is_last)
        self._pending = None
        return True

    def _is_member(self, members: Members) -> bool:
        return self._responder.member_id in members.ids

    @property
    def is_counting(self) -> bool:
        """Whether the latest decision is a count that no config has yet been made from."""
        is_used = self.config and self.config.members.counted_by == self.decision.number
        return isinstance(self.decision.request, CountRows) and not is_used

    def ask_for_count_if_needed(self) -> bool:
        """If the decisions are not about this node's present data. Returns whether that is new."""
        decisions = self.decisions
        before = decisions.count_needed
        latest = self.decision
        if self.is_counting and not self._responder.has_answered(latest):
            return False
        members = latest.members or (self.config.members if self.config else None)
        if members and not self._is_member(members):
            decisions.ask_for_count(members.counted_by)
        if self._responder.has_news() and latest.members is None:
            decisions.ask_for_count(latest.number)
        return decisions.count_needed != before

    def verdict(self) -> Verdict | None:
        """The latest decision, if it is a verdict on the present members and this node's data."""
        latest = self.decision
        if latest.members is None or latest.config_number != self.decisions.config.number:
            return None
        assert isinstance(latest.request, Verdict)
        is_ours = self._is_member(latest.members) and self.decisions.is_current(latest.members)
        return latest.request if is_ours else None

    def is_under_final_config(self) -> bool:
        """Whether this node has adopted one that is still in force."""
        config = self.config
        if config is None or not (config.is_final and self._solver.iteration_under(config.number)):
            return False
        return self._is_member(config.members) and self.decisions.is_current(config.members)


def decision_body(own_asks: tuple[type[Ask], ...] = ()) -> Any:
    """The type of a `Decision` as it travels, which is without its number."""
    requests = reduce(operator.or_, own_asks, CountRows | Probe | Summarise | Verdict)
    return tuple[requests, Count, Members | None]  # type: ignore[valid-type]


def _cause_of(config: SolverConfig, earlier: SolverConfig | None) -> str:
    if earlier is None:
        return "it is the first that this node has had"
    if config.agreement.strength != earlier.agreement.strength:
        return "cross-validation has changed the penalty"
    if not config.stepping:
        return "ADMM is paused for Newton steps"
    if config.rescalings > earlier.rescalings:
        return "the curvature has changed"
    return "the members or their data were counted again"
