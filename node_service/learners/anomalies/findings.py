"""The alarms and the scores, and the two lists that the result makes of them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from node_service.learners.anomalies.events import LASTING, Event, mask_of
from node_service.network.communicator import Communicator, Steps
from node_service.solve.programs.snapshots import share
from protocol.peer import Array


class Findings(NamedTuple):
    """The same at every router."""

    # Strongest first.
    alarms: list[Event]
    # Flows by slots. In alarms: the size, with no penalty, and that over its standard deviation.
    sizes: Array
    deviations: Array
    # Flows by slots: what `details.anomalies` is ranked by.
    scores: Array

    def lasting_sizes(self) -> Array:
        lasting = [each for each in self.alarms if each.length >= LASTING]
        return np.asarray(self.sizes * mask_of(lasting, self.sizes.shape))


def shared_findings(
    own: Findings | None, shape: tuple[int, int], comm: Communicator
) -> Steps[Findings]:
    """For a router that has restarted, from those that remember."""
    table = yield from share(own and np.array(own.alarms, float), comm)
    alarms = [Event(*each) for each in table.reshape(-1, 3).astype(int).tolist()]
    sizes = yield from share(own and own.sizes, comm)
    deviations = yield from share(own and own.deviations, comm)
    scores = yield from share(own and own.scores, comm)
    return Findings(alarms, sizes.reshape(shape), deviations.reshape(shape), scores.reshape(shape))


@dataclass(frozen=True)
class Listing:
    findings: Findings
    flows: list[str]
    # For each flow, a number that is the same for flows that cross the same links.
    paths: Array
    times: list[str]

    def alarms(self, most: int) -> list[dict[str, Any]]:
        return [self._alarm(each) for each in self.findings.alarms[:most]]

    def _alarm(self, event: Event) -> dict[str, Any]:
        sizes = self.findings.sizes[event.entries]
        is_alike = np.isclose(self.paths, self.paths[event.flow], rtol=1e-12, atol=0)
        is_alike[event.flow] = False
        return {
            "flow": self.flows[event.flow],
            "start": self.times[event.start],
            "end": self.times[event.stop - 1],
            "start_row": event.start + 1,
            "end_row": event.stop,
            # A slot in which none of the flow's links has a count has no size.
            "size": float(sizes.sum() / max(np.count_nonzero(sizes), 1)),
            "score": float(np.linalg.norm(self.findings.deviations[event.entries])),
            "same_links": [self.flows[at] for at in np.flatnonzero(is_alike)],
        }

    def anomalies(self, sparse: Array, most: int) -> list[dict[str, Any]]:
        """`sparse` is the decomposition's A, which has nothing of the lasting alarms."""
        findings = self.findings
        sizes = sparse + findings.lasting_sizes()
        # The penalty is one for all flows, so it can leave nothing of an alarm in a quiet one.
        sizes = np.where(sizes == 0, findings.sizes, sizes)
        flows, slots = np.nonzero(sizes)
        order = np.argsort(-findings.scores[flows, slots], kind="stable")[:most]
        return [
            {
                "flow": self.flows[flow],
                "row": slot + 1,
                "time": self.times[slot],
                "size": float(sizes[flow, slot]),
                "score": float(findings.scores[flow, slot]),
            }
            for flow, slot in zip(flows[order].tolist(), slots[order].tolist(), strict=True)
        ]
