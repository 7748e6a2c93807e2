"""Who has enrolled, and what each last reported. No sockets and no clock."""

import logging
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import msgspec

from coordinator.live_topology import LiveTopology
from coordinator.topology import Topology
from protocol import control
from protocol.certificates import Certificate
from protocol.codec import encode
from protocol.errors import quoted, suggestion
from protocol.job import Job
from protocol.result import Result, network_result, node_result

log = logging.getLogger("onehop")

_ACKNOWLEDGE_INTERVAL = 1.0
# A node that has missed this many seconds of reports may be replaced by one of the same name.
_SUCCESSION_DELAY = 6 * control.IDLE_REPORT_INTERVAL


@dataclass
class _Entry:
    report: control.Report
    heard_at: float
    acknowledged_at: float = 0.0
    # The incarnation of another node that wants this name, and when it first asked.
    duplicate: tuple[int, float] | None = None
    # Whether the process is known to have ended, so that its successor need not wait.
    is_vacated: bool = False


def _start_of(report: control.Report) -> tuple[int, str]:
    return report.incarnation, report.address


def _whereabouts(report: control.Report) -> str:
    return control.DIAL_ONLY if report.address == control.DIAL_ONLY else f"at {report.address}"


class Registry:
    def __init__(self, job: Job, topology: Topology) -> None:
        self._job = job
        self._topology = topology
        self._live_topology = LiveTopology(job, topology)
        self._entries: dict[str, _Entry] = {}
        self._addresses = dict(job.network.addresses)
        self._assignments: dict[str, control.Assignment] = {}
        self._revoked: tuple[str, ...] = ()
        self._certificates: Mapping[str, Certificate] = {}
        self._ended: set[str] = set()
        self._restarts: Counter[str] = Counter()
        self._enrolled_at = 0.0
        self._mended_for: list[str] = []
        self._timeout = max(job.network.peer_timeout, _SUCCESSION_DELAY)

    def on_message(self, report: control.Report, now: float) -> control.ToNode | None:
        """Note a report. Returns what the node must be told, if anything."""
        name = report.name
        if reason := self.why_no_room(name):
            return control.Refusal(reason=reason)
        entry = self._entries.get(name)
        if entry and self._is_duplicate(entry, report, now):
            return self._resolve_duplicate(entry, report, now)
        if entry is None or _start_of(entry.report) != _start_of(report):
            is_dial_only = report.address == control.DIAL_ONLY
            if is_dial_only and (reason := self._live_topology.why_not_dial_only(name)):
                return control.Refusal(reason=f"{quoted(name)} cannot be dial-only: {reason}")
            self._enrol(report, now)
        entry = self._entries[name]
        entry.report = report
        entry.heard_at = now
        assignment = self._assignment(name)
        if assignment.number != report.assignment:
            return assignment
        if now - entry.acknowledged_at < _ACKNOWLEDGE_INTERVAL:
            return None
        entry.acknowledged_at = now
        return control.Acknowledgement()

    def why_no_room(self, name: str) -> str:
        """Why a node of this name cannot enrol, or nothing."""
        if self._live_topology.has_room_for(name):
            return ""
        hint = suggestion(name, self._live_topology.graph)
        return f"the job takes no newcomers, and has no node {quoted(name)}: {hint}"

    def _enrol(self, report: control.Report, now: float) -> None:
        name = report.name
        live_topology = self._live_topology
        log.info("%r enrols, and is %s", name, _whereabouts(report))
        listed = self._job.network.dial_only or ()
        is_dial_only = report.address == control.DIAL_ONLY or name in listed
        is_same_graph = report.topology_digest == live_topology.topology_digest
        recalled = report.neighbours if is_same_graph else ()
        is_newcomer = name not in live_topology.graph and not recalled
        live_topology.enrol(name, is_dial_only, recalled, self._present(now))
        if is_newcomer:
            log.warning(
                "%r is not in the job, and joins beside %s", name, sorted(live_topology.graph[name])
            )
        if earlier := self._entries.get(name):
            self._restarts[name] += earlier.report.incarnation != report.incarnation
        self._mended_for = []
        self._entries[name] = _Entry(report, now)
        self._enrolled_at = now
        self._addresses[name] = report.address
        self._assignments.clear()

    def set_keys(self, certificates: Mapping[str, Certificate], revoked: Iterable[str]) -> None:
        """What to pass on to the nodes. The certificates are by name."""
        revoked = tuple(sorted(revoked))
        if (certificates, revoked) != (self._certificates, self._revoked):
            self._certificates = certificates
            self._revoked = revoked
            self._assignments.clear()

    def _certificates_of(self, names: Iterable[str]) -> tuple[Certificate, ...]:
        return tuple(self._certificates[name] for name in names if name in self._certificates)

    def briefing(self, name: str, now: float, wall_clock: float) -> control.Briefing:
        addresses = {each: self._addresses[each] for each in self._present(now)}
        neighbours = sorted(self._live_topology.graph.get(name, ()))
        return control.Briefing(
            time=wall_clock,
            job=self._job.for_nodes(),
            why_no_room=self.why_no_room(name),
            why_not_dial_only=self._live_topology.why_not_dial_only(name),
            is_listed_dial_only=name in (self._job.network.dial_only or ()),
            address=addresses.get(name, ""),
            neighbours={other: addresses.get(other, "") for other in neighbours},
            certificates=self._certificates_of([name, *neighbours]),
            revoked=self._revoked,
        )

    def repair(self, now: float) -> None:
        """Add links if the nodes present have fallen apart. Those not yet seen get time to come."""
        unseen = self._live_topology.graph.keys() - self._entries.keys() - self._ended
        if unseen and now - self._enrolled_at < self._timeout:
            return
        present = self._present(now)
        if present != self._mended_for:
            self._mended_for = present
            for link in self._live_topology.repair(present):
                log.info("linking %r and %r to mend a split", *link)
                self._assignments.clear()

    def _present(self, now: float) -> list[str]:
        entries = self._entries.items()
        heard = (name for name, entry in entries if now - entry.heard_at <= self._timeout)
        return [name for name in heard if name not in self._ended]

    @staticmethod
    def _is_duplicate(entry: _Entry, report: control.Report, now: float) -> bool:
        holder = entry.report
        return (
            report.incarnation != holder.incarnation
            # Two nodes cannot listen at one address.
            and (report.address != holder.address or report.address == control.DIAL_ONLY)
            and not entry.is_vacated
            and now - entry.heard_at < _SUCCESSION_DELAY
        )

    @staticmethod
    def _resolve_duplicate(
        entry: _Entry, report: control.Report, now: float
    ) -> control.Refusal | None:
        """A restart looks like a duplicate until the name's holder speaks again, or fails to."""
        if entry.duplicate is None or entry.duplicate[0] != report.incarnation:
            entry.duplicate = (report.incarnation, now)
        if entry.heard_at < entry.duplicate[1] + control.IDLE_REPORT_INTERVAL / 2:
            return None
        return control.Refusal(
            reason=f"duplicate node name: {quoted(report.name)} is already running "
            f"{_whereabouts(entry.report)}"
        )

    def _assignment(self, name: str) -> control.Assignment:
        if name not in self._assignments:
            graph = self._live_topology.graph
            assignment = msgspec.structs.replace(
                self._topology.assignment(self._job, sorted(graph[name]), self._addresses, name),
                nodes=len(graph),
                topology_digest=self._live_topology.topology_digest,
                revoked=self._revoked,
                certificates=self._certificates_of(sorted(graph[name])),
            )
            number = zlib.crc32(encode(assignment)) + 1
            self._assignments[name] = msgspec.structs.replace(assignment, number=number)
        return self._assignments[name]

    @property
    def job(self) -> Job:
        return self._job

    @property
    def links(self) -> list[tuple[str, str]]:
        graph = self._live_topology.graph
        return [(name, other) for name in graph for other in sorted(graph[name]) if name < other]

    def vacate(self, name: str) -> str | None:
        """The node is about to be restarted. Returns its address, if it has enrolled."""
        entry = self._entries.get(name)
        if entry is None:
            return None
        entry.is_vacated = True
        return entry.report.address

    def mark_ended(self, name: str) -> None:
        """The node is known to be gone for good, so there is no need to wait for its silence."""
        self._ended.add(name)

    def result(self, now: float) -> Result:
        nodes = {}
        present = {name: self._entries[name].report for name in self._present(now)}
        for name in self._live_topology.graph:
            entry = self._entries.get(name)
            progress, pid = (entry.report.progress, entry.report.pid) if entry else (None, None)
            is_lost = name not in present if entry else name in self._ended
            report_age = now - entry.heard_at if entry and is_lost else None
            nodes[name] = node_result(progress, pid, is_lost, self._restarts[name], report_age)
        reported = [present[name].progress for name in sorted(present)]
        return network_result(self._job, reported, nodes)
