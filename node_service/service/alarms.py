"""A node's alarms: each is raised once when its cause begins, and cleared once when that ends."""

import logging
from collections.abc import Sequence
from typing import Literal

import msgspec

from node_service.data.feeds.feed import Feed
from node_service.network.membership import CONNECTING, UP
from node_service.service.core import Core
from node_service.solve.stream import Stream
from protocol.alarms import ActiveAlarm, Condition
from protocol.errors import quoted
from protocol.events import Alarm, Event
from protocol.notices import NODE

log = logging.getLogger("onehop")

_ENDINGS = {
    "quarantine": f"{NODE} is out of quarantine, and the shared model learns from its rows again",
    "unplaced_fault": f"{NODE} no longer sees a fault that cannot be placed",
    "network_change": f"{NODE} no longer sees a change in the whole network",
    "stuck": f"no sensor of {NODE} is stuck any more",
    "silent": f"the feed of {NODE} is no longer silent",
}


class SavedAlarms(msgspec.Struct, frozen=True):
    """This is a stored format."""

    active: tuple[ActiveAlarm, ...] = ()
    # The neighbours whose links have been up. One that has yet to start is not lost.
    met: tuple[str, ...] = ()


class Alarms:
    """It outlives a node's jobs. Each check returns the lines for what has changed."""

    def __init__(self, name: str, saved: SavedAlarms | None = None) -> None:
        saved = saved or SavedAlarms()
        self._name = name
        self._active = {(each.kind, each.subject): each for each in saved.active}
        self._met = set(saved.met)
        self._row = max((each.row for each in saved.active), default=0)
        self._of_learner: tuple[Condition, ...] = ()

    @property
    def active(self) -> tuple[ActiveAlarm, ...]:
        return tuple(self._active.values())

    def save(self) -> SavedAlarms:
        return SavedAlarms(self.active, tuple(sorted(self._met)))

    def is_behind(self, learner: Stream) -> bool:
        """Whether a check is due at once. This is quick enough to ask after every round."""
        return tuple(learner.conditions()) != self._of_learner

    def check(
        self, node: Core, learner: Stream | None, feed: Feed | None, time: float, is_loaded: bool
    ) -> list[Event]:
        """Until the job `is_loaded`, nothing is known of the node's rows or of its feed."""
        links = node.links()
        self._of_learner = tuple(learner.conditions()) if learner else ()
        self._row = learner.last_row if learner else self._row
        conditions = [*self._of_learner, *self._lost(links, node.has_stopped)]
        conditions += feed.conditions() if feed else ()
        holding = {(each.kind, each.subject): each for each in conditions}

        def may_still_hold(alarm: ActiveAlarm) -> bool:
            if alarm.kind == "lost_neighbour":
                return links.get(alarm.subject or "", UP) != UP
            return not is_loaded or (feed is not None and feed.may_still_hold(alarm))

        lines: list[Event] = []
        for key, alarm in list(self._active.items()):
            if key not in holding and not may_still_hold(alarm):
                del self._active[key]
                lines.append(self._line(alarm, "cleared", self._named(_ending(alarm)), time))
        for key, condition in holding.items():
            earlier = self._active.get(key)
            self._active[key] = alarm = ActiveAlarm(
                kind=condition.kind,
                message=self._named(condition.text),
                time=earlier.time if earlier else time,
                row=earlier.row if earlier else condition.row or self._row,
                column=condition.column,
                since_row=condition.since_row,
                subject=condition.subject,
            )
            if not earlier:
                lines.append(self._line(alarm, "raised", alarm.message, time))
        return lines

    def _lost(self, links: dict[str, str], has_stopped: bool) -> Sequence[Condition]:
        if has_stopped:  # the job is over, so its nodes may leave
            self._met.clear()
            return ()
        self._met = {name for name, state in links.items() if state == UP or name in self._met}
        return [
            Condition(
                "lost_neighbour", f"{NODE} has lost its neighbour {quoted(name)}", subject=name
            )
            for name, state in links.items()
            if name in self._met and state not in (UP, CONNECTING)
        ]

    def _named(self, text: str) -> str:
        return text.replace(NODE, f"node {quoted(self._name)}")

    def _line(
        self, alarm: ActiveAlarm, state: Literal["raised", "cleared"], message: str, time: float
    ) -> Alarm:
        log.info("alarm %s: %s", state, message)
        about = (alarm.column, message, alarm.since_row, alarm.subject)
        row = alarm.row if state == "raised" else self._row
        return Alarm(self._name, time, alarm.kind, row, state, *about)


def _ending(alarm: ActiveAlarm) -> str:
    subject = quoted(alarm.subject or "")
    if alarm.kind == "lost_neighbour":
        return f"{subject} is no longer a lost neighbour of {NODE}"
    if alarm.kind == "silent" and alarm.subject:
        return f"{subject} is no longer silent at {NODE}"
    if alarm.kind == "stuck" and alarm.column:
        return f"{quoted(alarm.column)} is no longer stuck at {NODE}"
    return _ENDINGS.get(alarm.kind, f"the cause of this alarm has ended at {NODE}")
