"""A parent recovers rows from ordinary messages. A policy or masking stops each way of doing so."""

import numpy as np
import pytest

from node_service.learners.numerics.whitening import coordinates_of
from node_service.network.totals import WORD_BYTES
from node_service.privacy.policy import Policy
from node_service.solve.messages import SolverConfig
from protocol.codec import decode
from protocol.errors import InputError
from tests.support.privacy import MASKED, Recorded, patients

COLUMNS = ["age", "dose", "smokes", "y"]
COMPLETE = {"network": {"topology": "complete"}}


def seen_of_c(network):
    """Its rows' count, means, and scatter of the features with the features and the target."""
    (_, count), *_ = network.answers("c", "moments")
    probe, evaluation = network.answers("c", "evaluation")[0]
    sent = next(each.tree_state.config for *_, each in network.sent if each.tree_state.config)
    moments = count["features"]
    matrix, offset, _ = coordinates_of(
        decode(sent.body, SolverConfig).preconditioner, intercept=True
    )
    slopes = (matrix @ probe.point + offset)[:-1]
    gradient = np.linalg.solve(matrix.T, evaluation["gradient"])
    scatter = moments.factor.T @ moments.factor
    with_target = scatter @ slopes - (gradient[:-1] - gradient[-1] * moments.mean)
    return moments.weight, means_in(count), np.column_stack([scatter, with_target])


def means_in(count):
    return np.append(count["features"].mean, count["target"].mean)


def the_only_row(network):
    return seen_of_c(network)[1]


def the_flagged_row(network):
    """The flag's scatter with a column is that row's distance from the column's mean."""
    _, mean, scatter = seen_of_c(network)
    return mean + scatter[2]


def all_three_rows(network):
    """The two that are left lie either side of their mean, along what is left of the scatter."""
    _, mean, scatter = seen_of_c(network)
    gap = scatter[2]
    rest = scatter[0] - 1.5 * gap[0] * gap
    half = rest / np.sqrt(2 * rest[0])
    return np.array([mean + gap, mean - gap / 2 - half, mean - gap / 2 + half])


def with_one_flag(count):
    table = patients(count, seed=3).assign(smokes=0)
    table.loc[0, "smokes"] = 1
    return table


CASES = {
    "one row": (patients(1, seed=3), the_only_row, "min_rows"),
    "three rows": (with_one_flag(3), all_three_rows, "min_rows"),
    "a rare flag": (with_one_flag(5_000), the_flagged_row, "min_group_rows"),
}


def sites_with(table):
    return [patients(40, seed=1), patients(40, seed=2), table]


@pytest.mark.parametrize("case", CASES)
def test_with_no_protection_rows_are_recovered_and_the_site_is_warned(tmp_path, case):
    table, recover, _ = CASES[case]
    network = Recorded(tmp_path, sites_with(table), **COMPLETE)
    (warning,) = [each for each in network.finish().warnings if "can work" in each]
    assert warning.startswith("node 'c'")
    found = np.atleast_2d(recover(network))
    expected = table[COLUMNS].to_numpy()[: len(found)]
    np.testing.assert_allclose(sorted(found.tolist()), sorted(expected.tolist()), atol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_a_policy_refuses_before_anything_leaves(tmp_path, case):
    table, _, rule = CASES[case]
    network = Recorded(tmp_path, sites_with(table), {"c": Policy()}, **COMPLETE)
    with pytest.raises(InputError, match=f"node 'c' refuses the job: its policy has {rule}"):
        network.finish()
    assert [totals for _, totals in network.answers("c", None)] == [{}]
    assert not any(update.admm for sender, _, update in network.sent if sender == "c")
    assert network.result().nodes["c"].rows == 0


@pytest.mark.parametrize("case", CASES)
def test_under_masking_there_is_nothing_to_recover_them_from(tmp_path, case):
    network = Recorded(tmp_path, sites_with(CASES[case][0]), **COMPLETE, **MASKED)
    assert network.finish().status == "converged"
    assert {tuple(totals) for _, totals in network.answers("c", None)} == {
        ("parameters", "expected")
    }
    assert not any(update.admm or update.program_data is not None for *_, update in network.sent)


def test_a_flag_that_is_rare_over_all_the_sites_is_refused_before_any_second_moment(tmp_path):
    tables = [patients(40).assign(smokes=0), patients(40).assign(smokes=0), with_one_flag(5_000)]
    network = Recorded(tmp_path, tables, **MASKED)
    with pytest.raises(InputError, match="stand apart in 'smokes'"):
        network.finish()
    # The sums of the sites, the levels, the raw means, the sides and the weighted means.
    assert {len(data) // WORD_BYTES for data in network.masked_sums()} <= {3, 98, 7, 10, 8}


def slow_feed(folder, **options):
    sections = {"learner": {"kind": "rls", "forgetting": 1}, "data": {"rate": 0.5}}
    tables = [patients(60, seed) for seed in range(3)]
    network = Recorded(folder, tables, **options, **sections, **COMPLETE)
    result = network.finish()
    counts = {
        round(each["features"].weight): means_in(each)
        for _, each in network.answers("c", "moments")
    }
    return result, tables[2][COLUMNS].to_numpy(), counts


def test_each_row_of_a_slow_feed_is_the_difference_of_two_summaries(tmp_path):
    result, rows, counts = slow_feed(tmp_path)
    found = [n * counts[n] - (n - 1) * counts[n - 1] for n in range(2, 61)]
    np.testing.assert_allclose(found, rows[1:], atol=1e-6)
    assert any("come so slowly" in each and "'c'" in each for each in result.warnings)


def test_under_a_policy_a_feed_lets_out_only_blocks(tmp_path):
    result, _, counts = slow_feed(tmp_path, policies={"c": Policy(min_new_rows=25)})
    assert sorted(counts) == [0, 25, 50]
    assert (result.status, result.nodes["c"].rows) == ("converged", 50)
    assert set(result.nodes["c"].curve.counts) <= {25, 50}
    assert any("at least 25 rows at a time" in each for each in result.warnings)
