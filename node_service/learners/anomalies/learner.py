"""Traffic anomalies from routers' link counts: alarms, ranked anomalies and cleansed traffic.

A node's columns are its links and its rows are times. With no routing matrix each link is a flow
of its own, which is robust PCA. With `anomalies = false` it is matrix completion.

1. `slots.py` aligns the routers' rows, and `counters.py` differences cumulative counters.
2. `alarms.py` tests each flow at each slot against a model of normal traffic.
3. `low_rank.py` splits the counts, less the alarms that last, into low rank plus sparse.

Source of the last: the chapter, sections 5.1 and 5.2.
"""

import math
import zlib
from collections import Counter
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta

from node_service.data.design.design import Batch
from node_service.data.side_files.routing import Routing, read_routing
from node_service.learners.anomalies.alarms import FEWEST_SLOTS, find_alarms
from node_service.learners.anomalies.counters import counts_from
from node_service.learners.anomalies.findings import Findings, Listing, shared_findings
from node_service.learners.anomalies.low_rank import Decomposition, Weights
from node_service.learners.anomalies.normal_traffic import MOST_FACTORS
from node_service.learners.anomalies.series import noise_of, with_gaps_bridged
from node_service.learners.anomalies.slots import Slots, Stamps, align
from node_service.learners.spec import Input, LearnerSettings, Sends, Spec
from node_service.network.communicator import Communicator, Steps
from node_service.network.totals import sums
from node_service.solve.learner import ModelOutput, Program, Setup
from node_service.solve.messages import Verdict
from node_service.solve.programs.iterate import Snapshot, iterate
from node_service.solve.programs.snapshots import Snapshots
from protocol.errors import InputError, quoted
from protocol.job import Data
from protocol.limits import MAX_LINKS, MAX_MESSAGE_BYTES, MAX_TIMES
from protocol.notices import Notice
from protocol.peer import Array
from protocol.result import NO_VALUE
from protocol.settings import Scale

# The estimate is the sizes of this many anomalies.
_NAMED = 20
# The default weights, chosen on the first of two weeks of the Abilene backbone's traffic.
_RANK_WEIGHT = 0.25
_SPARSITY_WEIGHT = 2.1


class _Traffic(NamedTuple):
    """The routers' data, once it is known to fit together."""

    # This router's links by slots, and by flows.
    counts: Array
    routing: Array
    # The rest is the same at every router. The flows are those that cross some link.
    links: int
    flows: list[str]
    # For each flow, a number that is the same for flows that cross the same links.
    paths: Array
    # The mean length of a flow's path.
    hops: float
    times: list[str]
    # For each slot, whether any link has a count.
    has_counts: np.ndarray
    # How much a typical link's count changes from one slot to the next, anomalies apart.
    noise: float


class Anomalies(Program):
    class Settings(LearnerSettings, frozen=True):
        # A table with a row for each link and a column for each flow. `{node}` is a node's name.
        routing: str | None = None
        # The column of times, by which the routers' rows are aligned.
        time: str | None = None
        # Whether the counts are cumulative. None tells from the numbers.
        counters: bool | None = None
        anomalies: bool = True
        # How many alarms clean traffic may be expected to give, over all its flows and rows.
        false_alarm_rate: Annotated[float, Meta(ge=0, le=10)] = 0.01
        # The chapter's lambda_* and lambda_1, in the counts' unit. None takes them from the data.
        rank_weight: Scale | None = None
        sparsity_weight: Scale | None = None
        # The chapter's rho: the most that the nominal traffic's rank can be.
        rank: Annotated[int, Meta(ge=1, le=500)] = 50
        # How far above the convex optimum the cost may be, as a share of it.
        gap: Annotated[float, Meta(gt=0, lt=1)] = 1e-3
        # How many anomalies, and how many alarms, to list.
        top: Annotated[int, Meta(ge=1, le=50_000)] = 1_000

        def check(self, data: Data) -> None:
            if data.target:
                raise InputError("anomalies takes no data.target: every column is a link")

        def label_column(self, data: Data) -> str | None:
            return self.time

        def time_column(self) -> str | None:
            return self.time

        def side_file(self, node: str) -> tuple[str, str] | None:
            return ("routing", self.routing) if self.routing else None

    figure = "most that the cost is above the optimum, as a share"

    def __init__(self, settings: Settings, setup: Setup) -> None:
        super().__init__(setup)
        self._settings = settings
        self._links = setup.data.features or ()
        self._blocks: list[Array] = [np.zeros((0, len(self._links)))]
        self._times: list[str] = []
        self._instants: list[str] = []
        self._routing: Routing | None = setup.side_file
        if self._routing:
            self.counts.digest = zlib.crc32(self._routing.shares.tobytes())
        self._of_its_rows: list[Notice] = []
        self.notices.watch(lambda: self._of_its_rows)
        self._findings: Snapshots[Findings] = Snapshots()
        self._snapshots: Snapshots[Snapshot] = Snapshots()

    def add(self, rows: Batch) -> None:
        kept = np.arange(len(rows.features))
        if self._settings.time:
            kept = np.flatnonzero([bool(each.strip()) for each in rows.labels])
            self._times += [rows.labels[at].strip() for at in kept]
            self._instants += [(rows.instants or rows.labels)[at].strip() for at in kept]
            cause = NO_VALUE + quoted(self._settings.time)
            self.counts.reject(len(rows.features) - len(kept), cause)
        self._blocks.append(rows.features[kept])
        self._check_slots(self.counts.rows)

    def _check_slots(self, slots: int) -> None:
        if slots > MAX_TIMES:
            raise InputError(f"past the limit of {MAX_TIMES:,} rows: split the period")
        if 8 * slots * len(self._links) ** 2 > MAX_MESSAGE_BYTES:
            raise InputError("too many times for so many links: split the period or the links")

    def finish(self) -> None:
        self._readings = np.vstack(self._blocks).T
        self._blocks = []

    def run(self, comm: Communicator) -> Steps[Verdict]:
        traffic = yield from self._meet(comm)
        exists, earlier = yield from self._findings.recall(comm)
        if exists:
            shape = (len(traffic.flows), len(traffic.times))
            findings = yield from shared_findings(earlier, shape, comm)
        else:
            findings = yield from self._find(traffic, comm)
        self._findings.keep(findings, comm)
        parts = Decomposition(
            traffic.counts - traffic.routing @ findings.lasting_sizes(),
            traffic.routing,
            self._weights(traffic),
            traffic.links,
            self._settings.rank,
            self._settings.gap,
            on_test=partial(self._show, traffic, findings, in_full=False),
        )
        verdict = yield from iterate(parts, 1.0, self._snapshots, comm)
        self._show(traffic, findings, parts, in_full=True)
        return verdict

    def _meet(self, comm: Communicator) -> Steps[_Traffic]:
        slots = yield from align(Stamps(self.counts.rows, self._times, self._instants), comm)
        self._check_slots(len(slots.labels))
        counts, of_counters = self._counts(slots, comm.name)
        links, whole = yield from self._links_and_flows(comm)
        # A random weight for each link makes a flow's weighted sum a name for its path.
        marks = np.random.default_rng(zlib.crc32(comm.name.encode())).uniform(1, 2, len(counts))
        own = {
            "change": np.square(noise_of(counts)).sum(),
            "power": np.nansum(counts**2),
            "seen": (~np.isnan(counts)).sum(axis=0, dtype=float),
            "paths": marks @ whole.shares,
            "hops": np.square(whole.shares).sum(axis=0),
        }
        change, power, seen, paths, hops = (yield from comm.total(sums(own))).values()
        crossed = np.flatnonzero((hops > 0) & self._settings.anomalies)
        self._check_flows(len(crossed), len(seen))
        self._of_its_rows = slots.notices + of_counters
        if len(crossed) and np.count_nonzero(seen) < FEWEST_SLOTS:
            text = f"no alarm can be raised from fewer than {FEWEST_SLOTS} rows of counts"
            self._of_its_rows.append(Notice("few rows", text))
        return _Traffic(
            counts=counts,
            routing=whole.shares[:, crossed],
            links=links,
            flows=[whole.flows[at] for at in crossed],
            paths=paths[crossed],
            hops=float(hops[crossed].mean()) if len(crossed) else 1.0,
            times=slots.labels,
            has_counts=seen > 0,
            noise=math.sqrt(max(change, 1e-8 * power / len(seen)) / links) or 1.0,
        )

    def _counts(self, slots: Slots, node: str) -> tuple[Array, list[Notice]]:
        settings = self._settings
        are_counters = settings.counters
        # A bare matrix need not be traffic, and its columns may rise for reasons of their own.
        if are_counters is None and not (settings.routing or settings.time):
            are_counters = False
        readings = slots.arrange(self._readings)
        return counts_from(readings, slots.elapsed, are_counters, node, self._links)

    def _links_and_flows(self, comm: Communicator) -> Steps[tuple[int, Routing]]:
        """The number of links, and this router's rows of the routing matrix."""
        flows = self._routing.flows if self._routing else ()
        digest = zlib.crc32("\0".join(flows).encode())
        everyone = yield from comm.gather([comm.name, digest, self._links])
        for name, digest, _ in everyone:
            if digest != everyone[0][1]:
                pair = f"nodes {quoted(everyone[0][0])} and {quoted(name)}"
                raise InputError(f"{pair} differ in the flows of their routing matrices")
        held = [(name, link) for name, _, links in everyone for link in links]
        if len(held) > MAX_LINKS:
            raise InputError(f"{len(held):,} links is past the limit of {MAX_LINKS:,}")
        return len(held), self._routing or _links_as_flows(held, comm.name)

    def _check_flows(self, flows: int, slots: int) -> None:
        factors = max(self._settings.rank, MOST_FACTORS)
        if 8 * slots * (flows + factors) > 0.9 * MAX_MESSAGE_BYTES:
            raise InputError(
                f"{flows:,} flows by {slots:,} times is past the limit on a message: "
                "split the period"
            )

    def _find(self, traffic: _Traffic, comm: Communicator) -> Steps[Findings]:
        if not traffic.flows or traffic.has_counts.sum() < FEWEST_SLOTS:
            nothing = np.zeros((len(traffic.flows), len(traffic.times)))
            return Findings([], nothing, nothing, nothing)
        rate = self._settings.false_alarm_rate
        counts = traffic.counts
        search = find_alarms(counts, traffic.routing, traffic.links, traffic.noise, rate, comm)
        return (yield from search)

    def _weights(self, traffic: _Traffic) -> Weights:
        root = math.sqrt(len(traffic.times))
        usual_rank = _RANK_WEIGHT * traffic.noise * (root + math.sqrt(traffic.links))
        rank = self._settings.rank_weight or usual_rank
        usual_sparsity = _SPARSITY_WEIGHT * math.sqrt(traffic.hops) * rank / root
        return Weights(rank, self._settings.sparsity_weight or usual_sparsity)

    def _show(
        self,
        traffic: _Traffic,
        findings: Findings,
        parts: Decomposition,
        in_full: bool,
    ) -> None:
        """Until the end only the first few are shown, since this goes in every report."""
        weights = self._weights(traffic)
        sparse = np.where(np.abs(parts.anomalies) < weights.sparsity / 100, 0, parts.anomalies)
        if traffic.has_counts.sum() < FEWEST_SLOTS:
            findings = findings._replace(scores=np.abs(sparse) / traffic.noise)
        listing = Listing(findings, traffic.flows, traffic.paths, traffic.times)
        most = self._settings.top if in_full else _NAMED
        found = listing.anomalies(sparse, most)
        details = parts.proof._asdict() | {
            "rank_weight": weights.rank,
            "sparsity_weight": weights.sparsity,
            "rank": int((parts.strengths() > weights.rank / 100).sum()),
            "flows": traffic.flows,
            "false_alarm_rate": self._settings.false_alarm_rate,
            "alarms": listing.alarms(most),
            "anomalies": found,
        }
        own = {}
        if in_full:
            details["times"] = traffic.times
            # The low-rank part is zero in a slot in which no link has a count.
            cleansed = with_gaps_bridged(np.where(traffic.has_counts, parts.cleansed, np.nan))
            own["cleansed"] = dict(zip(self._links, cleansed.tolist(), strict=True))
        self.shown = ModelOutput(
            tuple(f"{each['flow']} at {each['time']}" for each in found[:_NAMED]),
            np.array([each["size"] for each in found[:_NAMED]]),
            details,
            own=own,
        )


def _links_as_flows(held: list[tuple[str, str]], node: str) -> Routing:
    """`held` has every link, with the name of its router."""
    repeats = Counter(link for _, link in held)
    flows = tuple(link if repeats[link] == 1 else f"{name}: {link}" for name, link in held)
    routers = [name for name, _ in held]
    return Routing(flows, np.eye(routers.count(node), len(held), routers.index(node)))


SPEC = Spec(
    Anomalies.Settings,
    Anomalies,
    Sends.ROWS,
    input=Input(keeps_gaps=True, has_own_columns=True),
    side_file=lambda path, data: read_routing(path, data.features or (), data),
)
