"""The checks that every learner gets from its spec. `test_contract.py` has that of its oracle."""

import dataclasses
import json

import msgspec
import pytest
from msgspec.structs import replace

from node_service.learners.jobs import learner_settings
from node_service.learners.registry import LEARNERS, spec_of
from node_service.learners.spec import Sends
from node_service.privacy.policy import Policy
from node_service.service.loading import load
from onehop.jobs.plan import plan_from_file
from onehop.results.files import load_result, save_result
from onehop.results.prediction import prediction_table
from onehop.runtime.simulator import Simulator, simulate
from protocol.errors import InputError
from tests.oracles.contracts import CONTRACTS, Squares
from tests.support.cli import write_job

KINDS = [*LEARNERS, Squares.kind]


def kinds(condition):
    return [kind for kind in KINDS if condition(spec_of(kind))]


def planned(folder, kind, **data):
    sections, check = CONTRACTS[kind](folder)
    sections["data"] = sections.get("data", {}) | data
    if "rate" in data:
        sections["run"] = {"mode": "arrival"}
    return plan_from_file(write_job(folder, **sections)), check


def predictions(result, folder):
    has_predictor = spec_of(result.learner).predictor
    return prediction_table(result, folder / "a.csv")[0] if has_predictor else []


class Restarting(Simulator):
    """A stream that restarts goes on from its state, which has been through JSON."""

    def __init__(self, plan):
        super().__init__(plan.job, plan.topology)
        self._loaded = {}
        for site in plan.sites:
            self.restart(site)

    def restart(self, site):
        loaded = load(self.job, site)
        earlier = self._loaded.get(site.name)
        if earlier and earlier.row_buffer:
            loaded.learner.restore(json.loads(json.dumps(earlier.learner.state())))
            loaded.feed.resume_at(earlier.row_buffer.position)
            loaded.row_buffer.position = earlier.row_buffer.position
        self._loaded[site.name] = loaded
        self.start(site.name, loaded.learner, loaded.row_buffer, rest_of(loaded.feed))


def rest_of(feed):
    if feed and feed.has_more:
        yield feed.take()
    yield from feed or ()


@pytest.mark.parametrize("kind", KINDS)
def test_the_answer_outlives_restarts_and_being_saved(tmp_path, kind):
    plan, check = planned(tmp_path, kind)
    network = Restarting(plan)
    for site in plan.sites[:2]:
        network.run_for(0.004)
        assert network.result().status != "converged"
        network.restart(site)
    result = network.finish()
    assert result.status == "converged"
    saved = load_result(save_result(result, tmp_path / "out"))
    assert saved == msgspec.json.decode(msgspec.json.encode(result), type=type(result))
    check(msgspec.to_builtins(saved), predictions(saved, tmp_path))


@pytest.mark.parametrize("kind", KINDS)
def test_each_bad_setting_is_refused_by_its_key(tmp_path, kind):
    sound = planned(tmp_path, kind)[0].job
    for key in (*spec_of(kind).settings.__struct_fields__, "no_such_key"):
        job = replace(sound, learner=sound.learner | {key: {"no": [{"such": "value"}]}})
        with pytest.raises(InputError, match=f"learner.{key}"):
            learner_settings(job)


@pytest.mark.parametrize("kind", kinds(lambda spec: spec.sends is not Sends.ROWS))
def test_a_node_whose_sums_give_its_rows_away_is_told(tmp_path, kind):
    is_feed = spec_of(kind).input.is_feed
    plan, _ = planned(tmp_path, kind, **({"rate": 1} if is_feed else {}))
    for site in plan.sites if is_feed else plan.sites[:1]:
        lines = site.source.path.read_text().splitlines(keepends=True)
        site.source.path.write_text("".join(lines[: 8 if is_feed else 3]))
    (notice,) = [each for each in simulate(plan).notices if each.key == "exposure"]
    assert "a" in notice.nodes
    assert "its neighbours can work them out" in notice.text
    assert ("use masking" in notice.text) == spec_of(kind).is_maskable


@pytest.mark.parametrize("kind", KINDS)
def test_a_policy_takes_on_trust_only_the_learners_that_send_sums(tmp_path, kind):
    plan, _ = planned(tmp_path, kind)
    refusal = load(plan.job, dataclasses.replace(plan.sites[0], policy=Policy())).learner.refusal
    is_trusted = spec_of(kind).sends in (Sends.MEANS, Sends.SUMS)
    assert ("only if it is listed" in refusal) != is_trusted


def test_the_learners_that_send_single_rows_are_those_that_the_manual_names():
    assert kinds(lambda spec: spec.sends is Sends.ROWS) == [
        *("anomalies", "cartography", "decode", "demodulate", "kalman", "kriged-kalman"),
        *("lmmse", "particle", "power-grid"),
    ]


@pytest.mark.parametrize("kind", kinds(lambda spec: spec.is_maskable))
def test_masking_gives_the_same_answer(tmp_path, kind):
    sections, check = CONTRACTS[kind](tmp_path)
    result = simulate(plan_from_file(write_job(tmp_path, privacy={"masked": True}, **sections)))
    assert result.status == "converged"
    check(msgspec.to_builtins(result), predictions(result, tmp_path))
