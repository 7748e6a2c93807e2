"""What the maps say: which bands are in use, and where their transmitters are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from node_service.learners.cartography.band_fit import Band
from node_service.learners.numerics.geometry import distances
from protocol.errors import listed, quoted
from protocol.notices import Notice
from protocol.peer import Array

# A band is occupied if its map takes away this share of a flat map's held-out error.
_OCCUPIED = 0.2
# In decibels the noise is near Gaussian, so less will do: the error of so many readings.
_SIGNIFICANT_READINGS = 20
_LEAST_SHARE = 0.03
# A flat band that is this many decibels above the quietest is not taken to be free.
_LOUD = 10.0
# With fewer readings, a flat map shows nothing.
_FEW_READINGS = 20
# A source is worth naming if it has this share of its band's strongest.
_LIKELY = 0.1


class Occupancy(NamedTuple):
    occupied: list[str]
    # Those that are neither shown to be occupied, nor to be free.
    undetermined: list[str]
    notices: list[Notice]


def has_a_shape_in_db(band: Band) -> bool:
    share = _SIGNIFICANT_READINGS / max(band.rows, 1)
    return band.explained >= min(_OCCUPIED, max(share, _LEAST_SHARE))


def occupancy(bands: Sequence[Band], in_db: Sequence[Band] | None) -> Occupancy:
    """`in_db` are the same bands as splines in decibels, which shadowing cannot make fail."""
    occupied = []
    undetermined = []
    failed = []
    quietest = min((each.mean for each in in_db or () if each.rows), default=0.0)
    for at, band in enumerate(bands):
        spline = in_db[at] if in_db else None
        is_mapped = has_a_shape_in_db(band) if band is spline else band.explained >= _OCCUPIED
        if is_mapped or (spline and has_a_shape_in_db(spline)):
            occupied.append(band.name)
            failed += [] if is_mapped else [band.name]
        elif band.rows < _FEW_READINGS or (spline and spline.mean > quietest + _LOUD):
            undetermined.append(band.name)
    heard = {band.name for band in bands if band.rows}
    notices = []
    if unheard := [band.name for band in bands if not band.rows]:
        notices.append(Notice("unheard", f"no radio has a reading of {_named(unheard)}"))
    if failed:
        text = (
            f"the map of {_named(failed)} is little or no better than a flat one, though the band "
            "is occupied: leave out learner.method, so that it is fitted in decibels"
        )
        notices.append(Notice("failed map", text))
    if not occupied:
        undetermined = [band.name for band in bands]
    if doubtful := [name for name in undetermined if name in heard]:
        text = (
            f"the map of {_named(doubtful)} is no better than a flat one, which does not show "
            "that the band is free: compare its level with the receivers' noise"
        )
        notices.append(Notice("flat map", text))
    return Occupancy(occupied, undetermined, notices)


def _named(names: Sequence[str]) -> str:
    return listed(list(map(quoted, names)))


def sources(centres: Array, strengths: Array) -> list[tuple[Array, float]]:
    """The place and power of each group of neighbouring candidates, strongest first.

    A transmitter that stands between some candidates shows in them all.
    """
    apart = distances(centres, centres)
    near = apart <= 1.5 * np.median(np.sort(apart)[:, min(1, len(apart) - 1)])
    left = strengths.copy()
    found = []
    while left.max() > 0:
        group = near[left.argmax()] * left
        found.append((group @ centres / group.sum(), float(group.sum())))
        left -= group
    found.sort(key=lambda source: -source[1])
    return [source for source in found if source[1] >= _LIKELY * found[0][1]]
