"""A stream's state outlives a restart, a file of history and the dropping of a feature."""

import json

import msgspec
import numpy as np
import pytest

from node_service.data.ticks import Note, Ticks
from node_service.privacy.policy import Policy, RefusalError
from node_service.service.outputs.rows import row_events
from tests.support.cli import events_in, onehop, refusal, status_when, write_job
from tests.support.live import LiveNode, lines
from tests.support.simulation import make_job, new_learner
from tests.support.streams import AUTO, AUTO_LMS, sensors, weighted_fit

LOGISTIC = {"kind": "logistic", "live": True, "sharing": "auto"}
AHEAD = {"lags": {"y": [1, 3], "x0": 1}, "horizon": [1, 4]}


class Lone:
    """A learner that is its own network, and whose model is the exact step after each block."""

    def __init__(self, learner, policy=None, state=None, model=None):
        self.learner = new_learner(make_job(1, 2, learner=learner), policy=policy)
        self.model = model
        if state:
            self.learner.restore(json.loads(msgspec.json.encode(state)))

    def agree(self):
        totals = self.learner.moments("full")
        if totals["features"].weight:
            fit = self.learner.local_fit(self.learner.agree_for_now(totals, "full"), 1)
            fit.begin(None)
            self.learner.on_settled(self.model)
            return fit.objective
        return None

    def take(self, ticks):
        for start in range(0, len(ticks), 5):
            objective = self.agree()
            self.learner.observe(ticks.part(start, start + 5), self.model)
            if objective:
                model = objective.offset if self.model is None else self.model
                point = objective.points_of(model[None])[0]
                self.model = objective.model(objective.prox(point, 1e-6, point))
        events = [each for block in self.learner.news for each in row_events(block, "a", 0)]
        self.learner.news.clear()
        return msgspec.to_builtins(events)


def two_devices(learner):
    ((features, target),) = sensors(1, 400, width=2, drift=0.05)
    target = (target > np.median(target)) * 1.0 if learner["kind"] == "logistic" else target
    target[::9] = np.nan
    notes = [Note(series="pq"[at % 2], time=10.0 * (at // 2 + at // 50)) for at in range(400)]
    return Ticks(np.column_stack([features, target]), np.zeros(400, bool), notes=notes)


@pytest.mark.parametrize("stop", [5, 20, 200])
@pytest.mark.parametrize(
    ("learner", "policy"),
    [
        ({"kind": "rls"}, None),
        (AUTO, None),
        (AUTO | AHEAD, None),
        (AUTO_LMS | AHEAD, None),
        (LOGISTIC, None),
        (AUTO | {"lags": 1, "horizon": 2}, Policy()),
    ],
    ids=["rls", "auto", "forecasts", "lms", "logistic", "policy"],
)
def test_a_restart_changes_no_line(learner, policy, stop):
    ticks = two_devices(learner)
    first = Lone(learner, policy)
    first.take(ticks.part(0, stop))
    second = Lone(learner, policy, first.learner.state(), first.model)
    expected, found = (each.take(ticks.part(stop, 400)) for each in (first, second))
    assert len(found) > 150
    for line, other in zip(found, expected, strict=True):
        assert line.keys() == other.keys()
        for key, value in other.items():
            is_number = isinstance(value, float)
            assert line[key] == (pytest.approx(value, 1e-5, 1e-6) if is_number else value), line
    errors = (np.array(each.learner.recent_errors(), float) for each in (first, second))
    np.testing.assert_allclose(*errors, rtol=1e-5)
    counts = [(x.learner.counts.rows, x.learner.counts.predicted) for x in (first, second)]
    assert counts[0] == counts[1]


def test_under_a_policy_nothing_that_leaves_the_node_moves_between_releases():
    lone = Lone(AUTO, Policy(min_new_rows=40))
    ticks = two_devices(AUTO)
    seen = {}
    for start in range(0, 400, 5):
        lone.take(ticks.part(start, start + 5))
        learner = lone.learner
        totals = learner.moments("full")
        assert not any(totals[f"memory {at}/features"].weight for at in (1, 2, 3))
        own = learner._present(np.ones(12)).own
        told = (learner.recent_errors(), totals["usual"].value, totals["widths"].value, own)
        assert seen.setdefault(learner.counts.rows, repr(told)) == repr(told)
        assert "blend" not in own
    assert len(set(seen.values())) > 5
    with pytest.raises(RefusalError, match="several horizons"):
        Lone(AUTO | AHEAD, Policy())


def as_json(features, target):
    rows = np.column_stack([features, target]).tolist()
    return "".join(json.dumps(dict(zip(("a", "b", "c", "y"), x, strict=True))) + "\n" for x in rows)


@pytest.mark.parametrize(
    ("learner", "before", "after"),
    [
        ({"kind": "rls"}, {"features": ["a", "b", "c"]}, {"features": ["c", "a"]}),
        (AUTO, {"formula": "y ~ a + b + c"}, {"formula": "y ~ c + a"}),
        (AUTO_LMS, {"features": ["a", "b", "c"]}, {"features": ["c", "a"]}),
    ],
    ids=["rls", "formula", "lms"],
)
def test_dropping_a_feature_keeps_what_was_learnt_of_the_others(
    spawn, tmp_path, learner, before, after
):
    ((features, _),) = sensors(1, 900, width=3)
    features[:, 1] += 100 * features[:, 0]
    target = features @ [50, 1, 1e-3] + 0.1 * np.sin(np.arange(900))
    (log := tmp_path / "log").write_text(as_json(features[:890], target[:890]))
    start = (spawn, tmp_path, f"follow:{log}", "--state", tmp_path / "state")
    unset = {"features": None, "target": None if "formula" in before else "y"}
    node = LiveNode(*start, learner=learner, data=unset | before)
    node.has_read(890)
    node.stop()
    log.write_text(as_json(features, target))
    node = LiveNode(*start, learner=learner, data=unset | after)
    node.has_read(900)
    expected = weighted_fit([(features[:, [2, 0]], target)], 0.999)
    if learner is AUTO_LMS:
        node.when(
            lambda node: node.estimate and node.estimate[1] == pytest.approx(expected[1], 0.3)
        )
    else:
        node.when(lambda node: node.estimate == pytest.approx(expected, rel=1e-4))
    assert "goes on from what it had learnt" in node.warns("changed")


def test_adding_a_feature_starts_afresh_and_turning_auto_on_does_not(spawn, tmp_path):
    (log := tmp_path / "log").write_text(as_json(*sensors(1, 200, width=3)[0]))
    start = (spawn, tmp_path, f"follow:{log}", "--state", tmp_path / "state")
    for learner, features, words in (
        ({"kind": "rls"}, ["a"], None),
        (AUTO, ["a"], "goes on from"),
        ({"kind": "rls"}, ["a"], "goes on from"),
        (AUTO, ["a", "b"], "starts afresh"),
    ):
        node = LiveNode(*start, learner=learner, data={"features": features})
        assert node.when(lambda node: node.rows == 200 and node.estimate)
        assert words is None or node.warns(words)
        node.stop()


def test_a_node_starts_from_its_history_once_and_goes_on_with_its_feed(spawn, tmp_path):
    series = (10 + np.sin(np.arange(5_010) / 3)).tolist()
    (history := tmp_path / "past.csv").write_text("y\n" + "".join(f"{y}\n" for y in series[:5_000]))
    (log := tmp_path / "log").write_text(
        "".join(f'a/b {{"y": {y}}}\n' for y in series[5_000:5_005])
    )
    flags = ("--history", history, "--state", tmp_path / "state", "--output", tmp_path / "out")
    job = {"learner": AUTO | {"lags": 2, "horizon": 3}, "data": {"features": None}}
    node = LiveNode(spawn, tmp_path, f"follow:{log}", *flags, **job)
    causes = node.has_read(5_001, skipped=4).skipped_by
    node.stop()
    history.unlink()
    with log.open("a") as file:
        file.write("".join(f'a/b {{"y": {y}}}\n' for y in series[5_005:]))
    node = LiveNode(spawn, tmp_path, f"follow:{log}", *flags, **job)
    assert node.has_read(5_006, skipped=4).skipped_by == causes
    node.stop()
    samples = events_in(tmp_path / "out", "sample")
    assert [each["row"] for each in samples] == list(range(5_001, 5_011))
    assert [each["prediction"] for each in samples] == pytest.approx(series[5_000:], abs=1e-3)


def test_a_history_is_checked_and_is_not_learnt_after_later_rows(spawn, tmp_path):
    (log := tmp_path / "log").write_text("x,y\n" + lines(0, 20))
    (history := tmp_path / "past.csv").write_text("x,y\n" + lines(0, 50))
    start = (spawn, tmp_path, f"follow:{log}", "--state", tmp_path / "state")
    node = LiveNode(*start)
    node.has_read(20)
    node.stop()
    node = LiveNode(*start, "--history", history)
    node.warns("does not read its file of history")
    node.has_read(20)
    history.write_text("z,y\n1,2\n")
    data = {"files": None, "features": ["x"], "feeds": {"a": f"follow:{log}"}}
    for more, words in (
        ({"history": {"a": "past.csv"}}, "past.csv has no column 'x'"),
        ({"history": {"a": "absent.csv"}}, "no such file"),
        ({"history": {"b": "past.csv"}}, "there is no node 'b'"),
        ({"history": {"a": "past.csv"}, "feeds": {"a": "log"}}, "needs a live feed"),
    ):
        job = write_job(tmp_path, learner={"kind": "rls"}, data=data | more)
        assert words in refusal(onehop("run", job))


def test_a_replay_with_no_target_goes_on_from_its_last_prediction(spawn, tmp_path):
    payloads = [{"x": n, "y": 2 * n + 1} for n in range(9)] + [{"x": n, "z": 0} for n in range(30)]
    flags = ("--state", tmp_path / "state", "--output", tmp_path / "out")
    for count in (20, 39):
        (log := tmp_path / "log").write_text(
            "".join(json.dumps(x) + "\n" for x in payloads[:count])
        )
        node = LiveNode(spawn, tmp_path, str(log), *flags)
        status_when(node.address, lambda result: result.status == "converged")
        node.stop()
    assert [x["row"] for x in events_in(tmp_path / "out", "prediction")] == list(range(10, 40))
