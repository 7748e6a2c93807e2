"""State estimation on the IEEE cases, beside CVXPY, SciPy and PYPOWER."""

import numpy as np
import pytest
from pypower.api import case14, case30, case118, ext2int, makeYbus

from node_service.data.side_files.matpower import read_case
from protocol.errors import InputError
from tests.oracles.grids import (
    AREAS_OF_14,
    AREAS_OF_30,
    AREAS_OF_118,
    Metered,
    feeder,
    meters_in,
    simulated,
    trial_rates,
    voltages_in,
    write_case,
)
from tests.support.cli import SHARED, needs_real_data, run_json, write_job


@pytest.fixture(scope="module")
def fourteen():
    return Metered(case14(), AREAS_OF_14)


def admittance_of(path):
    grid = read_case(path)
    return np.array([grid.injection(bus) for bus in range(len(grid.buses))])


def test_taps_shunts_shifts_and_parallel_branches_count(tmp_path):
    case = case118()
    case["branch"][[7, 31], 9], case["branch"][65, 10], case["bus"][3, 4] = [5, -12], 0, 3
    # Buses may have any numbers, in any order.
    case["bus"] = case["bus"][::-1].copy()
    case["bus"][:, 0] *= 10
    case["branch"][:, :2] *= 10
    case["gen"][:, 0] *= 10
    write_case(tmp_path / "case.m", case)
    inner = ext2int(case)
    expected = makeYbus(inner["baseMVA"], inner["bus"], inner["branch"])[0].toarray()
    np.testing.assert_allclose(admittance_of(tmp_path / "case.m"), expected, atol=1e-12)


@needs_real_data
@pytest.mark.parametrize(("name", "case"), [("case14", case14), ("case118", case118)])
def test_matpowers_own_files_give_pypowers_admittances(name, case):
    inner = ext2int(case())
    expected = makeYbus(inner["baseMVA"], inner["bus"], inner["branch"])[0].toarray()
    found = admittance_of(SHARED / "data" / "ieee-cases" / f"{name}.m")
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_relaxation_of_ieee_14_is_cvxpys(tmp_path, fourteen):
    result = run_json(write_job(tmp_path, **fourteen.write(tmp_path)))
    relaxed, (cost, blocks) = result["details"]["relaxation"], fourteen.relaxation()
    assert relaxed["cost"] == pytest.approx(cost, rel=1e-4)
    for (buses, block), node in zip(blocks, result["nodes"].values(), strict=True):
        assert node["details"]["buses"] == (buses + 1).tolist()
        voltages = voltages_in(relaxed)[buses]
        assert np.abs(np.outer(voltages, voltages.conj()) - block).max() < 5e-3
    shares = [np.linalg.eigvalsh(block)[-1] / block.trace().real for _, block in blocks]
    print(relaxed["cost"], cost, relaxed["rank_one"], min(shares))
    assert relaxed["rank_one"] == pytest.approx(min(shares), abs=2e-4)


@pytest.mark.slow
def test_ieee_118_in_three_areas_reaches_central_least_squares(tmp_path):
    metered = Metered(case118(), AREAS_OF_118)
    result = run_json(write_job(tmp_path, **metered.write(tmp_path)))
    worst = np.abs(voltages_in(result["details"]) - metered.least_squares()).max()
    print(
        f"{worst:.0e} p.u. in {result['seconds']:.0f} s",
        result["details"]["relaxation"]["residual"],
    )
    assert (worst < 1e-6, result["warnings"]) == (True, [])
    assert max(len(node["details"]["buses"]) for node in result["nodes"].values()) < 60


@pytest.mark.parametrize(
    ("keep", "words"),
    [
        (lambda kind, bus, branch: kind == "v" or bus not in (7, 8), "do not fix bus 8$"),
        (lambda kind, bus, branch: bus not in (7, 8), "do not fix bus 8$"),
        # With nothing on the ties to it, the second area's angles float together.
        (
            lambda kind, bus, branch: kind == "v" or branch not in ("", 10, 18, 20),
            "do not fix buses 6, 11, 12, 13$",
        ),
    ],
)
def test_unobservable_buses_are_named(tmp_path, fourteen, keep, words):
    with pytest.raises(InputError, match=words):
        simulated(tmp_path, fourteen.write(tmp_path, keep))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("v,99,,1.0,0.01", "b.csv, line 2: a meter is on bus 99, which the case does not"),
        ("pf,6,1,5,1", "bus 6 has no branch 1 in service: it has 10, 11, 12, 13"),
        ("pq,6,,5,1", "no kind of meter 'pq'"),
        ("p,6,,5,0", "positive sigma"),
        ("v,6,,138,1", "per unit"),
    ],
)
def test_a_wrong_meter_is_named(tmp_path, fourteen, line, words):
    sections = fourteen.write(tmp_path)
    (tmp_path / "b.csv").write_text(f"kind,bus,branch,value,sigma\n{line}\n")
    with pytest.raises(InputError, match=words):
        simulated(tmp_path, sections)


def test_areas_that_meet_must_be_linked(tmp_path, fourteen):
    with pytest.raises(InputError, match=r"meet at buses .*14 need a link"):
        simulated(tmp_path, fourteen.write(tmp_path), network={"topology": "star"})


def test_a_meter_far_from_the_rest_gives_a_warning(tmp_path, fourteen):
    sections = fourteen.write(tmp_path)
    with (tmp_path / "b.csv").open("a") as file:
        file.write("p,6,,40,1\n")
    assert "may be wrong" in simulated(tmp_path, sections).warnings[0]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("mpc.branch", "mpc.lines", "no whole mpc.branch"),
        ("21.7", "rand(1)", "line 4"),
        ("21.7", "1/0", "line 4: a number in mpc.bus is not real and finite"),
        ("mpc.branch = [", "system('ls');\nmpc.branch = [", "line 18"),
        ("mpc.branch = [", "if 0\nmpc.baseMVA = 1;\nend\nmpc.branch = [", "line 18"),
        ("21.7", "(" * 5_000 + "1" + ")" * 5_000, "line 4"),
        ("21.7", "1:1e12", "line 4"),
        ("13.0\t14.0", "13.0\t15.0", "a branch ends at bus 15"),
    ],
    ids=range(8),
)
def test_a_broken_case_is_refused(tmp_path, old, new, words):
    write_case(path := tmp_path / "case.m", case14())
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        read_case(path)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", "%{\nmpc.baseMVA = 7;\n%}\n"),
        ("%{\n%{\n%}\nmpc.branch = [1 2 3];\n%}\n", ""),
        ("mpc.baseMVA = 7;\nmpc.branch = [1 2 0 1 0 0 0 0 0 0 1];\n", ""),
        ("", "mpc.baseMVA = 2^3 * 50/4;\nmpc.branch(:, [3 4]) = mpc.branch(:, [3 4]) * -(-1);\n"),
    ],
)
def test_comments_later_assignments_and_arithmetic_are_read_as_matlab_does(tmp_path, before, after):
    write_case(path := tmp_path / "case.m", case14())
    expected = admittance_of(path)
    path.write_text(before + path.read_text() + after)
    np.testing.assert_array_equal(admittance_of(path), expected)


def test_daemons_name_a_bad_meter_and_estimate_without_it(tmp_path):
    metered = Metered(case14(), AREAS_OF_14)
    metered.values[50] += 20 * metered.noise
    job = write_job(tmp_path, **metered.write(tmp_path))
    for rejects, used in (("true", metered.without([50])), ("false", metered)):
        result = run_json(job, "--set", f"learner.reject_bad_meters={rejects}")
        assert meters_in(result["details"]["bad_meters"]) == [metered.named(50)]
        assert "may be wrong" in result["warnings"][0]
        assert np.abs(voltages_in(result["details"]) - used.least_squares()).max() < 1e-6


def test_critical_meters_are_those_with_no_redundancy(tmp_path, fourteen):
    # Bus 8 hangs on one line, and keeps only its own two injections.
    kept = {("p", 8), ("q", 8)}
    involved = np.flatnonzero(np.abs(fourteen.jacobian(fourteen.truth)[:, 7]) > 1e-6)
    by_angle = np.flatnonzero(np.abs(fourteen.jacobian(fourteen.truth)[:, 14 + 6]) > 1e-6)
    metered = fourteen.without(
        [at for at in {*involved, *by_angle} if fourteen.named(at)[:2] not in kept]
    )
    result = simulated(tmp_path, metered.write(tmp_path))
    redundancies = metered.redundancies(voltages_in(result.details))
    expected = {metered.named(at) for at in np.flatnonzero(redundancies < 1e-6)}
    assert set(meters_in(result.details["critical_meters"])) == expected != set()
    assert "cannot be checked" in result.warnings[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "areas"), [(case14, AREAS_OF_14), (case30, AREAS_OF_30), (case118, AREAS_OF_118)]
)
def test_one_meter_that_is_20_deviations_off_is_named_alone(tmp_path, case, areas):
    assert min(trial_rates(Metered(case(), areas), tmp_path, 20)) >= 0.95


@needs_real_data
@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("name", ["case33bw", "case69", "case141", "case533mt_hi"])
def test_matpowers_feeders_give_pypowers_voltages(tmp_path, name):
    path = SHARED / "data" / "ieee-cases" / f"{name}.m"
    case = feeder(path)
    areas = [each.tolist() for each in np.array_split(1 + np.arange(len(case["bus"])), 3)]
    metered = Metered(case, areas, noise=0)
    sections = metered.write(tmp_path)
    (tmp_path / "case.m").write_bytes(path.read_bytes())
    result = run_json(write_job(tmp_path, **sections), timeout=880)
    worst = np.abs(voltages_in(result["details"]) - metered.truth).max()
    print(f"{worst:.0e} p.u. in {result['seconds']:.0f} s")
    assert (worst < 1e-6, result["details"]["bad_meters"]) == (True, [])
