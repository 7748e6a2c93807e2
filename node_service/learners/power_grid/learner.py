"""Power-system state estimation, by areas that each hold their own meters.

An area holds the buses at which it has meters, and their next-hop neighbours. The areas solve the
semidefinite relaxation, which needs no starting point, take voltages from its leading
eigenvectors, and refine those by Gauss-Newton to the weighted least-squares estimate.

`sdp.py` and `gauss_newton.py` have the problems and the recursions, and `bad_data.py` the tests.
Source: the chapter, section 3.1.2.
"""

import math
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from node_service.data.design.design import Batch
from node_service.data.side_files.grid import Grid
from node_service.data.side_files.matpower import read_case
from node_service.learners.power_grid.bad_data import screen
from node_service.learners.power_grid.findings import MeterRow, gather, notices_of
from node_service.learners.power_grid.gauss_newton import Unknowns, unobservable
from node_service.learners.power_grid.model import KINDS, Meters
from node_service.learners.power_grid.sdp import Relaxation, usual_rounds
from node_service.learners.spec import Input, LearnerSettings, Sends, Spec
from node_service.network.communicator import Communicator, Round, Steps
from node_service.solve.learner import ModelOutput, Program, Setup
from node_service.solve.messages import Verdict, out_of_steps
from node_service.solve.programs.iterate import Snapshot, iterate
from node_service.solve.programs.snapshots import Snapshots
from protocol.errors import InputError, RowError, listed, quoted, require_shape, suggestion
from protocol.job import Data
from protocol.limits import MAX_AREA_BUSES, MAX_METERS
from protocol.peer import Array
from protocol.settings import Share


class PowerGrid(Program):
    class Settings(LearnerSettings, frozen=True):
        # The MATPOWER case file.
        case: str = ""
        # Whether powers are in MW and MVAr, or per unit.
        per_unit: bool = False
        # The relaxation stops at this relative residual, or after this many rounds. None is a
        # number that suits the largest area.
        relaxation_tolerance: Share = 1e-8
        relaxation_rounds: Annotated[int, Meta(ge=1, le=10**7)] | None = None
        # Whether the estimate is made without the bad meters. They are listed either way.
        reject_bad_meters: bool = True

        def check(self, data: Data) -> None:
            if not self.case:
                raise InputError("name the MATPOWER case file in learner.case")
            if data.target or len(data.features or "four") != 4:
                raise InputError(
                    "data.features must be the columns of the bus, branch, value and deviation, "
                    "with no data.target"
                )

        def default_features(self) -> tuple[str, ...]:
            return ("bus", "branch", "value", "sigma")

        def label_column(self, data: Data) -> str:
            return "kind"

        def side_file(self, node: str) -> tuple[str, str]:
            return "case", self.case

    figure = "relative residual of the relaxation"

    def __init__(self, settings: Settings, setup: Setup) -> None:
        super().__init__(setup)
        self._settings = settings
        self._read: list[tuple[int, np.ndarray, bool, float, float]] = []
        self._rows: list[MeterRow] = []
        self._snapshots: Snapshots[Snapshot] = Snapshots()
        self._grid: Grid = setup.side_file
        self._places = {number: at for at, number in enumerate(self._grid.buses.tolist())}
        self.counts.digest = self._grid.digest

    def add(self, rows: Batch) -> None:
        lines = zip(rows.labels, rows.features.tolist(), strict=True)
        for row, (label, values) in enumerate(lines):
            if math.isnan(values[2]):
                self.counts.reject(1)
                continue
            kind = label.strip().lower()
            try:
                self._read.append(self._meter(kind, *values))
            except InputError as error:
                raise RowError(row, str(error)) from None
            bus, branch, value, sigma = values
            flow_branch = int(branch) if kind in ("pf", "qf") else None
            self._rows.append(MeterRow(kind, int(bus), flow_branch, value, sigma))
        if self.counts.rows > MAX_METERS:
            raise InputError(f"past the limit of {MAX_METERS:,} meters in an area")

    def _meter(
        self, kind: str, bus: float, branch: float, value: float, deviation: float
    ) -> tuple[int, np.ndarray, bool, float, float]:
        grid = self._grid
        if kind not in KINDS:
            raise InputError(f"no kind of meter {quoted(kind)}: {suggestion(kind, KINDS)}")
        at = self._places.get(bus)
        if at is None:
            raise InputError(f"a meter is on bus {bus:g}, which the case does not have")
        if not deviation >= 1e-12 or (kind == "v" and not 0.1 < value < 10):
            raise InputError("a meter needs a positive sigma, and a voltage must be per unit")
        if kind == "v":
            return at, np.arange(len(grid.buses)) == at, True, value, deviation
        if kind in ("p", "q"):
            current = grid.injection(at)
        elif len(found := np.argwhere((grid.ends == at) & (grid.numbers == branch)[:, None])):
            current = grid.flow(*found[0])
        else:
            there = ", ".join(map(str, grid.numbers[(grid.ends == at).any(axis=1)]))
            raise InputError(f"bus {bus:g} has no branch {branch:g} in service: it has {there}")
        unit = 1.0 if self._settings.per_unit else grid.base
        return at, current * (1j if kind[0] == "q" else 1), False, value / unit, deviation / unit

    def finish(self) -> None:
        at, currents, *rest = (np.array([each[n] for each in self._read]) for n in range(5))
        self._held = held = self._grid.around(at)
        if len(held) > MAX_AREA_BUSES:
            raise InputError(f"past the limit of {MAX_AREA_BUSES} buses in an area")
        currents = currents.reshape(-1, len(self._grid.buses))[:, held].astype(complex)
        self._meters = Meters(np.searchsorted(held, at), currents, rest[0].astype(bool), *rest[1:])
        self._read = []

    def run(self, comm: Communicator) -> Steps[Verdict]:
        overlaps = yield from self._meet(comm)
        yield from self._check_observable(comm)
        settings = self._settings
        relaxed = Relaxation(self._meters, overlaps, settings.relaxation_tolerance, comm.run)
        most = settings.relaxation_rounds or usual_rounds((yield from comm.max(len(self._held))))
        yield from iterate(relaxed, 1.0, self._snapshots, comm, most)
        voltages, share = yield from self._recover(relaxed, overlaps, comm)
        summary = {
            "cost": relaxed.cost,
            "residual": relaxed.residual,
            "rank_one": share,
            "reached_cap": relaxed.residual > settings.relaxation_tolerance,
        }
        details: dict[str, Any] = {"relaxation": summary | _polar(voltages[self._known])}
        self._show(voltages, details)
        if comm.step_limit_reached:
            return out_of_steps(comm.run)
        return (yield from self._estimate(voltages[self._held], details, comm))

    def _estimate(
        self, start: np.ndarray, details: dict[str, Any], comm: Communicator
    ) -> Steps[Verdict]:
        screened = yield from screen(self._meters, start, self._unknowns, comm)
        rejects = self._settings.reject_bad_meters
        fit = screened.without_bad if rejects else screened.with_all
        if fit.failure:
            reason = f"in Gauss-Newton, {fit.failure}: look for a wrong meter"
            return Verdict("unconverged", reason)
        findings = yield from gather(self._rows, self._meters, screened, comm)
        self.counts.rows = len(fit.misfits)
        self.counts.set_aside = len(self._rows) - self.counts.rows
        details = details | {
            "cost": fit.cost,
            "degrees_of_freedom": fit.freedom,
            "bad_meters": findings.bad,
            "critical_meters": findings.critical,
        }
        self._show((yield from self._assemble(fit.voltages, comm)), details)
        return Verdict("converged", notices=tuple(notices_of(findings, screened, not rejects)))

    def _meet(self, comm: Communicator) -> Steps[dict[str, np.ndarray]]:
        """Find out who else holds each bus. Returns the overlap with each neighbour."""
        grid = self._grid
        held = self._held
        if len(set((yield from comm.gather(grid.digest)))) > 1:
            raise InputError("the areas do not all have the same learner.case")
        heard = yield Round(dict.fromkeys(comm.neighbours, held.astype(float)))
        require_shape(heard.keys() == set(comm.neighbours))
        overlaps = {name: np.flatnonzero(np.isin(held, heard[name])) for name in comm.neighbours}
        self._holders = yield from comm.sum(self._spread(np.ones(len(held))))
        self._known = self._holders > 0
        reached = 1 + np.bincount(np.concatenate([held[:0], *overlaps.values()]), None, len(held))
        apart = (yield from comm.max(self._spread(reached))) < self._holders
        if apart.any():
            raise InputError(
                f"the areas that meet at {self._named(apart)} need a link between them: "
                "add it to network.edges"
            )
        if not self._known.any():
            raise InputError("no area has a meter with a value")
        self._reference = grid.reference if self._known[grid.reference] else self._known.argmax()
        is_free = np.append(held != self._reference, np.ones(len(held), bool))
        shared = np.tile(self._holders > 1, 2)
        shared[self._reference] = False
        places = np.where(shared, shared.cumsum() - 1, -1)
        self._unknowns = Unknowns(
            is_free,
            grid.angle,
            places=places[np.append(held, held + len(grid.buses))][is_free],
            shared=int(shared.sum()),
            total=2 * int(self._known.sum()) - 1,
        )
        return {name: each for name, each in overlaps.items() if len(each)}

    def _check_observable(self, comm: Communicator) -> Steps[None]:
        """The buses of an area that is lost are only left out."""
        unseen = yield from unobservable(self._meters, self._unknowns, comm)
        blind = (yield from comm.sum(self._spread(unseen.reshape(2, -1).sum(axis=0)))) > 0
        blind = blind | (~self._known & comm.is_whole)
        if blind.any():
            raise InputError(f"unobservable: the meters do not fix {self._named(blind)}")

    def _recover(
        self, relaxed: Relaxation, overlaps: dict[str, np.ndarray], comm: Communicator
    ) -> Steps[tuple[np.ndarray, float]]:
        """All the voltages, and the least share of an area's trace in its leading eigenvalue."""
        values, vectors = np.linalg.eigh(relaxed.matrix)
        own = (vectors[:, -1:] * np.sqrt(values[-1:].clip(0))).ravel()
        share = values[-1] / values.sum() if len(values) else 1.0
        # An eigenvector's phase is open. It is passed on from the reference, area by area.
        if is_turned := self._reference in self._held:
            own *= np.exp(1j * (self._grid.angle - np.angle(own[self._held == self._reference])))
        for _ in range(comm.members - 1):
            told = overlaps if is_turned else {}
            outgoing = {name: own[shared].view(float) for name, shared in told.items()}
            heard = yield Round(outgoing)
            if heard and not is_turned:
                alike = sum(np.vdot(own[overlaps[n]], heard[n].view(complex)) for n in heard)
                own = own * np.exp(1j * np.angle(alike))
                is_turned = True
        least = -float((yield from comm.max(-share)))
        return (yield from self._assemble(own, comm)), least

    def _spread(self, own: np.ndarray) -> Array:
        """Over all the grid's buses, with zero at those that this area does not hold."""
        everywhere = np.zeros(len(self._grid.buses))
        everywhere[self._held] = own
        return everywhere

    def _assemble(self, own: np.ndarray, comm: Communicator) -> Steps[np.ndarray]:
        parts = yield from comm.sum(np.array([self._spread(own.real), self._spread(own.imag)]))
        return np.asarray((parts[0] + 1j * parts[1]) / np.maximum(self._holders, 1))

    def _named(self, chosen: np.ndarray) -> str:
        numbers = self._grid.buses[chosen].tolist()
        noun = "buses" if len(numbers) > 1 else "bus"
        return f"{noun} {listed([str(number) for number in numbers], 30)}"

    def _show(self, voltages: np.ndarray, details: dict[str, Any]) -> None:
        buses = self._grid.buses[self._known].tolist()
        polar = _polar(voltages[self._known])
        self.shown = ModelOutput(
            tuple(f"{part} {bus}" for bus in buses for part in polar),
            np.column_stack(list(polar.values())).ravel(),
            {"buses": buses} | polar | details,
            own={"buses": self._grid.buses[self._held].tolist()},
        )


def _polar(voltages: np.ndarray) -> dict[str, list[float]]:
    return {"magnitude": np.abs(voltages).tolist(), "angle": np.angle(voltages, True).tolist()}


SPEC = Spec(
    PowerGrid.Settings,
    PowerGrid,
    Sends.ROWS,
    input=Input(keeps_gaps=True),
    side_file=lambda path, data: read_case(path),
)
