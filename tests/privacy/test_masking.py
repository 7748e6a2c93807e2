"""Masked fits: their answers, what one node sees of them, and what they refuse."""

import itertools
import random
from typing import Any

import msgspec
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.stats import chisquare

import onehop
from node_service.network.masked.masks import fixed_point
from node_service.network.totals import WORD_BYTES, decoded
from protocol.codec import decode
from protocol.errors import InputError
from protocol.graph import cut_node
from tests.support.cli import onehop as command
from tests.support.cli import refusal, run_json
from tests.support.privacy import MASKED, Recorded, patients

TABLE = patients(240)
SITES = [
    TABLE[:30],
    TABLE[30:32],
    TABLE[32:].query("ward == 'east'"),
    TABLE[32:].query("ward != 'east'"),
]
FEATURES = ["age", "dose", "smokes", "ward"]
RING = {"network": {"topology": "ring", "peer_timeout": 1}}


@pytest.mark.parametrize(
    ("target", "options"),
    [
        ("y", {"weight": "dose", "features": ["age", "ward"], "standard_errors": "robust"}),
        ("y", {"learner": "ridge"}),
        ("y", {"learner": "lasso", "alpha": 0.5}),
        ("y", {"learner": "elastic-net", "alpha": 0.1}),
        ("y", {"learner": "average", "features": ["age", "dose"]}),
        ("y", {"learner": "map", "prior": "laplace"}),
        ("visits", {"learner": "mle", "likelihood": "poisson"}),
        ("visits", {"learner": "poisson"}),
        ("ill", {"learner": "logistic", "class_weight": "balanced"}),
        ("ward", {"learner": "logistic", "features": ["age", "smokes"]}),
    ],
    ids=str,
)
@pytest.mark.parametrize("intercept", [True, False])
def test_a_masked_fit_is_the_plain_one(target, options, intercept):
    options = {"features": FEATURES, "simulate": True} | options
    job = {"data": {"intercept": intercept}}
    plain = onehop.fit([TABLE], target, job=job, **options)
    masked = onehop.fit([*SITES, TABLE[:0]], target, job=job | MASKED, **options)
    assert (masked.status, masked.parameters) == ("converged", plain.parameters)
    np.testing.assert_allclose(masked.estimate, plain.estimate, rtol=2e-6, atol=1e-8)
    assert masked.details.get("metrics", {}) == pytest.approx(
        plain.details.get("metrics", {}), rel=1e-3
    )
    assert not any(node.details or node.curve for node in masked.nodes.values())


@pytest.mark.parametrize("kind", ["least-squares", "logistic"])
def test_through_daemons_with_loss_it_has_the_errors_of_statsmodels(tmp_path, kind):
    if kind == "logistic":
        sections = {"learner": {"kind": kind, "C": "inf"}, "data": {"target": "ill"}}
        model = smf.logit("y ~ age + dose + smokes", TABLE.assign(y=1 * (TABLE.ill == "yes")))
    else:
        sections = {}
        model = smf.ols("y ~ age + dose + smokes", TABLE)
    Recorded(tmp_path, SITES, faults={"loss": 0.3}, **sections, **MASKED)
    job = tmp_path / "job.toml"
    assert "needs --keys" in refusal(command("run", job))
    command("keys", job, "--out", tmp_path / "keys")
    result = run_json(job, "--keys", tmp_path / "keys")
    expected = model.fit()
    np.testing.assert_allclose(result["estimate"], np.roll(expected.params, -1), rtol=1e-6)
    np.testing.assert_allclose(
        result["details"]["standard_errors"], np.roll(expected.bse, -1), 1e-5
    )


@pytest.mark.parametrize("noise", [0, 1e-5])
def test_collinear_columns_keep_their_digits(noise):
    table = TABLE.assign(twin=2 * TABLE.age + 1e6 + noise * np.cos(np.arange(240)))
    options = {"features": ["age", "twin"], "simulate": True}
    with pytest.warns(UserWarning, match="collinear"):
        plain = onehop.fit([table], "y", **options)
    with pytest.warns(UserWarning, match="collinear"):
        masked = onehop.fit([table[:80], table[80:160], table[160:]], "y", job=MASKED, **options)
    np.testing.assert_allclose(masked.predict(table), plain.predict(table), rtol=1e-6)


def test_many_levels_are_all_found():
    table = patients(600).assign(ward=[f"ward {at % 150}" for at in range(600)])
    parts = [table[:200], table[200:400], table[400:]]
    model = onehop.fit(parts, "y", features=["ward"], job=MASKED, simulate=True)
    np.testing.assert_allclose(model.predict(table), table.groupby("ward").y.transform("mean"))


def view_of(network, name):
    """What it receives: the masked sums, the requests, and all else but random keys and tokens."""
    sums = b""
    requests = []
    rest = []
    for sender, recipient, update in network.sent:
        payload = update.payload if recipient == name else None
        if payload and payload.kind == "masked sum":
            sums += decoded(payload.data)[""].value
        if payload and payload.kind == "request":
            request = decode(payload.data, Any)
            requests.append(msgspec.to_builtins(request, enc_hook=lambda each: each.tolist()))
        if recipient == name:
            bare = msgspec.structs.replace(update, payload=None)
            rest.append((sender, repr(bare), payload and (payload.kind, len(payload.data))))
    return sums, requests, rest


def leaves_of(tree):
    if isinstance(tree, dict):
        tree = list(tree.values())
    return (
        [leaf for each in tree for leaf in leaves_of(each)]
        if isinstance(tree, list | tuple)
        else [tree]
    )


@pytest.mark.parametrize("name", ["a", "b"], ids=["the root", "a parent"])
def test_a_nodes_view_depends_only_on_the_totals(tmp_path, name):
    others = TABLE[60:]
    views = []
    for at, rest in enumerate([others, others.sort_values(["ward", "y"])]):
        tables = [TABLE[:30], TABLE[30:60], *np.split(rest.index, [[60, 120], [1, 170]][at])]
        tables[2:] = [rest.loc[each] for each in tables[2:]]
        network = Recorded(
            tmp_path / str(at), tables, data={"features": FEATURES}, **RING, **MASKED
        )
        assert network.finish().status == "converged"
        views.append(view_of(network, name))
    (sums, requests, rest), (other_sums, other_requests, other_rest) = views
    assert rest == other_rest
    for ours, theirs in zip(leaves_of(requests), leaves_of(other_requests), strict=True):
        # The totals' rounding decides which way each axis of the preconditioner points.
        assert ours == theirs or abs(ours) == pytest.approx(abs(theirs), abs=1e-8)
    assert len(sums) == len(other_sums) > 5_000
    for data in (sums, other_sums):
        assert chisquare(np.bincount(np.frombuffer(data, np.uint8), minlength=256)).pvalue > 1e-9


def test_no_mask_is_used_twice_through_retries_and_restarts(tmp_path):
    network = Recorded(tmp_path, SITES, faults={"loss": 0.3}, **RING, **MASKED)
    for name in "abcdab":
        assert network.finish().status == "converged"
        network.restart(name)
    # Each sum begins with the same two words, so a mask that came again would show in them.
    sent = network.masked_sums()
    words = [data[at : at + WORD_BYTES] for data in sent for at in (0, WORD_BYTES)]
    assert len(set(words)) == len(words) > 200


@pytest.mark.parametrize("victim", ["a", "c"])
def test_a_kill_at_any_stage_gives_a_clear_stop_and_then_the_right_answer(tmp_path, victim):
    expected = np.roll(smf.ols("y ~ age + dose + smokes", TABLE).fit().params, -1)
    for stage in itertools.count():
        network = Recorded(tmp_path, SITES, **RING, **MASKED)
        network.run_for(0.002 * stage)
        if network.result().status == "converged":
            break
        network.stop(victim)
        network.run_for(0.1)
        sums = len(network.payloads("masked sum"))
        result = network.finish()
        assert result.status == "unconverged"
        assert result.estimate in (None, pytest.approx(expected, rel=1e-6))
        assert "needs all its nodes" in result.reason
        assert len(network.payloads("masked sum")) == sums
        network.restart(victim)
        network.run_for(1)
        np.testing.assert_allclose(network.finish().estimate, expected, rtol=1e-6)
    assert stage > 8


def test_no_second_sum_differs_by_one_site_or_by_its_data(tmp_path):
    first = Recorded(tmp_path / "first", SITES, **MASKED)
    first.finish()
    for folder, tables, odd in (
        ("fewer", SITES[:3], "d"),
        ("other", [TABLE[:29], *SITES[1:]], "a"),
    ):
        second = Recorded(tmp_path / folder, tables, **MASKED)
        second.ledgers["b"] = first.ledgers["b"]
        second.restart("b")
        with pytest.raises(InputError, match=f"node 'b' refuses.* differed only in '{odd}'"):
            second.finish()
        assert second.payloads("masked sum") == []


def test_nodes_check_the_graph_for_themselves(tmp_path):
    network = Recorded(tmp_path, SITES, **RING, **MASKED)
    network.severed = {("a", "b"), ("b", "a")}
    with pytest.raises(InputError, match="is a cut node"):
        network.finish()
    assert network.payloads("masked sum") == []


def test_cut_nodes_are_those_of_networkx():
    chance = random.Random(0)
    for _ in range(300):
        graph = nx.gnp_random_graph(chance.randint(3, 9), 0.45, chance.randrange(10**6))
        if nx.is_connected(graph):
            cuts = set(nx.articulation_points(graph)) or {None}
            assert cut_node(nx.to_dict_of_lists(graph)) in cuts


def test_a_share_that_could_wrap_is_not_encoded():
    assert fixed_point([1e73]) is not None
    assert [fixed_point([each]) for each in (1e74, -1e300, np.inf, np.nan)] == [None] * 4


@pytest.mark.parametrize(
    ("tables", "sections", "complaint"),
    [
        (SITES, {"network": {"topology": "line"}}, r"cut node: add the links \['"),
        (SITES[:2], {}, "at least 3 nodes"),
        ([*SITES[:2], TABLE[:0]], {}, "has 2 such sites"),
        ([*SITES, TABLE.assign(dose=1e60 * TABLE.dose)], {}, "'e' refuses.*'dose' is outside"),
        ([each.assign(y=1e-60 * each.y) for each in SITES], {}, "'y' is outside"),
        ([*SITES, TABLE[:2].assign(ward="rare")], {"data": {"features": FEATURES}}, "in 'ward'"),
        (SITES, {"learner": {"kind": "huber"}}, "does not cover 'huber'"),
        (SITES, {"learner": {"kind": "ridge", "alpha": "cv"}}, "cross-validation"),
        (SITES, {"learner": {"standard_errors": "clustered"}}, "clustered"),
        (
            [*SITES, TABLE.assign(ill=pd.Series(np.arange(240) % 2))],
            {"learner": {"kind": "logistic"}, "data": {"target": "ill"}},
            "code the target differently",
        ),
    ],
    ids=range(10),
)
def test_what_masking_cannot_hide_or_hold_is_refused(tmp_path, tables, sections, complaint):
    with pytest.raises(InputError, match=complaint):
        Recorded(tmp_path, tables, **sections, **MASKED).finish()
