"""A job's telemetry as Prometheus metrics."""

from collections.abc import Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from coordinator.dashboard.samples import disagreement, is_present
from protocol.control import FeedState, Status
from protocol.result import Result

_COUNTERS = {
    "rows": "Rows learnt from. It falls when a quarantine takes rows back.",
    "skipped": "Rows that could not be used.",
    "set_aside": "Rows that held a wild reading.",
    "quarantined": "Rows that a quarantine has kept out or taken back.",
    "filtered": "Rows that data.where left out.",
    "predicted": "Rows with no target that were predicted.",
    "overflow": "Rows dropped because they came too fast.",
    "steps": "Steps taken.",
    "rounds": "Rounds taken, set-up included.",
    "bytes_sent": "Bytes sent to neighbours.",
}
_ERRORS = {
    "mse": "Recent mean squared prediction error.",
    "mse_alone": "The same, had the node learnt alone.",
    "mse_persistence": "The same, for a forecast of no change.",
}
_MOST_ESTIMATES = 100
_ALARM_LABELS = ["node", "kind", "column", "subject"]


def exposition(result: Result) -> bytes:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_Telemetry(result))
    return generate_latest(registry)


def _family(
    name: str,
    text: str,
    labels: list[str],
    samples: list[tuple[list[str], float]],
    counter: bool = False,
) -> Metric:
    kind = CounterMetricFamily if counter else GaugeMetricFamily
    family = kind(f"onehop_{name}", text, labels=labels)
    for values, figure in samples:
        family.add_metric(values, figure)
    return family


class _Telemetry(Collector):
    def __init__(self, result: Result) -> None:
        self._result = result

    def collect(self) -> Iterator[Metric]:
        result = self._result
        nodes = self._result.nodes.items()
        statuses = [([each], float(each == result.status)) for each in get_args(Status)]
        yield _family("status", "1 for the job's status.", ["status"], statuses)
        if (gap := disagreement(result)) is not None:
            yield _family("disagreement", "The widest relative gap between nodes.", [], [([], gap)])
        named = dict(zip(result.parameters[:_MOST_ESTIMATES], result.estimate or (), strict=False))
        yield _family("estimate", "The model.", ["parameter"], [([k], v) for k, v in named.items()])
        alive = {name: is_present(node) for name, node in nodes}
        yield _family("node_up", "1 if it reports.", ["node"], [([k], v) for k, v in alive.items()])
        links = [
            ([name, other], float(alive[name] and state == "up"))
            for name, node in nodes
            for other, state in node.links.items()
        ]
        yield _family("link_up", "1 if the node hears it.", ["node", "neighbour"], links)
        for field, text in _ERRORS.items():
            errors = [([name], getattr(node, field)) for name, node in nodes]
            yield _family(field, text, ["node"], [each for each in errors if each[1] is not None])
        ages = [([name], node.row_age) for name, node in nodes if node.row_age is not None]
        yield _family("row_age_seconds", "Time since a live feed's last row.", ["node"], ages)
        states = [
            ([name, state], float(state == node.feed_state))
            for name, node in nodes
            for state in get_args(FeedState)
            if node.feed_state
        ]
        yield _family("feed_state", "1 for a live feed's state.", ["node", "state"], states)
        raised = {
            (name, alarm.kind, alarm.column or "", alarm.subject or ""): alarm.time
            for name, node in nodes
            for alarm in node.alarms
        }
        active = [(list(labels), 1.0) for labels in raised]
        yield _family("alarm", "1 for each alarm that is active.", _ALARM_LABELS, active)
        times = [(list(labels), time) for labels, time in raised.items()]
        yield _family("alarm_raised_timestamp_seconds", "When it was raised.", _ALARM_LABELS, times)
        for field, text in _COUNTERS.items():
            counts = [([name], getattr(node, field)) for name, node in nodes]
            yield _family(field, text, ["node"], counts, counter=True)
        drops = [
            ([name, why], float(count)) for name, n in nodes for why, count in n.dropped.items()
        ]
        yield _family("dropped", "Messages dropped.", ["node", "cause"], drops, counter=True)
