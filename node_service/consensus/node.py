"""One node, with no sockets and no clock. The daemon and the simulator both drive this.

A driver hands in what arrives with `receive`, calls `advance`, sends what that returns, and
calls `advance` again when `receive` says so or `deadline` comes. Times are seconds, not negative.
"""

import math
from collections import Counter

from msgspec.structs import replace

from node_service.consensus.agenda import Agenda
from node_service.consensus.faults import Channel
from node_service.consensus.intake import Intake
from node_service.consensus.iteration import Standing
from node_service.consensus.link import Identity, Link
from node_service.consensus.membership import Membership
from node_service.consensus.minimising import Minimising
from node_service.consensus.pacing import Arrival, Lockstep
from node_service.consensus.performing import Performing
from node_service.consensus.progress import progress_of, status_of
from node_service.learners import is_lockstep
from node_service.learners.base import Learner, Minimiser, Presentation
from node_service.learners.program import Program
from protocol.control import Assignment, Progress, Status
from protocol.errors import BadMessageError
from protocol.messages import Update


class Node:
    def __init__(self, name: str, assignment: Assignment, incarnation: int, now: float) -> None:
        job = assignment.job
        self.name = name
        self.deadline = now
        self._assignment = assignment
        me = Identity(job.fingerprint(), name, incarnation)
        self._membership = Membership(me, assignment.neighbours, job.network.peer_timeout, now)
        self._links = self._membership.links
        self._lockstep = is_lockstep(job)
        self._pacing = Lockstep() if self._lockstep else Arrival()
        self._channel = Channel(job.faults, job.run.seed, name)
        self._is_faulty = bool(job.faults.loss or job.faults.delay)
        self._agenda: Agenda | None = None
        self._epoch = self._round = 0
        # The links of this epoch, and those of them whose neighbours have not finished.
        self._present = self._awaited = self._membership.present()
        # In lockstep, the neighbours without whose next letter no round can be taken.
        self._lacking: set[str] = set()
        self._spoke_at = self._started_at = now
        self._seconds = 0.0
        self._rounds = self._bytes_sent = 0
        self._dropped: Counter[str] = Counter()

    def load(
        self,
        learner: Learner,
        now: float,
        intake: Intake | None = None,
        standing: Standing | None = None,
    ) -> None:
        """Start on this data; until then the node only greets, and its neighbours wait.

        Loading again makes the whole network refit, from where it is.
        """
        earlier = self._agenda
        if earlier and earlier.learner.parameters == learner.parameters:
            standing = earlier.standing()
        if isinstance(learner, Program):
            self._agenda = Performing(self.name, self._assignment, learner, intake)
        else:
            assert isinstance(learner, Minimiser)
            self._agenda = Minimising(self.name, self._assignment, learner, intake, standing)
        if earlier:
            self._agenda.steps = earlier.steps
            self._begin_epoch(self._epoch + 1, now)
        else:
            self._open_agenda(now)

    def reassign(self, assignment: Assignment, now: float) -> None:
        """Take new neighbours, or a new count of nodes, for the same job."""
        recounted, self._assignment = assignment.nodes != self._assignment.nodes, assignment
        if self._agenda:
            self._agenda.assignment = assignment
        if self._membership.regroup(assignment.neighbours, now) or recounted:
            self._begin_epoch(self._epoch + 1, now)

    def receive(self, neighbour: str, payload: bytes, now: float) -> bool:
        """Returns whether to `advance` now. If not, the letter can wait for the `deadline`."""
        if not self._channel.put(neighbour, payload, now):
            self._dropped["injected"] += 1
        elif neighbour in self._lacking:
            self._lacking.remove(neighbour)
            return not self._lacking
        return True

    def hurry(self, neighbour: str, now: float) -> None:
        """The neighbour has just begun to listen, so whatever it missed is due again."""
        self._links[neighbour].hurry(now)

    def heartbeats(self, now: float) -> list[tuple[str, bytes]]:
        """Empty letters. Another thread may ask for these while `advance` is in a long step."""
        return [(link.name, link.seal(None, now)) for link in list(self._links.values())]

    def advance(self, now: float) -> list[tuple[str, bytes]]:
        """Do all that is due, but at most one round. Returns the letters to send, and to whom."""
        arrivals, deadline = self._channel.arrivals(now)
        for came_at, neighbour, payload in arrivals:
            if link := self._links.get(neighbour):
                self._read(link, payload, came_at)
        if self._membership.tend(now):
            self._begin_epoch(self._epoch + 1, now)
        if self._agenda and (due_at := self._work(self._agenda, now)) < deadline:
            deadline = due_at
        outgoing = []
        for link in self._links.values():
            if link.send_at <= now:
                for letter in link.letters(now, self._lockstep):
                    outgoing.append((link.name, letter))
                    self._bytes_sent += len(letter)
            if link.send_at < deadline:
                deadline = link.send_at
        self.deadline = deadline if deadline > now else now
        return outgoing

    def _read(self, link: Link, payload: bytes, now: float) -> None:
        try:
            update, changed = link.open(payload, now)
        except BadMessageError as error:
            self._dropped[error.flaw] += 1
            link.snag = error.flaw
            return
        if changed or (update is not None and update.epoch > self._epoch):
            self._begin_epoch(max(self._epoch, update.epoch if update else 0) + changed, now)
        if update is not None and update.epoch == self._epoch:
            self._pacing.file(link, update, self._round)

    def _begin_epoch(self, epoch: int, now: float) -> None:
        self._epoch, self._round = epoch, 0
        for link in self._links.values():
            link.begin_epoch()
        self._present = self._awaited = self._membership.present()
        self._open_agenda(now)

    def _open_agenda(self, now: float) -> None:
        if self._agenda:
            self._agenda.begin_epoch(self._epoch, [link.name for link in self._awaited])
            self._speak(self._agenda, now)

    def _work(self, agenda: Agenda, now: float) -> float:
        """Take a round if one is due. Returns when there is next something to do."""
        self._lacking.clear()
        for may_act in (True, False):
            chores_at = agenda.prepare(now) if agenda.intake else math.inf
            if agenda.verdict:
                return math.inf
            if self._lockstep:
                lacking = {link.name for link in self._awaited if self._round not in link.inbox}
                if lacking:
                    self._lacking = lacking if self._round and not self._is_faulty else set()
                    return chores_at
            due_at = agenda.due(self._pacing, self._awaited, self._round, self._spoke_at)
            if due_at > now or not may_act:
                break
            self._take_round(agenda, now)
        return min(chores_at, due_at)

    def _take_round(self, agenda: Agenda, now: float) -> None:
        for link, update in self._pacing.take(self._awaited, self._round):
            if not agenda.hear(link.name, update, self._channel):
                self._dropped["shape"] += 1
                link.newest = None  # so that a sound repeat of this round is news
            elif update.final:
                self._awaited = [each for each in self._awaited if each is not link]
        self._seconds = now - self._started_at
        if agenda.act(self._round + 1, now):
            self._round += 1
            self._rounds += 1
            self._speak(agenda, now)

    def _speak(self, agenda: Agenda, now: float) -> None:
        self._spoke_at = now
        final, lull = agenda.verdict is not None, agenda.lull(self._pacing) if agenda.intake else 0
        for link in self._present:
            branch, proposal, number = agenda.say(link.name)
            link.post(Update(self._epoch, self._round, branch, proposal, number, final), now, lull)

    @property
    def has_stopped(self) -> bool:
        return self._agenda is not None and self._agenda.verdict is not None

    @property
    def status(self) -> Status:
        return status_of(self._agenda) if self._agenda else "waiting"

    def presentation(self) -> Presentation | None:
        return self._agenda.presentation() if self._agenda else None

    def standing(self) -> Standing | None:
        return self._agenda.standing() if self._agenda else None

    def progress(self) -> Progress:
        known = progress_of(self._agenda) if self._agenda else Progress()
        return replace(
            known,
            epoch=self._epoch,
            rounds=self._rounds,
            bytes_sent=self._bytes_sent,
            dropped=dict(self._dropped),
            seconds=self._seconds,
            links=self._membership.describe(),
        )
