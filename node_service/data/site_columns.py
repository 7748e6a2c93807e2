"""Whether a site's columns are on another scale than the other sites', as in other units.

Each site describes a column by its centre and its spread, over the middle of a sample of its rows.
Those figures are summed over the sites, and each site then compares its own with the others'.
Under masking every sum is over rows, so a site has only the mean and deviation of the other rows.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from node_service.network.totals import Sum, Totals
from protocol.errors import quoted
from protocol.notices import NODE, SITE_FIT, Notice, fault
from protocol.peer import Array

# The sample holds from half of this many rows to all of them, spread evenly through the file.
_SAMPLE_ROWS = 1_024
_FEWEST_ROWS = 10
_MOST_COLUMNS = 1_000
_MOST_NAMED = 4
# The share that is trimmed from each end, and the deviation that it leaves of a normal variable's.
_TRIMMED = 0.1
_TRIMMED_DEVIATION = 0.66
# A variance below this share of the mean square is rounding error.
_ROUNDING = 1e-13
# For many rows, a spread is apart at this ratio. A centre is apart at so many spreads if the
# spreads differ too, as between Celsius and Fahrenheit, and else only at far more.
_SPREAD_RATIO = 5.0
_SHIFT = 2.5
_RATIO_WITH_SHIFT = 1.5
_SHIFT_ALONE = 10.0
# Those grow by this over the root of the rows.
_SAMPLING = 7.0
# The same, for a column of two values whose commoner one is the rarer elsewhere.
_SHARE_GAP = 0.3
_SHARE_SAMPLING = 1.5


class _Others(NamedTuple):
    """Of one figure, over the other sites that have it."""

    mean: float
    # Zero if it is not known.
    deviation: float = 0.0

    @classmethod
    def of(cls, count: float, total: float, squares: float) -> "_Others":
        mean = total / count
        return cls(mean, math.sqrt(max(squares - total * mean, 0.0) / max(count - 1, 1)))

    def is_far_from(self, own: float, least: float) -> bool:
        """Of two camps of sites, only those in the smaller are over a deviation from the rest."""
        gap = abs(own - self.mean)
        return gap > max(least, 3 * self.deviation) or gap > max(1.5 * least, 1.01 * self.deviation)


class SiteColumns:
    def __init__(self) -> None:
        self._is_watching = False
        self._names: Sequence[str] = ()
        self._is_code: list[bool] = []
        self._blocks: list[Array] = []
        self._rows = 0
        self._stride = 1
        self._row_sums: Array | None = None

    def watch(self, names: Sequence[str], codes: Collection[str], is_masked: bool) -> None:
        """Every site has the same `names`. Those among the `codes` have no scale."""
        self._is_watching = True
        self._names = names if len(names) <= _MOST_COLUMNS else ()
        self._is_code = [name in codes for name in self._names]
        self._row_sums = np.zeros((3, len(self._names))) if is_masked else None

    def add(self, values: Array) -> None:
        """Its columns are their first ones."""
        values = values[:, : len(self._names)]
        if self._row_sums is not None:
            self._row_sums += _powers(np.where(self._is_code, np.nan, values)).sum(axis=1)
        self._blocks.append(values[-self._rows % self._stride :: self._stride].copy())
        self._rows += len(values)
        while self._rows > self._stride * _SAMPLE_ROWS:
            self._blocks = [np.vstack(self._blocks)[::2]]
            self._stride *= 2

    @cached_property
    def _figures(self) -> Array:
        """A column's centre and log spread. Of two values, their midpoint and the upper's share."""
        figures = np.full((4, len(self._names)), np.nan)
        sample = np.sort(np.vstack([figures[:0], *self._blocks]), axis=0)
        for at, with_gaps in enumerate(sample.T):
            column = with_gaps[~np.isnan(with_gaps)]
            if len(column) < _FEWEST_ROWS:
                continue
            values, counts = np.unique_counts(column)
            cut = int(_TRIMMED * len(column))
            middle = column[cut:-cut]
            if len(values) == 2 and counts.min() >= _FEWEST_ROWS / 2:
                figures[2:, at] = values.mean(), counts[1] / len(column)
            elif len(values) == 2 or self._is_code[at]:
                continue
            elif len(values) == 1:
                figures[0, at] = values[0]
            elif counts.max() < len(column) / 2 and (spread := float(middle.std())):
                figures[:2, at] = middle.mean(), math.log(spread / _TRIMMED_DEVIATION)
        return figures

    def _share(self) -> Array:
        """By power and then by figure. A constant has no part. The last row counts the sites."""
        figures = self._figures.copy()
        figures[0, np.isnan(figures[1])] = np.nan
        return np.vstack([*_powers(figures), np.full(len(self._names), self._rows >= _FEWEST_ROWS)])

    def totals(self) -> Totals:
        return {"columns": Sum(self._share())} if self._is_watching else {}

    def notices(self, pooled: Array | None) -> list[Notice]:
        """From the sum of all the sites' `totals`."""
        share = self._share()
        if pooled is None or pooled.shape != share.shape:
            return []
        return self._notices(map(self._difference, self._figures.T, (pooled - share).T))

    def _difference(self, own: Array, rest: Array) -> str:
        """A figure counts if at least half of the other sites have it."""
        centres, spreads, midpoints, shares = (
            _Others.of(*sums) if sums[0] >= max(rest[-1] / 2, 0.5) else None
            for sums in rest[:-1].reshape(3, 4).T.tolist()
        )
        centre, spread, midpoint, share = own.tolist()
        if midpoints and midpoints.is_far_from(midpoint, 1e-6 * (abs(midpoint) or 1.0)):
            return "has other codes than"
        if shares and (share - 0.5) * (shares.mean - 0.5) < 0:
            least = _SHARE_GAP + _SHARE_SAMPLING / math.sqrt(min(self._rows, _SAMPLE_ROWS // 2))
            if abs(share - shares.mean) > max(least, 3 * shares.deviation):
                return f"has its upper value in {share:.0%} of the rows, against {shares.mean:.0%}"
        return self._scale(centre, spread, centres, spreads) if centres and spreads else ""

    def row_sums(self) -> Array:
        return np.zeros((3, 0)) if self._row_sums is None else self._row_sums

    def notices_by_rows(self, pooled: Array | None) -> list[Notice]:
        """From the sum of all the sites' `row_sums`."""
        own = self.row_sums()
        if pooled is None or pooled.shape != own.shape:
            return []
        return self._notices(
            map(self._difference_by_rows, self._figures.T, own.T, (pooled - own).T)
        )

    def _difference_by_rows(self, figures: Array, own: Array, rest: Array) -> str:
        if np.isnan(figures[0]) or rest[0] < _FEWEST_ROWS:
            return ""
        here, there = _Others.of(*own.tolist()), _Others.of(*rest.tolist())
        if there.deviation**2 <= _ROUNDING * (own[2] + rest[2]) / rest[0]:
            return ""
        spread = (
            math.log(here.deviation) if here.deviation and np.isfinite(figures[1]) else math.nan
        )
        return self._scale(
            here.mean, spread, _Others(there.mean), _Others(math.log(there.deviation))
        )

    def _scale(self, centre: float, spread: float, centres: _Others, spreads: _Others) -> str:
        """How the column differs, if it does. A spread is a logarithm, and a constant has none."""
        allowance = _SAMPLING / math.sqrt(min(self._rows, _SAMPLE_ROWS // 2) or 1)
        is_like = abs(spread - spreads.mean) < math.log(_RATIO_WITH_SHIFT)
        shift = (_SHIFT_ALONE if is_like else _SHIFT) + allowance
        if not (
            spreads.is_far_from(spread, math.log(_SPREAD_RATIO) + allowance)
            or centres.is_far_from(centre, shift * math.exp(np.fmin(spread, spreads.mean)))
        ):
            return ""
        if math.isnan(spread):  # its value is every row's, so it is not told
            return "keeps one value, far from those"
        here, there = (centre, math.exp(spread)), (centres.mean, math.exp(spreads.mean))
        return "is about {:.3g} ± {:.2g}, against {:.3g} ± {:.2g}".format(*here, *there)

    def _notices(self, differences: Iterable[str]) -> list[Notice]:
        named = zip(self._names, differences, strict=True)
        found = (f"{quoted(name)} {how} at the other sites" for name, how in named if how)
        if not (text := ", and ".join(islice(found, _MOST_NAMED))):
            return []
        advice = "check its units, its coding and any marker of a missing value"
        return [fault(SITE_FIT, f"at {NODE}, {text}: {advice}")]


def _powers(values: Array) -> Array:
    """1, the value and its square, or zeros where there is none."""
    known = np.nan_to_num(values)
    return np.array([~np.isnan(values), known, known**2])
