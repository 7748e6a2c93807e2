"""Whether a site's own rows give a slope the sign opposite to the other sites'.

From its score at the pooled fit, Newton's step gives a site its own slopes, and their z-values.
It votes with those, cut off so that no site can outweigh the rest. The votes are summed, and each
site then compares its own with the others'.
Under masking every sum is over rows, so there are no votes, and the pooled slopes stand for them.
Source: Stouffer et al., "The American Soldier", 1949.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from node_service.learners.glm.family import Likelihood
from node_service.learners.glm.table_store import AgreedGlm, Derivatives, LinearModel
from protocol.errors import listed, quoted
from protocol.notices import NODE, SITE_FIT, Notice, fault
from protocol.peer import Array

_WIDEST = 200
_LARGEST_VOTE = 4.0
_CLEAR_VOTE = 1.5
# The chance of a notice anywhere, among like sites whose columns have no effect.
_FALSE_ALARMS = 0.003
# A slope matters if it moves the prediction by this share of the noise.
_MATERIAL = 0.08
_ROWS_PER_SLOPE = 3
_FEWEST_SPARE_ROWS = 10
_FLAT = 1e-10
# A step's length is how far it moves a typical row's score.
_SHORT_STEP = 0.7
_MOST_STEPS = 20


class _OwnSlopes(NamedTuple):
    # Zero for a slope that the site's rows do not determine.
    z_values: Array
    correlations: Array
    rows: float
    # Infinite for those too.
    errors: Array


class SlopeComparison:
    def __init__(self, agreed: AgreedGlm, target: str) -> None:
        glm, agreement, parametrisation = agreed
        self._target = target
        self._slopes = parametrisation.slopes
        self._store = glm.store
        self._whole_matrix = parametrisation.coordinates.matrix
        self._matrix = self._whole_matrix[self._slopes]
        self._names = [quoted(glm.parameters[at]) for at in self._slopes]
        is_narrow = agreement.preconditioner.basis.ndim == 2 and 0 < len(self._slopes) <= _WIDEST
        has_one_score = isinstance(glm.family, Likelihood) and len(agreement.classes) <= 2
        self.applies = is_narrow and has_one_score
        # For each slope: the votes, their shares of the noise, the count of sites that vote, and
        # the sum of the signs of the clear votes.
        self.shape = (4, len(self._slopes))
        self._latest: _OwnSlopes | None = None

    def _own_slopes(
        self, model: LinearModel, sums: Mapping[str, float], derivatives: Derivatives
    ) -> _OwnSlopes:
        """One step is enough, unless it is long and the loss is not quadratic."""
        family = model.family
        assert isinstance(family, Likelihood)
        count, size = self._matrix.shape
        spare_rows = sums["rows"] - size
        has_rows = spare_rows >= max(_ROWS_PER_SLOPE * size, _FEWEST_SPARE_ROWS)
        for _ in range(_MOST_STEPS if has_rows else 0):
            hessian = derivatives.hessian[:size, :size]
            if not np.isfinite(hessian).all():
                break
            values, directions = np.linalg.eigh(hessian)
            is_flat = values <= _FLAT * values.max(initial=0.0)
            root = directions[:, ~is_flat] / np.sqrt(values[~is_flat])
            score = derivatives.gradient()[:size] @ root
            length = math.sqrt(np.mean((derivatives.design[:, :size] @ (root @ score)) ** 2))
            if family.is_linear or length <= _SHORT_STEP:
                noise = sums["weight"] / sums["rows"]
                if not family.is_classifier:
                    misfit = sums["squared_error" if family.is_linear else "pearson"]
                    noise = max(misfit - float(score @ score), _FLAT * misfit) / spare_rows
                slopes = model.coefficients[self._slopes] - self._matrix @ root @ score
                return self._tested(slopes, root * math.sqrt(noise), directions[:, is_flat], sums)
            move = self._whole_matrix @ root @ score / max(length, 1.0)
            model = model._replace(coefficients=model.coefficients - move)
            sums = self._store.fit_sums(model)
            derivatives = self._store.derivatives(model, is_expected=True)
        return _OwnSlopes(np.zeros(count), np.eye(count), 1.0, np.full(count, np.inf))

    def _tested(
        self, slopes: Array, root: Array, flat: Array, sums: Mapping[str, float]
    ) -> _OwnSlopes:
        """`root` is that of the covariance. The rows say nothing along the `flat` directions."""
        spreads = self._matrix @ root
        errors = np.hypot.reduce(spreads, axis=1, initial=0.0)
        unknown = np.abs(self._matrix @ flat).sum(axis=1)
        is_known = (unknown <= math.sqrt(_FLAT) * np.abs(self._matrix).sum(axis=1)) & (errors > 0)
        errors = np.where(is_known, errors, np.inf)
        units = spreads / errors[:, None]
        return _OwnSlopes(np.nan_to_num(slopes / errors), units @ units.T, sums["rows"], errors)

    def votes(
        self, model: LinearModel, sums: Mapping[str, float], derivatives: Derivatives
    ) -> Array:
        self._latest = self._own_slopes(model, sums, derivatives)
        return _votes_of(self._latest)

    def notices(
        self,
        pooled: Array | None,
        model: LinearModel,
        sums: Mapping[str, float],
        derivatives: Callable[[], Derivatives],
    ) -> Iterator[Notice]:
        own = self._latest or self._own_slopes(model, sums, derivatives())
        if pooled is None:
            share = sums["weight"] / model.preconditioner.weight or 1.0
            z_values = model.coefficients[self._slopes] / own.errors / math.sqrt(share)
            pooled = _votes_of(own) + _votes_of(
                own._replace(z_values=z_values, rows=own.rows / share)
            )
        votes, effects, sites, signs = pooled - _votes_of(own)
        sites = np.maximum(sites, 1.0)
        others = votes / np.sqrt(sites)
        trials = float(pooled[2].sum()) or 1.0
        least = -NormalDist().inv_cdf(math.sqrt(_FALSE_ALARMS / (2 * max(trials, 1.0))))
        # What the other sites say of a slope counts only where that slope matters.
        others = np.where(np.abs(effects) / sites > _MATERIAL, others, 0.0)
        if _is_all_reversed(own, others, least):
            yield fault(
                SITE_FIT,
                f"at {NODE}, {quoted(self._target)} goes against the features in the opposite way "
                "to the other sites: check how it is coded",
            )
            return
        own_least = max(least, _MATERIAL * math.sqrt(own.rows))
        is_reversed = (own.z_values * np.sign(others) < -own_least) & (np.abs(others) > least)
        # Where one site says one thing and one the other, the sites that cannot tell do not decide.
        is_reversed &= np.abs(signs) >= np.minimum(sites, 2)
        if is_reversed.any():
            names = listed([self._names[at] for at in np.flatnonzero(is_reversed)], 6)
            yield fault(
                SITE_FIT,
                f"at {NODE}, the slope of {names} has the opposite sign to the other sites': "
                f"check how that and {quoted(self._target)} are coded",
            )


def _votes_of(own: _OwnSlopes) -> Array:
    effects = (own.z_values / math.sqrt(own.rows)).clip(-0.5, 0.5)
    votes = own.z_values.clip(-_LARGEST_VOTE, _LARGEST_VOTE)
    return np.array([votes, effects, votes != 0, np.sign(votes) * (np.abs(votes) > _CLEAR_VOTE)])


def _is_all_reversed(own: _OwnSlopes, others: Array, least: float) -> bool:
    """Whether its slopes oppose the others' as a whole, and still do without the worst of them."""

    def agreement(direction: Array) -> float:
        deviation = math.sqrt(max(float(direction @ own.correlations @ direction), 0.0))
        return float(direction @ own.z_values) / deviation if deviation else 0.0

    clear = np.where(np.abs(others) > least - 1, others, 0.0)
    rest = clear.copy()
    rest[np.argmin(clear * own.z_values)] = 0.0
    is_known = np.abs(others).max() > least
    return bool(is_known and agreement(clear) < -(least + 1) and agreement(rest) < -(least - 0.5))
