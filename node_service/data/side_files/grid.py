"""A power grid. All is per unit on the case's base."""

import zlib
from dataclasses import dataclass

import numpy as np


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
