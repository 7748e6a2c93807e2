"""Three control areas estimate the voltages of a made-up grid, each from its own meters."""

import numpy as np

from node_service.data.side_files.matpower import read_case
from onehop.demos.context import DemoContext, Showing
from onehop.jobs.job_file import Document

_AREAS = {"north": range(4), "east": range(4, 8), "west": range(8, 12)}
_CHORDS = [(1, 4), (5, 8), (9, 12), (2, 7)]
_BASE = 100
_SIGMA = 0.01


def write(context: DemoContext) -> tuple[Document, np.ndarray]:
    """A job, and the true voltages."""
    random = np.random.default_rng(0)
    count = sum(map(len, _AREAS.values()))
    buses = [f"{at + 1} {1 if at else 3} 0 0 0 0 1 1 0;" for at in range(count)]
    branches = [
        f"{start} {end} {reactance / 4:.4f} {reactance:.4f} 0.02 0 0 0 0 0 1;"
        for start, end in [*((at + 1, (at + 1) % count + 1) for at in range(count)), *_CHORDS]
        for reactance in [random.uniform(0.05, 0.2)]
    ]
    tables = [f"mpc.baseMVA = {_BASE};", "mpc.bus = [", *buses, "];", "mpc.branch = [", *branches]
    (context.folder / "grid.m").write_text("\n".join([*tables, "];\n"]))
    grid = read_case(context.folder / "grid.m")
    angles = -0.2 * np.sin(np.pi * np.arange(count) / count)
    voltages = (1.04 + angles / 4 + 0.005 * random.normal(size=count)) * np.exp(1j * angles)
    for area, own in _AREAS.items():
        meters: list[tuple[str, int, object, float]] = []
        for bus in own:
            power = voltages[bus] * np.conj(grid.injection(bus) @ voltages)
            meters += [("v", bus, "", abs(voltages[bus]))]
            meters += [("p", bus, "", power.real), ("q", bus, "", power.imag)]
            for branch in np.flatnonzero(grid.ends[:, 0] == bus).tolist():
                power = voltages[bus] * np.conj(grid.flow(branch, 0) @ voltages)
                meters += [("pf", bus, branch + 1, power.real), ("qf", bus, branch + 1, power.imag)]
        rows = [
            [kind, bus + 1, line, round(unit * random.normal(value, _SIGMA), 4), unit * _SIGMA]
            for kind, bus, line, value in meters
            for unit in [1 if kind == "v" else _BASE]
        ]
        context.write_rows(f"{area}.csv", [["kind", "bus", "branch", "value", "sigma"], *rows])
    job = {"learner": {"kind": "power-grid", "case": "grid.m"}, "data": {"files": "*.csv"}}
    return job, voltages


def run(context: DemoContext) -> Showing:
    job, voltages = write(context)
    result = context.run(job)
    if len(result.details.get("buses", ())) < len(voltages):
        return Showing(result)
    cases = {}
    for name, found in (("relaxation", result.details["relaxation"]), ("refined", result.details)):
        errors = found["magnitude"] * np.exp(1j * np.radians(found["angle"])) - voltages
        cases[name] = {"worst error (p.u.)": float(np.abs(errors).max())}
    cases["relaxation"]["share of rank one"] = result.details["relaxation"]["rank_one"]
    truth = {"magnitude": np.abs(voltages).tolist(), "angle": np.angle(voltages, True).tolist()}
    return Showing(result, cases=cases, truth=truth)
