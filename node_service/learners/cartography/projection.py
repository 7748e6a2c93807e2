"""Latitude and longitude as a plane in which distances are true, near the readings."""

import math
from dataclasses import dataclass

import numpy as np

from node_service.network.communicator import Communicator, Steps
from protocol.errors import InputError
from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array

# Columns that are named as degrees but span more than this hold a local survey's own units.
_WIDEST_SURVEY = 5.0


@dataclass(frozen=True)
class Projection:
    """Equirectangular, in degrees of latitude. The default leaves places as they are."""

    # Which of a place's two numbers is its longitude.
    longitude: int | None = None
    # The longitude and the latitude of the readings' middle.
    meridian: float = 0.0
    parallel: float = 0.0

    def flat(self, places: Array) -> Array:
        if self.longitude is None:
            return places
        flat = places.copy()
        east = (places[:, self.longitude] - self.meridian + 180) % 360 - 180
        flat[:, self.longitude] = east * math.cos(math.radians(self.parallel))
        return flat

    def geographic(self, flat: Array) -> Array:
        if self.longitude is None:
            return flat
        places = flat.copy()
        east = flat[:, self.longitude] / math.cos(math.radians(self.parallel))
        places[:, self.longitude] = (east + self.meridian + 180) % 360 - 180
        return places


def corners_of(places: Array, comm: Communicator) -> Steps[Array]:
    """The least and the greatest of each column, over all the radios."""
    own = np.hstack([-places, places]).max(axis=0, initial=-MAX_MAGNITUDE)
    return np.asarray((yield from comm.max(own)).reshape(2, -1) * [[-1], [1]])


def projection_for(
    places: Array, names: tuple[str, str], is_geographic: bool | None, comm: Communicator
) -> Steps[Projection]:
    """Unless the names say otherwise, the latitude is first."""
    is_longitude = [any(word in name.casefold() for word in ("lon", "lng")) for name in names]
    longitude = 0 if is_longitude[0] else 1
    is_named = is_longitude[longitude] and "lat" in names[1 - longitude].casefold()
    if not (is_geographic or (is_geographic is None and is_named)):
        return Projection()
    # Readings on both sides of the date line are close together once counted from 0 to 360.
    east = places[:, longitude]
    columns = np.column_stack([places[:, 1 - longitude], east, east % 360])
    corners = yield from corners_of(columns, comm)
    spans = corners[1] - corners[0]
    narrower = 1 + int(spans[2] < spans[1])
    is_in_range = (np.abs(corners[:, :2]) <= [90, 360]).all()
    if is_geographic and not is_in_range:
        raise InputError("learner.geographic is set, but learner.position holds no degrees")
    if not (is_geographic or (is_in_range and max(spans[0], spans[narrower]) <= _WIDEST_SURVEY)):
        return Projection()
    return Projection(longitude, float(corners[:, narrower].mean()), float(corners[:, 0].mean()))
