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
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from node_service.learners.anomalies.alarms import FEWEST_SLOTS, find_alarms
from node_service.learners.anomalies.counters import counts_from
from node_service.learners.anomalies.findings import Findings, Listing, shared_findings
from node_service.learners.anomalies.low_rank import Certificate, Decomposition, Weights
from node_service.learners.anomalies.normal_traffic import MOST_FACTORS
from node_service.learners.anomalies.series import noise_of, with_gaps_bridged
from node_service.learners.anomalies.slots import Slots, Stamps, align
from node_service.solve.learner import Learner, ModelOutput, Rows, out_of_steps
from node_service.solve.programs.program import Communicator, Program, Steps
from node_service.solve.programs.snapshots import Snapshots
from node_service.solve.stopping.patience import Patience
from protocol.errors import InputError, quoted
from protocol.job import Data
from protocol.limits import MAX_LINKS, MAX_MESSAGE_BYTES, MAX_TIMES
from protocol.peer import Array, Termination
from protocol.result import NO_VALUE
from protocol.settings import Scale

_ROUNDS_BETWEEN_REFITS = 20
_REFITS_BETWEEN_TESTS = 2
_TESTS_BEFORE_GIVING_UP = 75
# The estimate is the sizes of this many anomalies.
_NAMED = 20
# The default weights, chosen on the first of two weeks of the Abilene backbone's traffic.
_RANK_WEIGHT = 0.25
_SPARSITY_WEIGHT = 2.1


class Routing(NamedTuple):
    flows: tuple[str, ...]
    # A row for each of this node's links.
    shares: Array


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
    warnings: list[str]


class _Progress(NamedTuple):
    findings: Findings
    # None until ADMM has begun.
    parts: Decomposition | None


class Anomalies(Program):
    class Settings(Learner.Settings, frozen=True):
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

    keeps_gaps = has_own_columns = True
    parameters = ()
    figure = "most that the cost is above the optimum, as a share"

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data)
        self._settings = settings
        self._links = data.features or ()
        self._blocks: list[Array] = [np.zeros((0, len(self._links)))]
        self._times: list[str] = []
        self._instants: list[str] = []
        self._routing: Routing | None = None
        self._shown: ModelOutput | None = None
        self._snapshots: Snapshots[_Progress] = Snapshots()

    def attach(self, content: Routing) -> None:
        self._routing = content
        self.data_digest = zlib.crc32(content.shares.tobytes())

    def add(self, rows: Rows) -> None:
        kept = np.arange(len(rows.features))
        if self._settings.time:
            kept = np.flatnonzero([bool(each.strip()) for each in rows.labels])
            self._times += [rows.labels[at].strip() for at in kept]
            self._instants += [(rows.instants or rows.labels)[at].strip() for at in kept]
            untimed = len(rows.features) - len(kept)
            self.skipped += untimed
            self.skipped_by[NO_VALUE + quoted(self._settings.time)] += untimed
        self._blocks.append(rows.features[kept])
        self.rows += len(kept)
        self._check_slots(self.rows)

    def _check_slots(self, slots: int) -> None:
        if slots > MAX_TIMES:
            raise InputError(f"past the limit of {MAX_TIMES:,} rows: split the period")
        if 8 * slots * len(self._links) ** 2 > MAX_MESSAGE_BYTES:
            raise InputError("too many times for so many links: split the period or the links")

    def finish(self) -> None:
        self._readings = np.vstack(self._blocks).T
        self._blocks = []

    def run(self, comm: Communicator) -> Steps[Termination]:
        traffic = yield from self._meet(comm)
        exists, earlier = yield from self._snapshots.recall(comm)
        if exists:
            shape = (len(traffic.flows), len(traffic.times))
            findings = yield from shared_findings(earlier and earlier.findings, shape, comm)
        else:
            findings = yield from self._find(traffic, comm)
            self._snapshots.keep(_Progress(findings, None), comm)
        weights = self._weights(traffic)
        counts = traffic.counts - traffic.routing @ findings.lasting_sizes()
        parts = Decomposition(counts, traffic.routing, weights, traffic.links)
        if comm.steps:
            yield from parts.resume(earlier and earlier.parts, comm)
        else:
            yield from parts.start(self._settings.rank, comm)
        patience = Patience(_TESTS_BEFORE_GIVING_UP)
        verdict = None
        while verdict is None:
            for _ in range(_REFITS_BETWEEN_TESTS):
                for _ in range(_ROUNDS_BETWEEN_REFITS):
                    if not comm.step_limit_reached:
                        yield from parts.step(comm)
                yield from parts.refit(comm)
                self._snapshots.keep(_Progress(findings, parts.snapshot()), comm)
            proof = yield from parts.certify(comm)
            comm.note(proof.gap)
            patience.record(proof.gap)
            verdict = self._judge(proof, comm, patience)
            self._show(traffic, findings, parts, proof, in_full=verdict is not None)
        return replace(verdict, warnings=(*verdict.warnings, *traffic.warnings))

    def _judge(
        self, proof: Certificate, comm: Communicator, patience: Patience
    ) -> Termination | None:
        if comm.run.tolerance and proof.gap <= self._settings.gap:
            return Termination("converged")
        if comm.step_limit_reached:
            return out_of_steps(comm.run)
        if comm.run.max_steps or not patience.is_exhausted:
            return None
        reason = f"{patience.reason()}: the cost may be {proof.gap:.1e} above the optimum"
        if proof.optimality > 1.05:
            reason += "; the optimality test fails, so raise learner.rank"
        return Termination("unconverged", reason)

    def _meet(self, comm: Communicator) -> Steps[_Traffic]:
        slots = yield from align(Stamps(self.rows, self._times, self._instants), comm)
        self._check_slots(len(slots.labels))
        counts, own_warnings = self._counts(slots, comm.name)
        links, whole, warnings = yield from self._links_and_flows(own_warnings, comm)
        # A random weight for each link makes a flow's weighted sum a name for its path.
        marks = np.random.default_rng(zlib.crc32(comm.name.encode())).uniform(1, 2, len(counts))
        own = [
            [np.square(noise_of(counts)).sum(), np.nansum(counts**2)],
            (~np.isnan(counts)).sum(axis=0),
            marks @ whole.shares,
            np.square(whole.shares).sum(axis=0),
        ]
        sums = yield from comm.allreduce_sum(np.concatenate(own))
        ends = np.cumsum([len(each) for each in own[:-1]])
        (change, power), seen, paths, hops = np.split(sums, ends)
        crossed = np.flatnonzero((hops > 0) & self._settings.anomalies)
        self._check_flows(len(crossed), len(seen))
        warnings = slots.warnings + warnings
        if len(crossed) and np.count_nonzero(seen) < FEWEST_SLOTS:
            warnings.append(f"no alarm can be raised from fewer than {FEWEST_SLOTS} rows of counts")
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
            warnings=warnings,
        )

    def _counts(self, slots: Slots, node: str) -> tuple[Array, list[str]]:
        settings = self._settings
        are_counters = settings.counters
        # A bare matrix need not be traffic, and its columns may rise for reasons of their own.
        if are_counters is None and not (settings.routing or settings.time):
            are_counters = False
        readings = slots.arrange(self._readings)
        return counts_from(readings, slots.elapsed, are_counters, node, self._links)

    def _links_and_flows(
        self, warnings: list[str], comm: Communicator
    ) -> Steps[tuple[int, Routing, list[str]]]:
        """The number of links, this router's rows of the routing matrix, and all the warnings."""
        flows = self._routing.flows if self._routing else ()
        digest = zlib.crc32("\0".join(flows).encode())
        everyone = yield from comm.allgather([comm.name, digest, self._links, warnings])
        for name, digest, *_ in everyone:
            if digest != everyone[0][1]:
                pair = f"nodes {quoted(everyone[0][0])} and {quoted(name)}"
                raise InputError(f"{pair} differ in the flows of their routing matrices")
        # In the order of the names, so that the flows' order does not depend on the tree.
        held = [(name, link) for name, _, links, _ in sorted(everyone) for link in links]
        if len(held) > MAX_LINKS:
            raise InputError(f"{len(held):,} links is past the limit of {MAX_LINKS:,}")
        warnings = sorted({each for *_, own in everyone for each in own})
        return len(held), self._routing or _links_as_flows(held, comm.name), warnings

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
        return (
            yield from find_alarms(
                counts, traffic.routing, traffic.links, traffic.noise, rate, comm
            )
        )

    def _weights(self, traffic: _Traffic) -> Weights:
        settings = self._settings
        root = math.sqrt(len(traffic.times))
        usual_rank = _RANK_WEIGHT * traffic.noise * (root + math.sqrt(traffic.links))
        rank = settings.rank_weight or usual_rank
        usual_sparsity = _SPARSITY_WEIGHT * math.sqrt(traffic.hops) * rank / root
        return Weights(rank, settings.sparsity_weight or usual_sparsity)

    def _show(
        self,
        traffic: _Traffic,
        findings: Findings,
        parts: Decomposition,
        proof: Certificate,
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
        details = proof._asdict() | {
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
        self._shown = ModelOutput(
            tuple(f"{each['flow']} at {each['time']}" for each in found[:_NAMED]),
            np.array([each["size"] for each in found[:_NAMED]]),
            details,
            own=own,
        )

    def model_output(self) -> ModelOutput | None:
        return self._shown


def _links_as_flows(held: list[tuple[str, str]], node: str) -> Routing:
    """`held` has every link, with the name of its router."""
    repeats = Counter(link for _, link in held)
    flows = tuple(link if repeats[link] == 1 else f"{name}: {link}" for name, link in held)
    routers = [name for name, _ in held]
    return Routing(flows, np.eye(routers.count(node), len(held), routers.index(node)))
