"""What a particle filter must know: how the state moves, and how likely it makes a row."""

import math
from typing import ClassVar

import numpy as np

from node_service.learners.tracking.gaussian import Gaussian
from node_service.learners.tracking.linearisation import drawn
from protocol.peer import Array


class StateModel:
    """Subclass this with a `name`, which a job gives as `learner.model`.

    Particles are rows. Draw only from `random`: the nodes must all draw the same numbers.
    """

    name: ClassVar[str]
    # What the entries of the state are called.
    state: ClassVar[tuple[str, ...]]
    defined: ClassVar[dict[str, type["StateModel"]]] = {}

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            StateModel.defined[cls.name] = cls

    def initial(self, count: int, random: np.random.Generator) -> Array:
        """Draw from the prior for the first tick.

        Args:
            count: How many particles to draw.
            random: The generator to draw from.

        Returns:
            A row for each particle.
        """
        raise NotImplementedError

    def move(self, particles: Array, periods: float, random: np.random.Generator) -> Array:
        """Draw where each particle might be later.

        Args:
            particles: A row for each particle.
            periods: How much later, in units of `learner.period`.
            random: The generator to draw from.

        Returns:
            The moved particles, in the same order.
        """
        raise NotImplementedError

    def log_likelihood(self, particles: Array, row: Array) -> Array:
        """Say how well each particle explains one row.

        Args:
            particles: A row for each particle.
            row: The features and then the target. A gap is NaN.

        Returns:
            One log-likelihood for each particle.
        """
        raise NotImplementedError

    def residuals(self, particles: Array, row: Array) -> Array:
        """Say how far one row is from each particle. Without this, rows are not tested or gated.

        Args:
            particles: A row for each particle.
            row: As for `log_likelihood`.

        Returns:
            A row for each particle, with an entry for each measurement: what the particle would
            measure, less what was measured, over the noise's standard deviation.
        """
        raise NotImplementedError

    def is_usable(self, row: Array) -> bool:
        """Return whether `row` is to be given to `log_likelihood`. Other rows are skipped."""
        return not np.isnan(row).any()


class RangeAndBearing(StateModel):
    """Nearly constant velocity in the plane. A row is x, y, range, bearing and perhaps heading."""

    state = ("x", "y", "vx", "vy")

    def __init__(
        self, prior: Gaussian, acceleration: float, variances: tuple[float, float], outliers: float
    ) -> None:
        self._prior = prior
        self._acceleration = acceleration
        self._deviations = np.sqrt(variances)
        # An outlier is taken to be as likely as any value within a hundred deviations.
        self._outlier_log_density = math.log(outliers / 80) if outliers else -math.inf

    def initial(self, count: int, random: np.random.Generator) -> Array:
        return drawn(self._prior, count, random)

    def move(self, particles: Array, periods: float, random: np.random.Generator) -> Array:
        deviation = math.sqrt(self._acceleration * periods)
        kick, wander = deviation * random.standard_normal((2, len(particles), 2))
        travel = periods * (particles[:, 2:] + kick / 2 + wander / math.sqrt(12))
        return np.hstack([particles[:, :2] + travel, particles[:, 2:] + kick])

    def log_likelihood(self, particles: Array, row: Array) -> Array:
        logs = np.logaddexp(-(self.residuals(particles, row) ** 2) / 2, self._outlier_log_density)
        return np.asarray(logs.sum(axis=1))

    def residuals(self, particles: Array, row: Array) -> Array:
        east, north = (particles[:, :2] - row[:2]).T
        columns = []
        if not np.isnan(row[2]):
            columns.append((np.hypot(east, north) - row[2]) / self._deviations[0])
        bearing = row[3:].sum()
        if not np.isnan(bearing):
            turn = (np.arctan2(north, east) - bearing + np.pi) % (2 * np.pi) - np.pi
            columns.append(turn / self._deviations[1])
        return np.transpose(columns)

    def is_usable(self, row: Array) -> bool:
        """With a range or a bearing, or both."""
        return not (np.isnan(row[:2]).any() or np.isnan([row[2], row[3:].sum()]).all())
