"""`converged` is a promise. These try to break it, from seeds."""

import numpy as np
import pytest

from coordinator.topology import SHAPES
from protocol.errors import InputError
from tests.support.simulation import (
    distance,
    exact_fit,
    names,
    network,
    pooled_fit,
    regression,
    stacked,
    with_ones,
    worst_distance,
)


def awkward_case(seed):
    """Uneven rows with wild scales and offsets, and a network with random faults."""
    random = np.random.default_rng(seed)
    count, width = int(random.choice([1, 2, 3, 5, 9])), int(random.integers(1, 6))
    rows = random.choice([0, 1, 2, 5, 40], size=count)
    rows[random.integers(count)] += width + 3
    scale = 10 ** random.uniform(-6, 6, width)
    offset = random.choice([0, 1], width) * 10 ** random.uniform(0, 8, width)
    level = random.choice([0, 1e3, 1e8])
    parts = [((x + offset) * scale, y + level) for x, y in regression(rows, width, seed)]
    return parts, {
        "network": {"topology": str(random.choice(list(SHAPES)))},
        "run": {"mode": str(random.choice(["arrival", "lockstep"])), "seed": seed},
        "faults": {
            "loss": float(random.choice([0, 0.1, 0.3])),
            "delay": float(random.choice([0, 0.001, 0.1])),
        },
        "pace": {names(count)[random.integers(count)]: float(random.choice([1e-4, 1e-2]))},
    }


@pytest.mark.parametrize("seed", range(40))
def test_well_posed_problems_converge_in_every_coefficient(seed):
    parts, options = awkward_case(seed)
    alpha = 0.5 * (seed % 4 == 0)
    result = network(parts, learner={"kind": "ridge", "alpha": alpha}, **options).finish()
    assert result.status == "converged"
    expected = exact_fit(parts, alpha=alpha)
    for node in result.nodes.values():
        np.testing.assert_allclose(node.estimate, expected, rtol=1e-6)


def test_converged_means_within_tolerance_under_any_settings():
    statuses = []
    for seed in range(100, 150):
        random = np.random.default_rng(seed)
        parts, options = awkward_case(seed)
        tolerance, intercept = float(10 ** random.uniform(-12, -2)), bool(seed % 3)
        options["faults"] = {"noise": float(random.choice([0, 0, 0, 1e-8]))}
        options["run"] |= {
            "tolerance": tolerance,
            "metric": str(random.choice(["full", "full", "diagonal", "scalar"])),
            "relaxation": float(random.uniform(0.3, 0.95)),
            "max_steps": int(random.choice([30, 300])),
        } | ({"penalty": float(10 ** random.uniform(-6, 6))} if seed % 4 == 0 else {})
        result = network(parts, data={"intercept": intercept}, **options).finish()
        statuses.append(result.status)
        if result.status == "converged":
            assert worst_distance(result, exact_fit(parts, intercept)) <= tolerance, seed
    assert statuses.count("converged") >= 10
    assert statuses.count("unconverged") >= 10


@pytest.mark.parametrize("metric", ["full", "diagonal", "scalar"])
@pytest.mark.parametrize(
    "rows",
    [[30], [30, 9], [30, 2, 30], [30, 0, 30], [0, 0, 0, 0, 0, 30], [1] * 9],
    ids=["one node", "two nodes", "too few rows", "no rows", "one holder", "one row each"],
)
def test_the_edge_cases_of_a_split(rows, metric):
    parts = regression(rows)
    result = network(parts, run={"metric": metric}, network={"topology": "line"}).finish()
    assert result.status == "converged"
    assert worst_distance(result, pooled_fit(parts)) < 1e-6


def test_a_column_that_only_the_far_end_of_a_line_has_seen():
    parts = regression([20] * 14)
    for features, _ in parts[:-1]:
        features[:, 0] = 0
    result = network(parts, network={"topology": "line"}).finish()
    assert result.status == "converged"
    assert worst_distance(result, pooled_fit(parts)) < 1e-6


@pytest.mark.parametrize("level", [0.0, 4.0])
def test_coefficients_that_are_exactly_zero(level):
    parts = [(x, level * (x[:, 0] + 1)) for x, _ in regression([10, 20, 5])]
    result = network(parts).finish()
    assert result.status == "converged"
    np.testing.assert_allclose(result.estimate, [level, 0, 0, level], atol=1e-9)


@pytest.mark.parametrize(
    "extra",
    [
        lambda x: x[:, 0],
        lambda x: 1e6 * x[:, 0] - 0.1 * x[:, 1] + 1e7,
        lambda x: np.full(len(x), 0.1),
        lambda x: np.zeros(len(x)),
    ],
    ids=["copy", "combination", "constant", "zero"],
)
def test_collinear_columns_give_the_pooled_predictions_and_a_warning(extra):
    plain = regression([30, 3, 12, 50])
    parts = [(np.column_stack([x, extra(x)]), y) for x, y in plain]
    result = network(parts, faults={"loss": 0.2}).finish()
    assert result.status == "converged"
    (warning,) = result.warnings
    assert "collinear" in warning
    assert "'x3'" in warning
    assert "'x2'" not in warning
    expected = with_ones(stacked(plain)[0]) @ pooled_fit(plain)
    assert distance(with_ones(stacked(parts)[0]) @ result.estimate, expected) < 1e-6


def test_fewer_rows_than_columns_in_the_whole_network():
    parts = regression([1, 2, 1], width=7)
    result = network(parts).finish()
    features, target = stacked(parts)
    assert distance(with_ones(features) @ result.estimate, target) < 1e-6
    assert "collinear" in result.warnings[0]


@pytest.mark.parametrize("gap", [1e-4, 1e-6, 1e-8, 1e-10, 1e-12])
def test_nearly_collinear_columns_are_right_or_refused(gap):
    parts = regression([30, 3, 12, 50])
    for features, _ in parts:
        features[:, 2] = features[:, 0] + gap * features[:, 2]
    result = network(parts).finish()
    if result.status == "converged":
        assert worst_distance(result, exact_fit(parts)) < 1e-6
    else:
        assert gap < 1e-6
        assert "too ill-conditioned" in result.reason


@pytest.mark.parametrize("degree", [3, 6, 8, 10])
@pytest.mark.parametrize("noise", [0, 1e6])
def test_polynomials_whose_small_terms_drown_are_right_or_refused(degree, noise):
    random = np.random.default_rng(degree)
    powers = random.uniform(10, 30, (40, 1)) ** np.arange(1, degree + 1)
    target = 1 + powers.sum(axis=1) + noise * random.normal(size=40)
    parts = list(zip(np.array_split(powers, 3), np.array_split(target, 3), strict=True))
    result = network(parts).finish()
    if result.status == "converged":
        assert worst_distance(result, exact_fit(parts)) < 1e-6
    else:
        assert degree > 3
        assert "too ill-conditioned" in result.reason


def test_noisy_links_are_not_called_converged():
    result = network(regression([20, 20, 20]), faults={"noise": 1e-4}).finish()
    assert (result.status, result.reason) == ("unconverged", "the error stopped falling")


def test_a_network_with_no_rows_is_refused():
    with pytest.raises(InputError, match="no node has a usable row"):
        network(regression([0, 0])).finish()


@pytest.mark.parametrize(
    "sections", [{}, {"faults": {"delay": 0.2}}, {"run": {"mode": "lockstep"}}]
)
def test_a_wide_problem_keeps_the_full_metric_and_sends_it_once(sections):
    random = np.random.default_rng(0)
    parts = [
        (random.normal(size=(400, 510)) + 3 * random.normal(size=(400, 1)), random.normal(size=400))
        for _ in range(3)
    ]
    result = network(parts, learner={"standard_errors": "none"}, **sections).finish()
    assert result.status == "converged"
    assert worst_distance(result, pooled_fit(parts)) < 1e-6
    # On each of the tree's two links, moments go up and a metric comes down.
    assert sum(node.bytes_sent for node in result.nodes.values()) < 6 * 8 * 510**2
