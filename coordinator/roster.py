"""Who has enrolled, and what each last reported. No sockets and no clock."""

import zlib
from dataclasses import dataclass

import msgspec

from coordinator.topology import Topology
from protocol.codec import encode
from protocol.control import IDLE_REPORT_INTERVAL, Assignment, Refusal, Report, ToNode
from protocol.errors import quoted, suggestion
from protocol.job import Job
from protocol.result import Result, network_result, node_result

# A node that has missed this many seconds of reports may be replaced by one of the same name.
_SUCCESSION_DELAY = 6 * IDLE_REPORT_INTERVAL


@dataclass
class _Entry:
    report: Report
    heard_at: float
    # The incarnation of another node that wants this name, and when it first asked.
    rival: tuple[int, float] | None = None


class Roster:
    def __init__(self, job: Job, topology: Topology) -> None:
        self._job, self._topology = job, topology
        self._entries: dict[str, _Entry] = {}
        self._addresses = dict(job.network.addresses)
        self._assignments: dict[str, Assignment] = {}
        self._ended: set[str] = set()

    def hear(self, report: Report, now: float) -> ToNode | None:
        """Note a report. Returns what the node must be told, if anything."""
        name, names = report.name, self._topology.neighbours
        if name not in names:
            return Refusal(reason=f"the job has no node {quoted(name)}: {suggestion(name, names)}")
        entry = self._entries.get(name)
        if entry and self._is_rival(entry, report, now):
            return self._contest(entry, report, now)
        rival = entry.rival if entry and entry.report.incarnation == report.incarnation else None
        self._entries[name] = _Entry(report, now, rival=rival)
        if self._addresses.get(name) != report.address:
            self._addresses[name] = report.address
            for neighbour in names[name]:
                self._assignments.pop(neighbour, None)
        assignment = self._assignment(name)
        return None if assignment.number == report.assignment else assignment

    @staticmethod
    def _is_rival(entry: _Entry, report: Report, now: float) -> bool:
        holder = entry.report
        return (
            report.incarnation != holder.incarnation
            and report.address != holder.address
            and now - entry.heard_at < _SUCCESSION_DELAY
        )

    @staticmethod
    def _contest(entry: _Entry, report: Report, now: float) -> Refusal | None:
        """A restart looks like a duplicate until the name's holder speaks again, or fails to."""
        if entry.rival is None or entry.rival[0] != report.incarnation:
            entry.rival = (report.incarnation, now)
        if entry.heard_at < entry.rival[1] + IDLE_REPORT_INTERVAL / 2:
            return None
        return Refusal(
            reason=f"duplicate node name: {quoted(report.name)} is already running "
            f"at {entry.report.address}"
        )

    def _assignment(self, name: str) -> Assignment:
        if name not in self._assignments:
            assignment = self._topology.assignment(self._job, name, self._addresses)
            number = zlib.crc32(encode(assignment)) + 1
            self._assignments[name] = msgspec.structs.replace(assignment, number=number)
        return self._assignments[name]

    def mark_ended(self, name: str) -> None:
        """The node is known to be gone for good, so there is no need to wait for its silence."""
        self._ended.add(name)

    def has_enrolled(self, name: str) -> bool:
        return name in self._entries

    def result(self, now: float) -> Result:
        timeout = max(self._job.network.peer_timeout, _SUCCESSION_DELAY)
        nodes, present = {}, []
        for name in self._topology.neighbours:
            entry = self._entries.get(name)
            lost = name in self._ended or (entry is not None and now - entry.heard_at > timeout)
            if entry is None:
                nodes[name] = node_result(None, None, lost)
                continue
            nodes[name] = node_result(entry.report.progress, entry.report.pid, lost)
            if not lost:
                present.append(entry.report.progress)
        return network_result(self._job, present, nodes)
