"""Neighbours work together only if their jobs agree on every key that can change the answer."""

import msgspec
import numpy as np
import pytest

from onehop.jobs.plan import plan_from_file
from onehop.runtime.simulator import simulate
from protocol.job import Job, parse_job
from tests.support.cli import free_addresses, status_when, write_job, write_parts, write_table
from tests.support.simulation import pooled_fit, regression, worst_distance

# Another value for each key of a job. A new key must be added to one of these two.
CHANGES_THE_ANSWER = {
    "learner": {"kind": "lasso", "alpha": 2},
    "data": {
        **{"target": "z", "features": ["x0"], "intercept": False, "columns": ["y", "x0"]},
        **{"missing": [-999], "not_missing": ["NA"], "positive": ["ill"], "decimal": ","},
        **{"code_page": 1251, "sheet": "2024", "date_order": "day-first", "format": "json"},
        **{"categorical": ["x0"], "levels": {"x0": [1, 2]}, "reference": {"x0": 2}},
        **{"max_age": 5, "range": {"y": [0, 1]}},
        **{"formula": "y ~ x0", "where": "x0 > 0", "local": ["intercept"], "ordered": []},
    },
    "run": {
        **{"mode": "lockstep", "tolerance": 0.1, "max_steps": 3, "metric": "scalar", "penalty": 2},
        **{"relaxation": 0.5, "method": "alone", "step_size": 0.1, "quantize": 4},
    },
    "faults": {"noise": 0.1},
    "privacy": {"masked": True},
}
LEAVES_THE_ANSWER = {
    "data": {
        "files": ["?.csv"],
        "feeds": {"a": "a.csv", "b": "b.csv"},
        "rate": 500,
        "silent_after": 9,
        "history": {},
        "sites": {"a": {"names": {"y": "y"}}},
    },
    "network": {
        **{"nodes": ["p", "q"], "topology": "line", "edges": [["a", "b"]], "peer_timeout": 2},
        **{"addresses": {"a": "tcp://127.0.0.1:1", "b": "tcp://127.0.0.1:2"}},
        **{"rewire": False, "join": False, "dial_only": ["a"]},
    },
    "run": {"timeout": 100, "seed": 7},
    "faults": {"loss": 0.2, "delay": 0.01, "restart_every": 5},
    "output": {"to": "{node}.jsonl", "estimate_interval": 1, "columns": ["y"]},
}
BASE = {"learner": {"kind": "rls", "forgetting": 1}, "data": {"target": "y"}}


def keys_of(changes):
    return [(section, key) for section, table in changes.items() for key in table]


def changed(changes, section, key):
    return BASE | {section: BASE.get(section, {}) | {key: changes[section][key]}}


def test_every_key_of_a_job_is_known_to_change_the_answer_or_to_leave_it():
    sections = msgspec.structs.fields(Job)[1:]
    keys = {(each.name, key) for each in sections for key in each.type.__struct_fields__}
    assert keys <= {*keys_of(CHANGES_THE_ANSWER), *keys_of(LEAVES_THE_ANSWER)}


@pytest.mark.parametrize(("section", "key"), keys_of(CHANGES_THE_ANSWER))
def test_a_key_that_can_change_the_answer_is_in_the_fingerprint(section, key):
    other = parse_job(changed(CHANGES_THE_ANSWER, section, key))
    assert other.for_nodes().fingerprint() != parse_job(BASE).for_nodes().fingerprint()


@pytest.mark.parametrize(("section", "key"), keys_of(LEAVES_THE_ANSWER))
def test_a_key_outside_the_fingerprint_leaves_the_answer(tmp_path, section, key):
    document = changed(LEAVES_THE_ANSWER, section, key)
    assert parse_job(document).fingerprint() == parse_job(BASE).fingerprint()
    write_parts(tmp_path, parts := regression([30, 20]))
    document["data"] = document["data"] | ({"files": None} if key == "feeds" else {})
    result = simulate(plan_from_file(write_job(tmp_path, **document)))
    assert result.status == "converged"
    assert worst_distance(result, pooled_fit(parts)) < 1e-6


def test_a_default_that_is_written_out_is_no_difference():
    spelt_out = BASE | {"run": {"tolerance": 1e-6}, "data": {"target": "y", "missing": []}}
    assert parse_job(spelt_out).fingerprint() == parse_job(BASE).fingerprint()


@pytest.mark.parametrize("key", ["missing", "not_missing", "categorical"])
def test_the_order_of_a_set_is_no_difference(key):
    one, other = (BASE | {"data": {"target": "y", key: list(each)}} for each in ("ab", "ba"))
    assert parse_job(one).fingerprint() == parse_job(other).fingerprint()


def test_a_learners_setting_is_no_set_whatever_its_name():
    values = ([1, 2], [2, 1], 3)
    assert len({Job({"kind": "own", "missing": each}).fingerprint() for each in values}) == 3


def test_nodes_whose_jobs_differ_in_a_missing_marker_do_not_converge(spawn, tmp_path):
    x = np.arange(40.0)
    addresses = dict(zip("ab", free_addresses(2), strict=True))
    network = {"addresses": addresses, "peer_timeout": 1}
    for name, missing in (("a", [-999]), ("b", None)):
        (folder := tmp_path / name).mkdir()
        rows = write_table(folder / "rows.csv", x=np.where(x % 10, x, -999), y=2 * x)
        job = write_job(folder, data={"files": None, "missing": missing}, network=network)
        spawn("node", "--name", name, "--job", job, "--data", rows)
    for address in addresses.values():
        result = status_when(address, lambda result: result.status not in ("waiting", "running"))
        assert result.status == "partial"
        assert "it runs a different job" in result.warnings[0]
