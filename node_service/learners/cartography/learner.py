"""RF cartography: a map of power over place and band, from radios at known places.

A row is one reading: a place, and the power in each band, one column a band. Each band's map is
a sum over candidate transmitters (the non-negative Lasso, or sparse total least squares) or a
thin-plate spline. Its weight is chosen by cross-validation over places, from each fold's pooled
second moments. The radios then fit it by ADMM, with those moments as the metric.

Shadowing multiplies a power, so least squares on linear powers then sees only the few largest.
By default such readings get a spline in decibels, where shadowing adds.

`band_fit.py` has the problem and the step. Source: the chapter, section 5.3.
"""

import zlib
from dataclasses import asdict
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from node_service.data.design.design import Batch
from node_service.learners.cartography import findings, units
from node_service.learners.cartography.band_fit import Band
from node_service.learners.cartography.bases import PathLoss, ThinPlate, basis_from, lattice
from node_service.learners.cartography.fitting import CAPPED, BandMaps
from node_service.learners.cartography.projection import Projection, corners_of, projection_for
from node_service.learners.numerics.geometry import distances, places_from
from node_service.learners.spec import Input, LearnerSettings, Predictor, Sends, Spec
from node_service.network.communicator import Communicator, Steps
from node_service.solve.learner import ModelOutput, Program, Setup
from node_service.solve.messages import Verdict
from node_service.solve.programs.iterate import Snapshot, iterate
from node_service.solve.programs.snapshots import Snapshots
from protocol.errors import InputError, quoted
from protocol.job import Data
from protocol.notices import Notice
from protocol.peer import Array
from protocol.result import Result
from protocol.settings import Positive, Scale, Strength

_FOLDS = 10
_MOST_MOMENTS = 4 * 10**6
# Readings are taken to be shadowed if they scatter by this many decibels about their spline, and
# the Lasso takes away less than this share of a flat map's error.
_SHADOWING = 2.0
_GOOD_FIT = 0.8


class _Maps(NamedTuple):
    """One way to map all the bands, cross-validated."""

    method: str
    basis: PathLoss | ThinPlate
    # What the powers are fitted in.
    scale: units.Scale
    bands: list[Band]
    notices: list[Notice]


class Cartography(Program):
    class Settings(LearnerSettings, frozen=True):
        method: Literal["auto", "lasso", "total-least-squares", "spline"] = "auto"
        unit: Literal["auto", "dBm", "dB", "linear", "mW", "W"] = "auto"
        # The columns of a reading's place. `data.features` are the bands.
        position: tuple[str, str] = ("x", "y")
        # Whether those are degrees. None goes by their names and their span.
        geographic: bool | None = None
        # Candidate transmitters, or the spline's knots. None is a lattice over the readings.
        candidates: Annotated[list[Any], Meta(max_length=625)] | None = None
        grid: Annotated[int, Meta(ge=2, le=25)] = 12
        # Gain is min(1, (reach / distance)^exponent). None is the candidates' spacing.
        reach: Scale | None = None
        exponent: Annotated[float, Meta(gt=0, le=10)] = 3.0
        # For total least squares: the variance of an error in a gain, over that of a reading.
        gain_uncertainty: Positive | None = None
        # The weight on the penalty for each row, as scikit-learn's. None cross-validates.
        alpha: Strength | None = None

        def check(self, data: Data) -> None:
            if data.features == () and data.target is None:
                raise InputError("list the bands' columns in data.features")
            if self.candidates is not None:
                places_from("candidates", self.candidates)

        def extra_columns(self) -> tuple[str, ...]:
            return self.position

    figure = "relative distance from the pooled map"

    def __init__(self, settings: Settings, setup: Setup) -> None:
        super().__init__(setup)
        data = setup.data
        self._settings = settings
        self.parameters = (data.features or ()) + ((data.target,) if data.target else ())
        self._blocks: list[Array] = [np.zeros((0, 2 + len(self.parameters)))]
        self._snapshots: Snapshots[Snapshot] = Snapshots()

    def add(self, rows: Batch) -> None:
        parts = (rows.extra, rows.features, rows.target)
        block = np.column_stack([each for each in parts if each is not None])
        usable = ~np.isnan(block[:, :2]).any(axis=1) & ~np.isnan(block[:, 2:]).all(axis=1)
        self._blocks.append(block[usable])
        self.counts.reject(int((~usable).sum()))

    def finish(self) -> None:
        self._places, self._powers = np.hsplit(np.vstack(self._blocks), [2])
        self._blocks = []

    def run(self, comm: Communicator) -> Steps[Verdict]:
        settings = self._settings
        self._projection = yield from projection_for(
            self._places, settings.position, settings.geographic, comm
        )
        self._scale, has_decibels = yield from units.scale_of(self._powers, settings.unit, comm)
        centres = yield from self._centres(comm)
        has_spline = np.linalg.matrix_rank(centres - centres.mean(axis=0)) == 2
        if settings.method == "spline" and not has_spline:
            raise InputError("a spline needs places that are not all on one line")
        in_db = None
        if has_decibels and has_spline:
            in_db = yield from self._cross_validate("spline", "dB", centres, comm)
        maps = yield from self._choose(in_db, centres, comm)
        for band in maps.bands:
            band.weight = band.weight if settings.alpha is None else settings.alpha * band.rows
            if maps.method == "total-least-squares":
                band.uncertainty = settings.gain_uncertainty or band.usual_uncertainty()
        problem = BandMaps(maps.bands, maps.basis.design(centres[:1]).shape[1], comm.members)
        if comm.run.method == "newton":
            verdict = problem.solve_directly(comm)
        else:
            verdict = yield from iterate(problem, comm.penalty, self._snapshots, comm)
        found = findings.occupancy(maps.bands, in_db and in_db.bands)
        self.shown = self._present(maps, problem.mean, found)
        return replace(verdict, notices=(*maps.notices, *found.notices))

    def _centres(self, comm: Communicator) -> Steps[Array]:
        corners = yield from corners_of(self._projection.flat(self._places), comm)
        if (corners[0] >= corners[1]).all():
            raise InputError("a map needs readings from more than one place")
        if self._settings.candidates is None:
            return lattice(corners, self._settings.grid)
        return self._projection.flat(places_from("candidates", self._settings.candidates))

    def _choose(self, in_db: _Maps | None, centres: Array, comm: Communicator) -> Steps[_Maps]:
        settings = self._settings
        method = settings.method
        # These settings speak of the Lasso.
        is_open = method == "auto" and settings.alpha is None and settings.reach is None
        if in_db and self._scale == "dB" and method in ("auto", "spline"):
            return in_db
        method = "lasso" if method == "auto" else method
        linear = yield from self._cross_validate(method, "linear", centres, comm)
        if in_db and is_open and any(map(_is_shadowed, linear.bands, in_db.bands)):
            return in_db
        return linear

    def _cross_validate(
        self, method: str, scale: units.Scale, centres: Array, comm: Communicator
    ) -> Steps[_Maps]:
        """Each band is cross-validated at one node, which tells the others."""
        basis = self._basis(method, centres)
        bands = yield from self._pool_moments(basis, scale, comm)
        choices: Array = np.zeros((len(bands), 4))
        turn = (yield from comm.gather(comm.name)).index(comm.name)
        for at in range(turn, len(bands), comm.members):
            choices[at] = (*bands[at].cross_validate(), bands[at].was_capped)
        choices = yield from comm.sum(choices)
        notices = []
        for band, choice in zip(bands, choices.tolist(), strict=True):
            band.weight, band.explained, band.held_out_error, was_capped = choice
            if was_capped:
                text = f"in cross-validating {quoted(band.name)}, {CAPPED}"
                notices.append(Notice(f"capped {band.name}", text))
        return _Maps(method, basis, scale, bands, notices)

    def _basis(self, method: str, centres: Array) -> PathLoss | ThinPlate:
        if method == "spline":
            return ThinPlate(centres)
        gaps = np.sort(distances(centres, centres))[:, 1:2]
        spacing = float(np.median(gaps)) if gaps.size else 1.0
        return PathLoss(centres, self._settings.reach or spacing, self._settings.exponent)

    def _pool_moments(
        self, basis: PathLoss | ThinPlate, scale: units.Scale, comm: Communicator
    ) -> Steps[list[Band]]:
        design = basis.design(self._projection.flat(self._places))
        if len(self.parameters) * (design.shape[1] + 1) ** 2 > _MOST_MOMENTS:
            raise InputError("too many bands for so many candidates: lower learner.grid")
        # By place, so that a second reading at the same one cannot vouch for the first.
        folds = np.array([zlib.crc32(each.tobytes()) % _FOLDS for each in self._places + 0.0], int)
        bands = []
        readings = units.converted(self._powers, self._scale, scale)
        for name, powers in zip(self.parameters, readings.T, strict=True):
            rows = np.column_stack([design, powers])
            parts = [rows[(folds == fold) & ~np.isnan(powers)] for fold in range(_FOLDS)]
            own = np.array([part.T @ part for part in parts])
            pooled = yield from comm.sum(own)
            bands.append(Band(name, own.sum(axis=0), pooled, isinstance(basis, PathLoss)))
        return bands

    def _present(self, maps: _Maps, fitted: Array, found: findings.Occupancy) -> ModelOutput:
        """The estimate is each band's highest power on the map, in the readings' own unit."""
        basis = maps.basis
        in_own_unit = partial(units.converted, given=maps.scale, wanted=self._scale)
        mapped = fitted @ basis.design(basis.centres).T
        transmitters = []
        for band, coefficients, powers in zip(maps.bands, fitted, mapped, strict=True):
            peaks = [(basis.centres[powers.argmax()], float(powers.max()))]
            if isinstance(basis, PathLoss):
                peaks = findings.sources(basis.centres, coefficients[:-1])
            for place, power in peaks if band.name in found.occupied else ():
                ((x, y),) = self._projection.geographic(place[None]).tolist()
                power = in_own_unit(np.array(power)).item()
                transmitters.append({"band": band.name, "x": x, "y": y, "power": power})
        description = basis.description() | {
            "centres": self._projection.geographic(basis.centres).tolist(),
            "coefficients": fitted.tolist(),
            "scale": maps.scale,
            "projection": asdict(self._projection),
        }
        details = {
            "method": maps.method,
            "unit": self._scale,
            "occupied": found.occupied,
            "undetermined": found.undetermined,
            "transmitters": transmitters,
            "alpha": [float(band.weight / max(band.rows, 1)) for band in maps.bands],
            "explained": [float(band.explained) for band in maps.bands],
            "map": description,
        }
        if maps.method == "total-least-squares":
            details["gain_uncertainty"] = [band.uncertainty for band in maps.bands]
        is_heard = [bool(band.rows) for band in maps.bands]
        return ModelOutput(self.parameters, in_own_unit(mapped.max(axis=1)) * is_heard, details)

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        """The strongest band's power at each place, and then each band's."""
        description = result.details["map"]
        projection = Projection(**description.get("projection", {}))
        centres = projection.flat(np.array(description["centres"], float))
        basis = basis_from(description | {"centres": centres})
        fitted = np.array(description["coefficients"])
        scales = description.get("scale", "linear"), result.details.get("unit", "linear")
        # A band that nobody has heard has no map, and 0 dBm would be the strongest of all.
        is_heard = fitted.any(axis=1) | (scales[0] == "linear") | (not fitted.any())

        def power(coefficients: Array, places: Array) -> Array:
            powers = basis.design(projection.flat(places)) @ np.atleast_2d(coefficients).T
            return units.converted(powers.max(axis=1), *scales)

        bands = zip(result.parameters, np.where(is_heard[:, None], fitted, np.nan), strict=True)
        position = list(result.settings.get("position", ("x", "y")))
        by_band = {name: partial(power, each) for name, each in bands}
        return Predictor(position, partial(power, fitted[is_heard]), by_band)


def _is_shadowed(linear: Band, in_db: Band) -> bool:
    is_scattered = findings.has_a_shape_in_db(in_db) and in_db.held_out_error > _SHADOWING**2
    return is_scattered and linear.explained < _GOOD_FIT


SPEC = Spec(
    Cartography.Settings,
    Cartography,
    Sends.ROWS,
    input=Input(keeps_gaps=True),
    methods=("admm", "newton"),
    predictor=Cartography.predictor,
)
