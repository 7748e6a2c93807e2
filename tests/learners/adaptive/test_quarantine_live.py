"""The quarantine on feeds that stay open: uneven paces, outages, restarts and policies."""

import json

import msgspec
import numpy as np
import pytest

from node_service.learners.adaptive.poll import Poll, Report
from node_service.privacy.policy import Policy
from node_service.solve.row_buffer import RowBuffer
from protocol.errors import BadMessageError
from protocol.peer import Payload
from tests.support import sensor_faults
from tests.support.quarantine import RLS, accounted, spoilt, told
from tests.support.simulation import new_learner
from tests.support.streams import (
    AUTO_LMS,
    STALL,
    Streams,
    sensors,
    ticks,
)


class Live(Streams):
    """Its feeds stay open, and each node has as many rows as it is given."""

    def __init__(self, feeds, learner=RLS, policy=None, **sections):
        self._feeds, self._policy = dict(enumerate(feeds)), policy
        self._queues = [[] for _ in feeds]
        self._given = [0] * len(feeds)
        self.learners = {}
        output = {"estimate_interval": 1e6}
        super().__init__(range(len(feeds)), 2, learner=learner, output=output, **sections)

    def _start_on(self, name, number, state=None):
        self.learners[name] = learner = new_learner(self.job, policy=self._policy)
        if state:
            learner.restore(json.loads(msgspec.json.encode(state)))
        queue = self._queues[number]
        feed = iter(lambda: queue.pop(0) if queue else STALL, None)
        self.start(name, learner, RowBuffer(learner, replay=False), feed, self._listener)

    def give(self, rounds, each=1):
        for _ in range(rounds):
            for at, count in enumerate(np.broadcast_to(each, len(self._feeds))):
                rows = slice(self._given[at], self._given[at] + count)
                self._queues[at].append(ticks(*(column[rows] for column in self._feeds[at])))
                self._given[at] += count
                self.wake(f"n0{at}", self.now)
            self.run_for(0.03)
        return self.result().nodes


def test_on_live_feeds_it_is_alarmed_soon_and_the_operator_ends_it():
    network = Live(spoilt(nodes=4, rows=700), faults={"loss": 0.2})
    network.give(19, each=10)
    nodes = network.give(40)
    assert [(each.kind, each.since_row) for each in nodes["n03"].alarms] == [("quarantine", 201)]
    assert [each.rejoin() for each in network.learners.values()] == [False, False, False, True]
    nodes = network.give(40, each=10)
    assert told(network) == [("n03", "quarantine", "raised"), ("n03", "quarantine", "cleared")]
    assert (nodes["n03"].rows, nodes["n03"].quarantined) == (600, 30)


def test_live_nodes_with_backlogs_are_compared_by_their_rows():
    feeds = sensors(3, 700, width=2)
    for _, target in feeds:
        target[400:] += 5
    network = Live(feeds)
    for name in ("n00", "n01"):
        network.learners[name].rows_at_once = lambda is_replay: 1
    network.give(1, each=700)
    network.run_for(5)
    assert {kind for _, kind, _ in told(network)} == {"network_change"}
    assert [each.rows for each in network.result().nodes.values()] == [700] * 3


def test_a_fast_node_waits_for_the_slow_ones_word():
    feeds = sensors(3, 900, width=2)
    for (_, target), first in zip(feeds, [150, 150, 750], strict=True):
        target[first:] += 5
    network = Live(feeds)
    network.give(29, each=[5, 5, 25])
    for _ in range(30):
        network.give(4, each=[0, 0, 1])
        network.give(1)
    assert {kind for _, kind, _ in told(network)} == {"network_change"}


def test_a_slow_node_knows_a_change_that_the_fast_ones_are_long_past():
    feeds = sensors(3, 6_400, width=2)
    for (_, target), first in zip(feeds, [6_000, 6_000, 150], strict=True):
        target[first:] += 5
    network = Live(feeds)
    network.give(30, each=[200, 200, 5])
    for _ in range(10):
        network.give(3, each=[10, 10, 0])
        network.give(1, each=[10, 10, 1])
    assert [each for each in told(network) if each[0] == "n02"] == [
        ("n02", "network_change", "raised")
    ]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [547, 578])
def test_a_change_that_goes_on_sets_no_sensitive_node_apart(seed):
    assert not sensor_faults.set_apart(sensor_faults.raised(sensor_faults.sound(seed)))


def test_a_burst_is_not_learnt_while_the_others_are_too_slow_to_say():
    network = Live(spoilt(rows=700, bad=slice(400, 420)))
    network.give(15, each=[10, 10, 20])
    nodes = network.give(35, each=[0, 0, 10])
    assert told(network)[0] == ("n02", "quarantine", "raised")
    assert nodes["n02"].rows <= 400


def test_a_fault_that_begins_in_an_outage_is_judged_when_the_others_return():
    network = Live(spoilt(nodes=4, rows=400), network={"peer_timeout": 0.5})
    network.give(19, each=10)
    network.severed = {pair for x in ("n00", "n01", "n02") for pair in [(x, "n03"), ("n03", x)]}
    network.run_for(2)
    nodes = network.give(40)
    assert "unplaced_fault" in [each.kind for each in nodes["n03"].alarms]
    network.severed = set()
    network.run_for(2)
    nodes = network.give(40)
    assert ([x.kind for x in nodes["n03"].alarms], nodes["n03"].rows) == (["quarantine"], 200)
    assert not any("cannot be placed" in each for each in network.result().warnings)


def test_an_outage_just_after_the_verdict_does_not_end_the_quarantine():
    network = Live(spoilt(rows=400), network={"peer_timeout": 0.5})
    network.give(19, each=10)
    network.give(35)
    network.severed = {pair for x in ("n00", "n01") for pair in [(x, "n02"), ("n02", x)]}
    network.run_for(2)
    assert "quarantine" in [each.kind for each in network.give(5)["n02"].alarms]


@pytest.mark.parametrize("stop", [203, 260], ids=["in doubt", "apart"])
@pytest.mark.parametrize("learner", [RLS, AUTO_LMS], ids=str)
def test_it_outlasts_a_restart(learner, stop):
    network = Live(spoilt(rows=500, bad=slice(200, 350)), learner)
    network.give(19, each=10)
    network.give(stop - 190)
    network.run_for(0.5)
    network._start_on("n02", 2, network.learners["n02"].state())
    nodes = network.give(340 - stop)
    assert [each.kind for each in nodes["n02"].alarms] == ["quarantine"]
    assert (195 < nodes["n02"].rows <= 200, accounted(nodes["n02"])) == (True, 340)
    assert network.give(16, each=10)["n02"].alarms == ()


def test_a_restart_between_the_break_and_the_verdict_of_a_far_column_goes_on():
    feeds = [(x, y + 500 * x[:, 0]) for x, y in sensors(3, 300, width=2)]
    feeds[2][0][200:, 0] += 1
    network = Live(feeds)
    network.give(20, each=10)
    network.give(7)
    network._start_on("n02", 2, network.learners["n02"].state())
    network.run_for(0.5)
    assert [(x.kind, x.column) for x in network.give(40)["n02"].alarms] == [("quarantine", "x0")]


def test_under_a_policy_rows_go_back_in_whole_lots_and_reports_are_as_rare():
    network = Live(spoilt(rows=400, bad=slice(205, None), size=1.8), policy=Policy())
    network.give(19, each=10)
    reports, released = set(), set()
    for _ in range(100):
        nodes = network.give(1)
        released.add(nodes["n02"].rows)
        reports.add(network.learners["n02"]._own_report().row)
    assert [each.kind for each in nodes["n02"].alarms] == ["quarantine"]
    assert (nodes["n02"].rows < max(released), accounted(nodes["n02"])) == (True, 290)
    assert min(np.diff(sorted(each)).min() for each in (reports, released)) >= 10


def test_rows_that_are_held_or_learnt_again_have_faded_with_the_time():
    feeds = spoilt(rows=300, size=1.8)
    weights = []
    for is_off in (False, True):
        network = Live(feeds, RLS | {"half_life": 2.0, "quarantine": not is_off})
        network.give(28, each=10)
        if not is_off:
            assert network.learners["n02"].conditions()
            feeds[2][1][network.learners["n02"].counts.rows :] = np.nan
        weights.append(network.learners["n02"]._stores[0].qr.weight)
    assert weights[0] == pytest.approx(weights[1], rel=0.03)


def test_a_sound_network_sends_no_report():
    network = Streams(sensors(3, 400, width=2), 2, learner=RLS)
    sent = []
    for node in network.nodes.values():
        node.on_send = lambda _, update: sent.append(update.payload)
    network.finish()
    assert set(sent) == {None}


def test_a_question_dies_out_and_a_malformed_report_is_refused():
    polls = [Poll(), Poll()]
    for poll, name in zip(polls, "ab", strict=True):
        poll.relink(name, [])
    payload = polls[0].message(Report("a", 1, "live"), is_asking=True)
    for at in range(1, 16):
        poll = polls[at % 2]
        poll.on_message("other", payload)
        assert poll.is_asked
        payload = poll.message(Report(poll.name, 1, "live"), is_asking=False)
    polls[0].on_message("other", payload)
    assert not polls[0].is_asked
    with pytest.raises(BadMessageError):
        polls[0].on_message("b", Payload(payload.kind, payload.data[:-1]))
