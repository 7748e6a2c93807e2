"""A power grid, and what its meters would read. All is per unit on the case's base.

Every meter reads Re or Im of v[bus] * conj(current @ v), for some row `current`: linear in the
matrix V = v v^H. A voltage meter is the same once it is squared.
"""

import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from protocol.peer import Array

KINDS = ("v", "p", "q", "pf", "qf")


@dataclass(frozen=True)
class Grid:
    base: float
    # Bus numbers, and each bus's shunt admittance.
    buses: np.ndarray
    shunts: np.ndarray
    # For each branch in service: its row in the case from 1, the places of its two ends in
    # `buses`, and the 2 by 2 admittance from their voltages to the currents into it.
    numbers: np.ndarray
    ends: np.ndarray
    admittances: np.ndarray
    # The place of the bus whose angle is fixed, and that angle in radians.
    reference: int
    angle: float

    @property
    def digest(self) -> int:
        return zlib.crc32(np.concatenate([self.buses, self.ends.ravel()]).astype("<i8").tobytes())

    def injection(self, bus: int) -> np.ndarray:
        """A row of the admittance matrix."""
        row = np.zeros(len(self.buses), complex)
        row[bus] = self.shunts[bus]
        for branch, end in np.argwhere(self.ends == bus):
            row += self.flow(branch, end)
        return row

    def flow(self, branch: int, end: int) -> np.ndarray:
        row = np.zeros(len(self.buses), complex)
        np.add.at(row, self.ends[branch], self.admittances[branch, end])
        return row

    def around(self, buses: np.ndarray) -> np.ndarray:
        """These buses and their next-hop neighbours."""
        return np.union1d(buses, self.ends[np.isin(self.ends, buses).any(axis=1)]).astype(int)


class Meters(NamedTuple):
    """An area's, over the buses that it holds. A reactive meter's `currents` are times j."""

    at: np.ndarray
    currents: np.ndarray
    is_voltage: np.ndarray
    values: Array
    deviations: Array

    def only(self, kept: np.ndarray) -> "Meters":
        return Meters(*(column[kept] for column in self))

    def linearised(self, voltages: np.ndarray) -> tuple[Array, Array]:
        """The misfits in deviations, and their Jacobian in the angles and then the magnitudes."""
        here = voltages[self.at]
        drawn = (self.currents @ voltages).conj()
        readings = (here * drawn).real
        # For a change dv = v * z, a reading changes by Re(slopes @ z).
        slopes = here.conj()[:, None] * self.currents * voltages
        slopes[np.arange(len(self.at)), self.at] += here * drawn
        jacobian = np.hstack([-slopes.imag, slopes.real / np.abs(voltages)])
        readings[self.is_voltage] **= 0.5
        jacobian[self.is_voltage] /= 2 * readings[self.is_voltage, None]
        return (self.values - readings) / self.deviations, jacobian / self.deviations[:, None]

    def squared(self) -> tuple[Array, Array]:
        """The values and deviations, with each voltage's squared."""
        scale = np.where(self.is_voltage, self.values, 1.0)
        return self.values * scale, self.deviations * np.where(self.is_voltage, 2 * scale, 1.0)
