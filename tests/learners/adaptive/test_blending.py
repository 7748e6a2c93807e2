"""Several memories, each node's own blend, and the error that it would have alone."""

import numpy as np
import padasip
import pytest
import statsmodels.api as sm

from protocol.events import Estimate, Sample
from tests.support.cli import events_in, onehop, refusal, run_json, write_job, write_parts
from tests.support.simulation import stacked, with_ones, worst_distance
from tests.support.streams import (
    AUTO,
    AUTO_LMS,
    LOCKSTEP,
    Streams,
    finished,
    pooled_rls_predictions,
    sensors,
    weighted_fit,
)

RLS = {"kind": "rls"}


def exact_mse(feeds, after):
    """Of a central fit to those nodes' earlier rows."""
    errors = pooled_rls_predictions(feeds, 0.999) - np.column_stack([y for _, y in feeds])
    return np.mean(errors[after:] ** 2)


@pytest.mark.parametrize("run", [LOCKSTEP, {}], ids=["lockstep", "arrival"])
@pytest.mark.slow
def test_on_one_steady_model_auto_is_as_good_as_the_pooled_fit(run):
    feeds = sensors(4, 1_000)
    network = finished(feeds, AUTO, run=run)
    assert network.mse(300).mean() < 1.05 * exact_mse(feeds, 300)
    assert (network.final.status, network.final.details["forgetting"]) == ("converged", 0.999)
    assert worst_distance(network.final, weighted_fit(feeds, 0.999)) < 1e-6


@pytest.mark.slow
def test_on_sensors_that_share_nothing_auto_is_as_good_as_learning_alone():
    feeds = sensors(4, 1_000, apart=1.0)
    network = finished(feeds, AUTO, run=LOCKSTEP)
    assert (network.mse(300) < 1.05 * np.array([exact_mse([x], 300) for x in feeds])).all()
    for node, feed in zip(network.final.nodes.values(), feeds, strict=True):
        assert node.details["own_share"] > 0.95
        blend = with_ones(feed[0]) @ list(node.details["blend"].values())
        assert np.std(blend - with_ones(feed[0]) @ weighted_fit([feed], 0.999)) < 0.25
    assert network.final.warnings == []


@pytest.mark.parametrize("learner", [AUTO, AUTO_LMS], ids=["rls", "lms"])
@pytest.mark.slow
def test_in_a_world_that_changes_the_network_beats_learning_alone(learner):
    feeds = sensors(5, 800, width=8, drift=0.05)
    together = finished(feeds, learner, run=LOCKSTEP).mse(300).mean()
    assert together < 0.9 * np.mean([finished([x], learner).mse(300) for x in feeds])


@pytest.mark.parametrize(
    ("kind", "key", "values"),
    [("rls", "forgetting", (0.999, 0.98, 0.9)), ("lms", "step_size", (0.02, 0.1, 0.5))],
)
@pytest.mark.parametrize("drift", [0, 0.05])
@pytest.mark.slow
def test_auto_is_about_as_good_as_the_best_fixed_memory(kind, key, values, drift):
    feeds = sensors(2, 900, drift=drift)
    learner = {"kind": kind} | ({"normalised": True} if kind == "lms" else {})
    errors = [finished(feeds, learner | {key: x}).mse(400).mean() for x in ("auto", *values)]
    assert errors[0] < 1.1 * min(errors[1:])


def test_the_estimate_is_the_pooled_fit_at_the_memory_that_was_chosen(tmp_path):
    feeds = sensors(3, 500, drift=0.1)
    write_parts(tmp_path, feeds)
    job = write_job(tmp_path, learner=AUTO, faults={"loss": 0.2})
    result = run_json(job, "--output", tmp_path / "out/{node}")
    forgetting = result["details"]["forgetting"]
    features, target = stacked(feeds)
    weights = np.tile(forgetting ** np.arange(500)[::-1], 3)
    assert (result["status"], forgetting < 0.999) == ("converged", True)
    expected = sm.WLS(target, with_ones(features), weights).fit().params
    assert result["estimate"] == pytest.approx(expected, rel=1e-5)
    last = events_in(tmp_path / "out/a", "estimate")[-1]
    assert last["blend"] == result["nodes"]["a"]["details"]["blend"]
    assert last["mse_alone"] == result["nodes"]["a"]["mse_alone"] > 0


def test_a_prediction_is_that_of_the_blend_that_was_shown_before_it():
    feeds = sensors(2, 200, apart=0.2, drift=0.02)
    network = Streams(feeds, 4, learner=AUTO, run=LOCKSTEP)
    network.finish()
    shown = {x.row: x.blend for x in network.events if type(x) is Estimate and x.node == "n01"}
    samples = [x for x in network.events if type(x) is Sample and x.node == "n01"][50:]
    expected = [
        with_ones(feeds[1][0])[x.row - 1] @ list(shown[x.row - 1].values()) for x in samples
    ]
    is_alike = np.isclose([x.prediction for x in samples], expected, rtol=1e-6)
    assert is_alike.mean() > 0.95  # a new choice of memory may come between the two


@pytest.mark.parametrize("learner", [RLS, {"kind": "lms"}, AUTO], ids=["rls", "lms", "auto"])
@pytest.mark.slow
def test_mse_alone_is_the_error_of_a_node_that_is_alone(learner):
    feeds = sensors(3, 1_000, apart=0.5, drift=0.01)
    together = finished(feeds, learner, run=LOCKSTEP).final.nodes["n01"]
    alone = finished(feeds[1:2], learner, run=LOCKSTEP).final.nodes["n00"]
    assert together.mse_alone == pytest.approx(alone.mse, rel=0.05)


def test_a_young_models_errors_are_soon_out_of_the_reported_ones():
    ((features, target),) = sensors(1, 120)
    target[3] += 30
    network = finished([(features, target)], RLS | {"forgetting": 0.9, "guard": False})
    assert network.final.nodes["n00"].mse == pytest.approx(network.mse(62)[0], rel=0.2)
    assert network.mse(3)[0] > 10 * network.mse(62)[0]


@pytest.mark.parametrize(("kind", "key"), [("rls", "forgetting"), ("lms", "step_size")])
def test_a_node_that_the_network_makes_worse_is_told_what_to_set(kind, key):
    feeds = sensors(3, 600)
    assert finished(feeds, {"kind": kind}).final.warnings == []
    feeds[2] = (feeds[2][0], feeds[2][1] + 2)
    (warning,) = finished(feeds, {"kind": kind}).final.warnings
    assert "'n02'" in warning
    assert f'learner.sharing = "auto" and learner.{key} = "auto"' in warning


@pytest.mark.parametrize("learner", [RLS, AUTO], ids=["rls", "auto"])
def test_rows_with_no_noise_draw_no_warning(learner):
    feeds = [(x, x @ [1, 2, 3, 4e-3] + 5) for x, _ in sensors(3, 300)]
    network = finished(feeds, learner)
    assert (network.final.warnings, network.final.details.get("forgetting", 0.999)) == ([], 0.999)


@pytest.mark.parametrize("forgetting", [0.9, 0.99, 1.0])
def test_in_arrival_each_row_of_a_replay_is_predicted_from_all_those_before(forgetting):
    ((features, target),) = feeds = sensors(1, 1_500, drift=0.05)
    network = finished(feeds, RLS | {"forgetting": forgetting})
    scaled = with_ones((features - 100) / features.std(axis=0))
    expected = padasip.filters.FilterRLS(5, mu=forgetting, eps=1e-8, w="zeros").run(target, scaled)
    assert network.final.nodes["n00"].rounds < 150
    predictions = [each.prediction for each in network.samples("n00")]
    np.testing.assert_allclose(predictions[200:], expected[0][200:], atol=1e-3)


def test_in_arrival_a_networks_replay_predicts_as_well_as_in_lockstep():
    feeds = sensors(3, 1_500, drift=0.02)
    arrival, lockstep = (finished(feeds, RLS, run=x).mse(300).mean() for x in ({}, LOCKSTEP))
    assert arrival < 1.02 * lockstep


def test_sites_that_differ_by_next_to_nothing_draw_no_warning():
    feeds = [(x, x @ [1, 2, 3, 4e-3] + 0.01 * at) for at, (x, _) in enumerate(sensors(3, 400))]
    result = finished(feeds, RLS).final
    assert result.nodes["n00"].mse > 100 * result.nodes["n00"].mse_alone
    assert result.warnings == []


def test_a_slope_that_one_tiny_value_left_wild_is_soon_mended_once_its_column_grows():
    feeds = []
    for features, target in sensors(8, 900, width=2):
        rare = np.where(np.arange(900) < 500, 0.0, np.cos(target * 99))
        rare[100] = 1e-6
        feeds.append((np.column_stack([features, rare]), target))
    network = finished(feeds, RLS | {"guard": False}, run=LOCKSTEP, network={"topology": "ring"})
    assert network.mse(580).mean() < 0.3


def test_a_column_that_has_only_been_zero_has_no_slope():
    feeds = [(np.insert(x, 2, 0.0, axis=1), y) for x, y in sensors(2, 200, width=8)]
    network = Streams(feeds, 9, learner=RLS)
    network.finish()
    assert np.abs(network.estimates()[:, 2]).max() < 1e-6


@pytest.mark.parametrize(
    ("learner", "words"),
    [
        (RLS | {"forgetting": "fast"}, "give a number, or 'auto'"),
        (RLS | {"sharing": "none"}, "learner.sharing"),
        (AUTO_LMS | {"normalised": False}, "leave out learner.normalised"),
        (AUTO | {"half_life": 5}, "not both"),
    ],
)
def test_settings_that_clash(tmp_path, learner, words):
    write_parts(tmp_path, sensors(2, 10))
    assert words in refusal(onehop("run", write_job(tmp_path, learner=learner), "--simulate"))


@pytest.mark.parametrize(("kind", "key"), [("rls", "forgetting"), ("lms", "step_size")])
def test_init_sets_both(tmp_path, kind, key):
    files = write_parts(tmp_path, sensors(2, 10))
    flags = (*files, "--target", "y", "--learner", kind, "--out", "-")
    assert f'{key} = "auto"\nsharing = "auto"\n' in onehop("init", *flags).stdout
    given = onehop("init", *flags, "--set", f"learner.{key}=0.5").stdout
    assert f'{key} = 0.5\nsharing = "auto"\n' in given
