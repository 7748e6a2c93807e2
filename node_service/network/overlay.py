"""One node's part in the network-wide exchange: decisions go down, and subtotals come up.

Every message holds the sender's whole state, so nothing here waits for a particular message.
A node makes its subtotal again whenever its children, or theirs, change. The root takes a total
only if its boundary is zero, which shows that it counts every connected node exactly once.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

from msgspec.structs import replace

from node_service.network.changes import Report
from node_service.network.decisions import DIGEST_RANGE, Decisions, digest
from node_service.network.spanning_tree import SpanningTree, TreePhase
from node_service.network.totals import Totals, decoded, finite, merged
from protocol.codec import encode
from protocol.errors import BadMessageError, InputError, quoted
from protocol.peer import Subtotal, TreeState


class Answer(NamedTuple):
    """That of one node, or of several, to the root's latest decision. See `Subtotal`."""

    kind: str
    totals: Totals
    members: tuple[int, ...] = ()
    problem: str = ""
    height: int = 0


def _identify(subtotal: Subtotal | None) -> int:
    """Two subtotals for one decision are the same if they cover the same nodes."""
    if subtotal is None:
        return 0
    return 1 + (subtotal.decision_number + subtotal.boundary) % (2**32 - 5)


class Overlay:
    """Holds the tree, the decisions and the subtotals, and says what to tell each neighbour."""

    def __init__(self, name: str, incarnation: int, report: Report, dropped: Counter[str]) -> None:
        """`dropped` counts what the neighbours send that cannot be used, by the reason."""
        self.decisions = Decisions(name, incarnation)
        # The tree state for each neighbour, as of the last `refresh`.
        self.outgoing: dict[str, TreeState] = {}
        # Whether to ask the neighbours for this node's ADMM state.
        self.is_recovering = False
        self._name = name
        self._report = report
        self._dropped = dropped
        self._incoming: dict[str, TreeState | None] = {}
        self._restarted: set[str] = set()
        self.begin_epoch([])

    def begin_epoch(self, neighbours: Iterable[str]) -> None:
        self._incoming = {name: self._incoming.get(name) for name in neighbours}
        self.tree = SpanningTree(self._name, self._incoming, self._report)
        self._restarted &= self._incoming.keys()
        # What each neighbour has said in this epoch, since it last started.
        self._current: dict[str, TreeState] = {}
        self._told: dict[str, object] = {}
        self._last_sent: dict[str, TreeState] = {}
        self._from_children: dict[str, Subtotal] = {}
        # How many of each child's subtotals were refused. It is told each new count, and resends.
        self._refused: Counter[str] = Counter()
        # The sum over this node and its children, and that as a message, but for its totals.
        self._answer = Answer("", {})
        self._subtotal: Subtotal | None = None
        self._subtotal_inputs: object = None
        self._boundary = sum(map(self._signed_link, self._incoming)) % DIGEST_RANGE

    def _signed_link(self, neighbour: str) -> int:
        if self._name < neighbour:
            return digest(self._name, neighbour)
        return -digest(neighbour, self._name)

    def on_restart(self, neighbour: str) -> None:
        """It has forgotten everything. Its place and its subtotal still stand."""
        self._incoming[neighbour] = None
        self._restarted.add(neighbour)
        self._current.pop(neighbour, None)
        self._told.pop(neighbour, None)

    def is_news(self, neighbour: str, state: TreeState) -> bool:
        if state.config or state.decision or state.subtotal:
            return True
        return state != self._current.get(neighbour)

    def on_message(self, neighbour: str, state: TreeState, is_of_this_epoch: bool) -> None:
        """Take in all but the config and the decision, which the engine must check first."""
        self._restarted.discard(neighbour)
        self.decisions.count_needed = max(self.decisions.count_needed, state.count_needed)
        self._incoming[neighbour] = state
        if not is_of_this_epoch:
            self._current.pop(neighbour, None)
            return
        self._current[neighbour] = state
        self.tree.on_message(neighbour, state)
        if state.subtotal and state.subtotal.decision_number == self.decisions.latest.number:
            self._from_children[neighbour] = state.subtotal

    def needs_state(self, neighbour: str) -> bool:
        """Whether that neighbour may have lost its ADMM state."""
        state = self._incoming[neighbour]
        return neighbour in self._restarted or (state is not None and state.is_recovering)

    @property
    def is_root(self) -> bool:
        return self.tree.parent is None and self.tree.phase is TreePhase.SETTLED

    def respond(self, own_answer: Callable[[], Answer | None]) -> None:
        """Renew this node's subtotal, if all its children have answered and something is new.

        `own_answer` gives None if this node cannot answer.
        """
        if self.tree.phase is not TreePhase.SETTLED:
            return
        number = self.decisions.latest.number
        children = {}
        for name in self.tree.children():
            subtotal = self._from_children.get(name)
            if subtotal is None or subtotal.decision_number != number:
                return
            children[name] = subtotal
        boundaries = [child.boundary for child in children.values()]
        if (number, boundaries) == self._subtotal_inputs or (answer := own_answer()) is None:
            return
        answer = answer._replace(totals=finite(answer.totals))
        for name, child in children.items():
            try:
                answer = self._with_child(answer, child)
            except BadMessageError as error:
                self._dropped[error.reason] += 1
                del self._from_children[name]
                self._refused[name] += 1
                return
        boundary = (self._boundary + sum(boundaries)) % DIGEST_RANGE
        self._answer = answer
        kind, _, members, problem, height = answer
        self._subtotal = Subtotal(number, boundary, kind, b"", members, problem, height)
        self._subtotal_inputs = number, boundaries

    def _with_child(self, answer: Answer, child: Subtotal) -> Answer:
        totals: Totals = {}
        if not (problem := answer.problem or child.problem):
            try:
                totals = merged(answer.totals, decoded(child.totals))
            except InputError as error:
                problem = f"node {quoted(self._name)} and a neighbour {error}"
        height = max(answer.height, child.height + 1)
        return Answer(answer.kind, totals, answer.members + child.members, problem, height)

    def _current_subtotal(self) -> Subtotal | None:
        subtotal = self._subtotal
        is_current = subtotal and subtotal.decision_number == self.decisions.latest.number
        return subtotal if is_current else None

    def total(self) -> Answer | None:
        """At the root: the whole network's answer to the latest decision, once it has come."""
        subtotal = self._current_subtotal()
        return self._answer if subtotal and not subtotal.boundary else None

    def refresh(self) -> bool:
        """Bring `outgoing` up to date. Returns whether any neighbour has something new to hear."""
        has_news = False
        for neighbour, theirs in self._incoming.items():
            state = self.outgoing[neighbour] = self._state_for(neighbour)
            summary = (
                (state.root, state.depth, state.is_child),
                (state.config_number, state.decision_number, state.count_needed),
                (state.subtotal_held, state.is_recovering, self.needs_state(neighbour)),
                (state.config is None, state.decision is None, _identify(state.subtotal)),
                theirs.subtotal_held if theirs and state.subtotal else 0,
            )
            has_news |= summary != self._told.get(neighbour)
            self._told[neighbour] = summary
        return has_news

    def outgoing_in_lockstep(self, neighbour: str) -> TreeState:
        """No round is lost there, so a large body need not be repeated while its receipt comes."""
        state = self.outgoing[neighbour]
        last = self._last_sent.get(neighbour)
        if last and last.config and last.config is state.config:
            state = replace(state, config=None)
        if last and last.subtotal and last.subtotal is state.subtotal:
            state = replace(state, subtotal=None)
        self._last_sent[neighbour] = state
        return state

    def _state_for(self, neighbour: str) -> TreeState:
        tree = self.tree
        decisions = self.decisions
        # Of a neighbour that has not spoken, assume that it knows nothing.
        theirs = self._incoming[neighbour] or TreeState(neighbour, 0, False)
        is_parent = neighbour == tree.parent
        config = decision = subtotal = None
        # Bodies may be large, so they keep to the tree unless a neighbour has lost them.
        if is_parent or tree.is_child(neighbour) or self.needs_state(neighbour):
            if theirs.config_number < decisions.config.number:
                config = decisions.config
            if theirs.decision_number < decisions.latest.number:
                decision = decisions.latest
        own = self._current_subtotal()
        if is_parent and config is None and theirs.subtotal_held != _identify(own):
            if own and not own.totals:  # the root never needs them as bytes
                self._subtotal = replace(own, totals=encode(self._answer.totals))
            subtotal = self._current_subtotal()
        return TreeState(
            tree.root,
            tree.depth,
            is_parent,
            decisions.config.number,
            decisions.latest.number,
            decisions.count_needed,
            _identify(self._from_children.get(neighbour)) or self._refused[neighbour],
            self.is_recovering,
            config,
            decision,
            subtotal,
        )
