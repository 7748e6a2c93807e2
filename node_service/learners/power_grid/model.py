"""What a grid's meters would read. All is per unit on the case's base.

Every meter reads Re or Im of v[bus] * conj(current @ v), for some row `current`: linear in the
matrix V = v v^H. A voltage meter is the same once it is squared.
"""

from typing import NamedTuple

import numpy as np

from protocol.peer import Array

KINDS = ("v", "p", "q", "pf", "qf")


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
