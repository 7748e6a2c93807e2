"""Alarms and lost nodes in the status and the metrics, and the example alert rules."""

import re
from typing import get_args

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from coordinator.dashboard.metrics import exposition
from coordinator.registry import Registry
from coordinator.topology import build_topology
from protocol.alarms import AlarmKind
from tests.coordinator.support import HOSTILE, alarm, progress, report, result_of
from tests.support.cli import ROOT
from tests.support.simulation import make_job

(GROUP,) = yaml.safe_load((ROOT / "deploy" / "prometheus" / "alerts.yml").read_text())["groups"]


def scrape(result):
    """For each metric, the labels and the value of each sample."""
    metrics = {}
    for family in text_string_to_metric_families(exposition(result).decode()):
        for sample in family.samples:
            metrics.setdefault(sample.name, []).append((sample.labels, sample.value))
    return metrics


def test_each_alarm_is_one_series_with_its_time():
    alarms = [alarm(5.0, column=HOSTILE), *(alarm(6.0, "silent", subject=each) for each in "tuu")]
    metrics = scrape(result_of(a=progress(alarms=tuple(alarms), quarantined=40), b=progress()))
    labels = [
        {"node": "a", "kind": kind, "column": column, "subject": subject}
        for kind, column, subject in [
            ("quarantine", HOSTILE, ""),
            ("silent", "", "t"),
            ("silent", "", "u"),
        ]
    ]
    assert metrics["onehop_alarm"] == [(each, 1) for each in labels]
    times = metrics["onehop_alarm_raised_timestamp_seconds"]
    assert times == list(zip(labels, (5, 6, 6), strict=True))
    assert metrics["onehop_quarantined_total"] == [({"node": "a"}, 40), ({"node": "b"}, 0)]


def test_nothing_is_claimed_of_a_lost_nodes_feed_and_its_alarms_stand():
    job = make_job(2, 1, network={"nodes": ["a", "b"]})
    registry = Registry(job, build_topology(job))
    live = progress(feed_state="live", row_age=0.1, alarms=(alarm(5.0),))
    registry.on_message(report("a", live), 10)
    registry.on_message(report("b", live), 600)
    a, b = (result := registry.result(600)).nodes.values()
    assert (a.status, a.feed_state, a.row_age, a.report_age) == ("lost", None, None, 590)
    assert (b.status, b.feed_state, b.row_age, b.report_age) == ("running", "live", 0.1, None)
    metrics = scrape(result)
    for name in ("onehop_feed_state", "onehop_row_age_seconds"):
        assert {labels["node"] for labels, _ in metrics[name]} == {"b"}
    assert [labels["node"] for labels, _ in metrics["onehop_alarm"]] == ["a", "b"]


def kinds_in(rule):
    matchers = re.findall(r'kind=~?"(.*?)"', rule["expr"])
    return {kind for each in matchers for kind in each.split("|")}


@pytest.mark.parametrize("rule", GROUP["rules"], ids=lambda rule: rule["alert"])
def test_an_example_rule_uses_only_metrics_and_labels_that_exist(rule):
    metrics = scrape(result_of(a=progress(alarms=(alarm(5.0),))))
    # Prometheus adds this metric, and these labels to every other.
    metrics["up"], added = [({}, 1)], {"job", "instance"}
    names = re.findall(r"\bonehop_\w+|\bup\b", rule["expr"])
    assert names
    assert set(names) <= set(metrics)
    labels = [added | set(metrics[name][0][0]) for name in names]
    grouped = re.findall(r"\b(?:on|by) \((.*?)\)", rule["expr"])
    assert set(re.findall(r"\w+", " ".join(grouped))) <= set.intersection(*labels)
    used = re.findall(r'(\w+)=~?"', rule["expr"])
    used += re.findall(r"\$labels\.(\w+)", rule["annotations"]["summary"])
    assert set(used) <= labels[0]


def test_the_example_rules_cover_every_kind_of_alarm_and_no_other():
    assert set().union(*map(kinds_in, GROUP["rules"])) == set(get_args(AlarmKind))
