"""IEEE cases with meters, and central estimators, all by way of PYPOWER."""

import copy
import csv
import re

import cvxpy
import numpy as np
from pypower.api import ext2int, makeYbus, ppoption, runpf
from scipy.optimize import least_squares

from onehop.jobs.plan import plan_from_file
from onehop.runtime.simulator import simulate
from tests.support.cli import write_job


def write_case(path, case):
    def table(name):
        rows = ("\t".join(map(repr, row)) + ";" for row in case[name].astype(float).tolist())
        return "\n".join([f"mpc.{name} = [", *rows, "];"])

    path.write_text(f"mpc.baseMVA = {case['baseMVA']};\n{table('bus')}\n{table('branch')}\n")


class Metered:
    """A case whose buses are numbered from 1, with a voltage meter and injection meters at every
    bus, and flow meters at every branch's from end. The noise is 0.01 per unit.
    """

    def __init__(self, case, areas, noise=0.01):
        self.case, self.areas, self.noise = case, areas, noise
        solved = ext2int(runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-9))[0])
        self.truth = solved["bus"][:, 7] * np.exp(1j * np.radians(solved["bus"][:, 8]))
        self.reference = int(np.argmax(solved["bus"][:, 1] == 3))
        admittance, flows, _ = makeYbus(solved["baseMVA"], solved["bus"], solved["branch"])
        self.admittance, count = admittance.toarray(), len(self.truth)
        starts = solved["branch"][:, 0].astype(int)
        serving = np.flatnonzero(case["branch"][:, 10]).tolist()
        self.meters = [
            (kind, bus, "", row)
            for kind, rows in (("v", np.eye(count)), ("p", self.admittance), ("q", self.admittance))
            for bus, row in enumerate(rows)
        ] + [
            (kind, bus, branch + 1, row)
            for kind in ("pf", "qf")
            for branch, bus, row in zip(serving, starts.tolist(), flows.toarray(), strict=True)
        ]
        self.read(np.random.default_rng(0))

    def read(self, random):
        self.values = self.readings(self.truth) + self.noise * random.normal(size=len(self.meters))

    def named(self, at):
        """A meter's kind, bus and branch, as a result has them."""
        kind, bus, branch, _ = self.meters[at]
        return kind, bus + 1, branch or None

    def jacobian(self, at):
        """By central differences."""
        nudges = 1e-6 * np.vstack([np.diag(at), 1j * np.diag(at)])
        nudges = np.delete(nudges, len(at) + self.reference, axis=0)
        return np.transpose([self.readings(at + d) - self.readings(at - d) for d in nudges]) / 2e-6

    def redundancies(self, at):
        """One less the hat matrix's diagonal."""
        return 1 - (np.linalg.qr(self.jacobian(at))[0] ** 2).sum(axis=1)

    def without(self, places):
        fewer = copy.copy(self)
        fewer.meters = [each for at, each in enumerate(self.meters) if at not in places]
        fewer.values = np.delete(self.values, list(places))
        return fewer

    def thinned(self, share):
        """With that share of the meters, at random, such that they still fix every bus."""
        random = np.random.default_rng(0)
        while True:
            fewer = self.without(np.flatnonzero(random.random(len(self.meters)) > share))
            if np.linalg.svdvals(fewer.jacobian(np.ones(len(self.truth)))).min() > 0.1:
                return fewer

    def readings(self, voltages):
        kinds, buses, _, rows = map(np.array, zip(*self.meters, strict=True))
        powers = voltages[buses] * (rows @ voltages).conj()
        return np.select(
            [kinds == "v", np.char.startswith(kinds, "p")],
            [abs(powers) ** 0.5, powers.real],
            powers.imag,
        )

    def write(self, folder, keep=lambda kind, bus, branch: True):
        write_case(folder / "case.m", self.case)
        for name, buses in zip("abcdef", self.areas, strict=False):
            with (folder / f"{name}.csv").open("w") as file:
                writer = csv.writer(file)
                writer.writerow(["kind", "bus", "branch", "value", "sigma"])
                for (kind, bus, branch, _), value in zip(self.meters, self.values, strict=True):
                    unit = 1 if kind == "v" else self.case["baseMVA"]
                    if bus + 1 in buses and keep(kind, bus + 1, branch):
                        writer.writerow([kind, bus + 1, branch, unit * value, unit * 0.01])
        return {"learner": {"kind": "power-grid", "case": "case.m"}, "data": {"target": None}}

    def least_squares(self):
        count, angle = len(self.truth), np.angle(self.truth[self.reference])

        def voltages(state):
            return state[:count] * np.exp(1j * np.insert(state[count:], self.reference, angle))

        start = np.append(np.ones(count), np.full(count - 1, angle))
        fit = least_squares(
            lambda state: self.readings(voltages(state)) - self.values,
            start,
            method="lm",
            xtol=1e-12,
            ftol=1e-12,
        )
        return voltages(fit.x)

    def relaxation(self):
        """The cost, and each area's buses with its block of V. Only the blocks need be definite."""
        count = len(self.truth)
        matrix, misfits = cvxpy.Variable((count, count), hermitian=True), []
        for (kind, bus, _, row), value in zip(self.meters, self.values, strict=True):
            power = matrix[bus] @ row.conj()
            reading = cvxpy.imag(power) if kind[0] == "q" else cvxpy.real(power)
            misfits.append((reading - value**2) / (2 * value) if kind == "v" else reading - value)
        held = [
            np.flatnonzero(self.admittance[np.array(each) - 1].any(axis=0)) for each in self.areas
        ]
        cones = [matrix[each][:, each] >> 0 for each in held]
        problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.norm(cvxpy.hstack(misfits))), cones)
        problem.solve(cvxpy.SCS, eps=1e-9, max_iters=200_000)
        return (problem.value / 0.01) ** 2, [
            (each, matrix.value[np.ix_(each, each)]) for each in held
        ]


def feeder(path):
    """One of MATPOWER's four, converted here as its last lines would."""
    text = re.sub("%.*", "", path.read_text())
    for written, value in {"135/sqrt(3)": 135 / 3**0.5, "12/sqrt(3)": 12 / 3**0.5}.items():
        text = text.replace(written, repr(value))
    text = text.replace("50/3", repr(50 / 3))
    case = {"version": "2", "baseMVA": float(re.search(r"baseMVA = (.*?);", text)[1])}
    for name in ("bus", "gen", "branch"):
        body = re.search(rf"mpc\.{name} = \[(.*?)\]", text, re.DOTALL)[1]
        case[name] = np.loadtxt(body.replace(";", "").splitlines(), ndmin=2)
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))
    if "Vbase" in text:
        case["branch"][:, 2:4] /= case["bus"][0, 9] ** 2 / case["baseMVA"]
        case["bus"][:, 2:4] /= 1000
    if "pf = 0.85" in text:
        case["bus"][:, 2:4] = np.outer(case["bus"][:, 2], [0.85, (1 - 0.85**2) ** 0.5])
    case["branch"] = case["branch"][:, :13]
    return case


def simulated(folder, sections, **others):
    sections["learner"]["relaxation_rounds"] = 50
    return simulate(plan_from_file(write_job(folder, **sections, **others)))


def meters_in(records):
    return [(each["kind"], each["bus"], each["branch"]) for each in records]


def trial_rates(metered, folder, trials):
    """The share of clean trials that name no meter, and of others that name just the wrong one."""
    random = np.random.default_rng(1)
    checkable = np.flatnonzero(metered.redundancies(metered.truth) > 1e-6)
    clean = named = 0
    for wrong in random.choice(checkable, trials):
        metered.read(random)
        clean += not simulated(folder, metered.write(folder)).details["bad_meters"]
        metered.values[wrong] += random.choice([-20, 20]) * metered.noise
        found = simulated(folder, metered.write(folder)).details["bad_meters"]
        named += meters_in(found) == [metered.named(wrong)]
    return clean / trials, named / trials


def voltages_in(details):
    return np.array(details["magnitude"]) * np.exp(1j * np.radians(details["angle"]))


AREAS_OF_14 = [[1, 2, 3, 4, 5], [6, 11, 12, 13], [7, 8, 9, 10, 14]]
AREAS_OF_30 = [[*range(1, 9), 28], [*range(9, 21)], [*range(21, 28), 29, 30]]
AREAS_OF_118 = [
    [*range(1, 33), 113, 114, 115, 117],
    [*range(33, 68)],
    [*range(68, 113), 116, 118],
]
