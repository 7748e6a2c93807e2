"""The methods that are there for comparison, and links with fewer bits."""

import json

import numpy as np
import pytest

from protocol.quantization import Quantized, dequantize
from tests.support.cli import onehop, refusal, run_json, write_job, write_parts
from tests.support.simulation import (
    distance,
    network,
    pooled_fit,
    regression,
    with_ones,
    worst_distance,
)
from tests.support.streams import Streams

PARTS = regression([30, 12, 40, 20, 25])
MIXING = (np.eye(5) + np.roll(np.eye(5), 1, 0) + np.roll(np.eye(5), -1, 0)) / 3


def after(steps, **run):
    run |= {"mode": "lockstep", "tolerance": 0, "max_steps": steps}
    result = network(PARTS, run=run, network={"topology": "ring"}).finish()
    return np.array([node.estimate for node in result.nodes.values()])


def gradients(points):
    designs = [(with_ones(features), target) for features, target in PARTS]
    return np.array([h.T @ (h @ point - y) for (h, y), point in zip(designs, points, strict=True)])


def test_gradient_descent_and_extra_are_as_published(tmp_path):
    descent = before = np.zeros((5, 4))
    extra = -1e-3 * gradients(before)
    for _ in range(12):
        descent = MIXING @ descent - 1e-3 * gradients(descent)
    for _ in range(11):
        mixed = extra + MIXING @ extra - (before + MIXING @ before) / 2
        before, extra = extra, mixed - 1e-3 * (gradients(extra) - gradients(before))
    write_parts(tmp_path, PARTS)
    run = {"method": "gradient-descent", "step_size": 1e-3, "mode": "lockstep", "max_steps": 12}
    nodes = run_json(write_job(tmp_path, run=run, network={"topology": "ring"}), expect=3)["nodes"]
    np.testing.assert_allclose([node["estimate"] for node in nodes.values()], descent)
    np.testing.assert_allclose(after(12, method="extra", step_size=1e-3), extra)


def on_a_ring(folder, steps, **run):
    write_parts(folder, PARTS)
    run |= {"mode": "lockstep", "max_steps": steps}
    nodes = run_json(write_job(folder, run=run, network={"topology": "ring"}), expect=3)["nodes"]
    return np.array([node["estimate"] for node in nodes.values()])


def test_dual_averaging_in_daemons_is_as_published(tmp_path):
    sums = points = np.zeros((5, 4))
    for step in range(1, 13):
        sums = MIXING @ sums + gradients(points)
        points = -2e-3 / np.sqrt(step) * sums
    found = on_a_ring(tmp_path, 12, method="dual-averaging", step_size=2e-3)
    np.testing.assert_allclose(found, points)


def test_the_incremental_gradient_method_in_daemons_nears_the_pooled_fit(tmp_path):
    early, late = (
        on_a_ring(tmp_path, steps, method="incremental-gradient", step_size=0.03)
        for steps in (30, 1_500)
    )
    errors = [max(distance(each, pooled_fit(PARTS)) for each in found) for found in (early, late)]
    assert errors[1] < min(0.02, errors[0] / 3)


def test_the_printed_recursion_is_the_link_form_until_a_message_is_lost():
    as_links = after(15, metric="scalar", relaxation=0.5, penalty=3)
    np.testing.assert_allclose(after(15, method="printed", penalty=3), as_links)
    lossy = network(
        PARTS, run={"method": "printed", "max_steps": 300}, faults={"loss": 0.3}
    ).finish()
    assert lossy.status == "unconverged"
    assert worst_distance(lossy, pooled_fit(PARTS)) > 1e-4


@pytest.mark.parametrize("method", ["extra", "linearised-admm", "averaging", "printed"])
def test_the_exact_ones_reach_the_pooled_fit_in_daemons(tmp_path, method):
    write_parts(tmp_path, PARTS[:3])
    result = run_json(write_job(tmp_path, run={"method": method, "mode": "lockstep"}))
    assert distance(result["estimate"], pooled_fit(PARTS[:3])) < 1e-6


def test_nodes_alone_keep_their_own_fits_and_do_not_claim_the_pooled_one(tmp_path):
    write_parts(tmp_path, PARTS[:3])
    result = run_json(write_job(tmp_path, run={"method": "alone"}), expect=3)
    assert result["status"] == "unconverged"
    for node, part in zip(result["nodes"].values(), PARTS[:3], strict=True):
        assert distance(node["estimate"], pooled_fit([part])) < 1e-9


@pytest.mark.parametrize(
    ("method", "learner"),
    [
        ("diffusion", {"kind": "lms", "step_size": 0.05}),
        ("printed", {"kind": "lms", "step_size": 0.05}),
        ("printed", {"kind": "rls", "forgetting": 1}),
    ],
)
def test_the_stream_baselines_come_near_the_pooled_fit_in_daemons(tmp_path, method, learner):
    random = np.random.default_rng(0)
    columns = random.normal(size=(3, 200, 2))
    parts = [(x, x.sum(axis=1) + 0.1 * random.normal(size=200)) for x in columns]
    write_parts(tmp_path, parts)
    run = {"method": method, "mode": "lockstep", "penalty": 0.5, "max_steps": 190}
    job = write_job(tmp_path, learner=learner, run=run)
    nodes = json.loads(onehop("run", job, "--json").stdout)["nodes"].values()
    assert max(distance(node["estimate"], pooled_fit(parts)) for node in nodes) < 0.05


def test_a_step_that_diverges_and_a_method_that_does_not_suit_are_named(tmp_path):
    result = network(PARTS, run={"method": "extra", "step_size": 10}).finish()
    assert (result.status, "run.step_size" in result.reason) == ("failed", True)
    write_parts(tmp_path, PARTS)
    job = write_job(tmp_path, run={"method": "diffusion"})
    assert "does not suit 'least-squares'" in refusal(onehop("run", job))


@pytest.mark.slow
def test_under_link_noise_the_printed_lms_drifts_far_from_the_link_form():
    random = np.random.default_rng(0)
    feeds = [
        (x, x.sum(axis=1) + 0.1 * random.normal(size=900)) for x in random.normal(size=(3, 900, 2))
    ]
    errors = {}
    for method in ("admm", "diffusion", "printed"):
        sections = {"learner": {"kind": "lms", "step_size": 0.05}, "faults": {"noise": 1e-2}}
        streams = Streams(feeds, 2, run={"method": method, "mode": "lockstep"}, **sections)
        streams.finish()
        errors[method] = ((streams.estimates(500, 890) - [1, 1, 0]) ** 2).mean()
    assert 10 * errors["admm"] < errors["printed"]
    assert errors["diffusion"] < 0.02


def test_the_printed_rls_overflows_by_name():
    run = {"method": "printed", "mode": "lockstep", "penalty": 100}
    result = Streams(
        regression([400] * 3), 3, learner={"kind": "rls", "forgetting": 0.9}, run=run
    ).finish()
    assert (result.status, "printed diverges" in result.reason) == ("failed", True)


@pytest.mark.parametrize(
    ("precision", "bits"), [(2, 2), (7, 7), (16, 16), (32, 32), ("float32", 24)]
)
def test_a_coarse_vector_is_as_near_as_its_bits_allow(precision, bits):
    values = 1e200 * np.append(np.random.default_rng(0).normal(size=100), 0)
    back = dequantize(packed := Quantized(values, precision).packed())
    assert np.abs(back - values).max() <= np.abs(values).max() / (2**bits - 2) * 1.001
    assert back[-1] == 0
    with pytest.raises(ValueError, match="not a coarse"):
        dequantize(packed[:-1])


@pytest.mark.slow
def test_fewer_bits_send_less_and_leave_a_floor_that_is_never_called_converged(tmp_path):
    write_parts(tmp_path, parts := regression([200] * 3, width=60))
    job = write_job(tmp_path, run={"mode": "lockstep", "metric": "diagonal", "max_steps": 400})
    runs = {
        bits: run_json(job, f"--set=run.quantize={bits}", "--set=run.tolerance=0", expect=3)
        for bits in (8, "float32")
    }
    errors = [distance(each["estimate"], pooled_fit(parts)) for each in runs.values()]
    assert errors[1] < 1e-3 < errors[0] < 1
    assert runs[8]["nodes"]["b"]["bytes_sent"] < 0.8 * runs["float32"]["nodes"]["b"]["bytes_sent"]
    result = network(PARTS, run={"quantize": 8}).finish()
    assert (result.status, "run.quantize" in result.reason) == ("unconverged", True)
