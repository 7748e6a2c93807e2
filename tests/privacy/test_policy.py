"""A site's policy and its audit."""

import json
import signal

import numpy as np
import pytest

from node_service.privacy.policy import Policy
from protocol.errors import InputError
from tests.support.cli import eventually, finished, refusal
from tests.support.live import LiveNode, lines
from tests.support.privacy import MASKED, Recorded, patients
from tests.support.simulation import make_job, new_learner
from tests.support.streams import ticks

OTHERS = [patients(60, seed) for seed in (1, 2)]
OWN = patients(60)
LOGISTIC = {"learner": {"kind": "logistic"}, "data": {"target": "ill"}}


@pytest.mark.parametrize(
    ("policy", "table", "sections", "rule"),
    [
        (Policy(learners=("ridge",)), OWN, {}, "learners"),
        (Policy(columns=("age", "dose", "smokes")), OWN, {}, "columns, and 'y' is not"),
        (
            Policy(columns=("age", "y")),
            OWN,
            {"data": {"features": ["age"]}, "learner": {"weight": "dose"}},
            "'dose' is not",
        ),
        (Policy(require_masking=True), OWN, {}, "require_masking"),
        (Policy(min_rows=61), OWN, MASKED, "min_rows = 61"),
        (Policy(max_parameters_per_row=0.05), OWN, {}, "max_parameters_per_row"),
        (Policy(min_group_rows=21), OWN, {"data": {"features": ["ward"]}}, "group in 'ward'"),
        (Policy(), OWN.assign(smokes=1 + (OWN.index < 4)), {}, "group in 'smokes'"),
        (Policy(), OWN.assign(ill=np.where(OWN.index < 4, "yes", "no")), LOGISTIC, "smaller class"),
        (
            Policy(),
            OWN.assign(visits=1 + 1e6 * (OWN.index == 0)),
            {"learner": {"weight": "visits"}},
            "min_rows",
        ),
        (Policy(), OWN, {"learner": {"kind": "ridge", "alpha": "cv", "folds": 20}}, "its folds"),
        (Policy(), OWN, {"learner": {"kind": "rls", "forgetting": 0.5}}, "min_new_rows"),
        (Policy(), OWN, {"learner": {"kind": "kmeans"}, "data": {"target": None}}, "a cluster"),
    ],
    ids=range(13),
)
def test_a_refusal_names_the_site_and_the_rule(tmp_path, policy, table, sections, rule):
    network = Recorded(tmp_path, [*OTHERS, table], {"c": policy}, **sections)
    network.run_for(2)
    for node in network.nodes.values():
        progress = node.progress()
        assert (progress.status, "node 'c'" in progress.reason) == ("failed", True)
        assert rule in progress.reason


def test_a_job_that_the_policy_allows_has_its_usual_answer_but_no_pooled_auc(tmp_path):
    plain = Recorded(tmp_path, [*OTHERS, OWN], **LOGISTIC).finish()
    result = Recorded(tmp_path, [*OTHERS, OWN], {"c": Policy()}, **LOGISTIC).finish()
    assert result.estimate == pytest.approx(plain.estimate, rel=1e-6)
    assert plain.details["metrics"].keys() - result.details["metrics"].keys() == {"auc"}
    assert "no pooled AUC" in result.warnings[0]


def test_a_streams_block_waits_until_a_rare_flag_has_company():
    learner = new_learner(make_job(1, 2, learner={"kind": "rls"}), policy=Policy(min_group_rows=2))
    features = np.column_stack([np.cos(np.arange(60)), np.isin(np.arange(60), [14, 40])])
    counts = set()
    for row in features:
        learner.observe(ticks(row[None], row[:1]), None)
        counts.add(learner.counts.rows)
    assert sorted(counts) == [0, 11, 41, 52]


def test_held_rows_outlive_a_restart(spawn, tmp_path):
    (tmp_path / "policy").write_text("min_new_rows = 20\n")
    (log := tmp_path / "log").write_text("x,y\n" + lines(0, 15) + "junk\n")
    start = (spawn, tmp_path, f"follow:{log}", "--state", tmp_path / "state")
    node = LiveNode(*start, "--policy", tmp_path / "policy")
    node.has_read(0, skipped=1)
    node.stop()
    (tmp_path / "strict").write_text("learners = []\n")
    node = LiveNode(*start, "--policy", tmp_path / "strict")
    node.when(lambda node: node.status == "failed")
    node.stop()
    with log.open("a") as file:
        file.write(lines(15, 10))
    LiveNode(*start, "--policy", tmp_path / "policy").has_read(20, skipped=1)


def test_the_others_result_says_who_refused_and_the_audit_shows_what_left(hosts):
    policy = hosts.folder / "policy.toml"
    audit = hosts.folder / "audit.jsonl"

    def kinds_sent():
        entries = map(json.loads, audit.read_text().splitlines())
        return {each["kind"] for each in entries if each["to"] in ("a", "c")}

    policy.write_text('column = ["x0"]\n')
    assert "did you mean 'columns'" in refusal(finished(hosts.node("b", "--policy", policy)))
    policy.write_text('columns = ["x0", "x1", "y"]\n')
    hosts.coordinator()
    hosts.node("a")
    hosts.node("c")
    refusing = hosts.node("b", "--policy", policy, "--audit", audit)
    for node in (None, "a", "c"):
        reason = hosts.when(lambda result: result.status == "failed", node).reason
        assert reason.startswith("node 'b' refuses the job: its policy has columns")
        assert "x2" not in reason
    assert kinds_sent() <= {"membership", "decision"}

    refusing.kill()
    refusing.wait()
    policy.write_text("")
    hosts.node("b", "--policy", policy, "--audit", audit)
    hosts.reaches("converged", "abc")
    eventually(lambda: {"moments", "evaluation", "edge message"} <= kinds_sent())
    assert '"to":"coordinator","kind":"report"' in audit.read_text()


def test_a_policy_refuses_clustering_by_admm(tmp_path):
    """Its edge messages hold each cluster's count and sum, which no rule on groups would see."""
    sections = {"learner": {"kind": "kmeans", "n_clusters": 1, "algorithm": "admm"}}
    tables = [patients(60, seed) for seed in range(2)]
    network = Recorded(tmp_path, tables, {"b": Policy()}, data={"target": None}, **sections)
    with pytest.raises(InputError, match=r'that needs learner\.algorithm = "tree"'):
        network.finish()
    assert not any(update.admm for sender, _, update in network.sent if sender == "b")


def test_a_private_site_keeps_the_cell_that_spoilt_a_reload_out_of_its_status(hosts):
    (policy := hosts.folder / "policy.toml").write_text("min_rows = 5")
    hosts.plan("a")
    hosts.coordinator()
    node = hosts.node("a", "--policy", policy)
    hosts.reaches("converged", "a")
    (hosts.folder / "a.csv").write_text("x0,x1,x2,y\n" + "1,2,3,4\n" * 20 + "1,2,3,Jones\n")
    node.send_signal(signal.SIGHUP)
    result = hosts.when(lambda result: result.warnings)
    assert result.warnings == ["node 'a' keeps its old data: its own log says why"]
    node.terminate()
    assert "Jones" in finished(node).stderr
