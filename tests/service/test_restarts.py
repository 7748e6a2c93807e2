"""Real daemons that are killed and started again while they work."""

import pytest

from tests.oracles.contracts import CONTRACTS
from tests.support.churn import flapping_ring
from tests.support.cli import onehop, refusal, run_json, write_job, write_parts
from tests.support.simulation import distance, pooled_fit, regression

PARTS = regression([30] * 4)


@pytest.mark.parametrize("flags", [[], ["--simulate"]], ids=["daemons", "simulated"])
def test_a_job_with_restarts_reaches_the_pooled_fit_and_counts_them(tmp_path, flags):
    write_parts(tmp_path, PARTS)
    # The job needs over 3 s. This seed restarts nodes from 1.6 s to 5.7 s, and then not for 17 s.
    job = write_job(tmp_path, faults={"delay": 0.05, "restart_every": 1.5}, run={"seed": 1})
    result = run_json(job, *flags)
    assert sum(node["restarts"] for node in result["nodes"].values()) > 0
    for node in result["nodes"].values():
        assert distance(node["estimate"], pooled_fit(PARTS)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["anomalies", "kmeans", "rls", "kalman"])
def test_other_kinds_of_learner_end_right_after_restarts(tmp_path, kind):
    sections, _ = CONTRACTS[kind](tmp_path)
    if kind == "kmeans":
        sections["learner"] = sections["learner"] | {"algorithm": "admm"}
    job = write_job(tmp_path, faults={"delay": 0.02, "restart_every": 3}, **sections)
    result = run_json(job)
    calm = run_json(job, "--simulate", "--set=faults.restart_every=86400")
    assert result["estimate"][:2] == pytest.approx(calm["estimate"][:2], rel=0.05)


@pytest.mark.slow
def test_a_ring_keeps_learning_beside_a_daemon_that_flaps(spawn, tmp_path):
    steps, error = flapping_ring(spawn, tmp_path, 60, "d")
    assert min(steps.values()) > 50
    assert error < 1e-3


def test_a_service_refuses_to_be_asked_for_restarts(tmp_path):
    write_parts(tmp_path, PARTS)
    job = write_job(tmp_path, faults={"restart_every": 1})
    done = onehop("coordinator", job, "--bind", "tcp://127.0.0.1:0")
    assert "faults.restart_every works only under `onehop run`" in refusal(done)


@pytest.mark.parametrize("flags", [[], ["--simulate"]], ids=["daemons", "simulated"])
def test_the_debug_log_gives_each_change_with_its_cause(tmp_path, flags):
    write_parts(tmp_path, PARTS)
    done = onehop("run", write_job(tmp_path), "--debug", *flags)
    assert "b: parent = a, because it offers depth 1 under a" in done.stderr
    assert "b: verdict = converged, because the root verified it" in done.stderr
