"""How the final model fits one site, and whether that is far worse than it fits the others.

Each node works this out from its own rows and the pooled metrics, so it needs no sum of its own.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from node_service.learners.glm.family import Family, Likelihood
from node_service.learners.glm.statistics.metrics import has_deviance
from protocol.errors import quoted
from protocol.notices import NODE, SITE_FIT, Notice, fault

Metrics = Mapping[str, float]

# A site's mean loss must be this many times the others', and this many deviations above theirs.
_FAR_WORSE = 3.0
_DEVIATIONS = 4.0
# Where R squared is nearer to 1 than this, the fit is as good as exact.
_EXACT = 1e-9


class _Loss(NamedTuple):
    name: str
    # The sum over the rows that some metrics are of.
    total: Callable[[Metrics], float]
    # From its mean to the figure that has this name.
    shown: Callable[[float], float] = float


_SQUARES = _Loss("RMSE", lambda metrics: metrics["rmse"] ** 2 * metrics["weight"], math.sqrt)
_DEVIANCE = _Loss("mean deviance", lambda metrics: metrics["deviance"])
_PEARSON = _Loss("mean squared Pearson residual", lambda metrics: metrics["pearson_chi2"])
_LOG_LOSS = _Loss("log-loss", lambda metrics: metrics["log_loss"] * metrics["weight"])
_ERROR_RATE = _Loss("error rate", lambda metrics: (1 - metrics["accuracy"]) * metrics["weight"])


def site_notices(
    family: Family, own: Metrics, pooled: Metrics, parameters: int, target: str
) -> list[Notice]:
    spare_rows = pooled["rows"] - own["rows"] - parameters
    if not own["weight"] or spare_rows < 1 or pooled["weight"] <= own["weight"]:
        return []
    advice = "its units, its coding and any wild values"
    # A gamma deviance is lenient to targets that are too large, and Pearson's statistic is not.
    losses = [_loss_of(family), *([_PEARSON] if "pearson_chi2" in own else [])]
    loss = next((each for each in losses if _is_far_more(each, own, pooled, spare_rows)), None)
    if family.is_classifier and _is_mostly_wrong(own, pooled):
        loss = loss or _ERROR_RATE
        advice = f"its units, and whether it has the classes of {quoted(target)} swapped"
    if loss is None:
        return []
    here, elsewhere = map(loss.shown, _mean_losses(loss, own, pooled, "weight"))
    text = (
        f"the model fits {NODE} far worse than the others: its {loss.name} is {here:.3g}, "
        f"against {elsewhere:.3g}; check {advice}"
    )
    return [fault(SITE_FIT, text)]


def _loss_of(family: Family) -> _Loss:
    if family.is_classifier:
        return _LOG_LOSS if isinstance(family, Likelihood) else _ERROR_RATE
    return _DEVIANCE if has_deviance(family) else _SQUARES


def _mean_losses(loss: _Loss, own: Metrics, pooled: Metrics, per: str) -> tuple[float, float]:
    """At this site and at all the others, for each row or for each unit of weight."""
    here = loss.total(own)
    rest = max(loss.total(pooled) - here, 0.0)
    return here / own[per], rest / (pooled[per] - own[per])


def _is_far_more(loss: _Loss, own: Metrics, pooled: Metrics, spare_rows: float) -> bool:
    if "accuracy" not in own:
        if pooled.get("r2", 1.0) > 1 - _EXACT:
            return False
        own_evidence = own["rows"]
        if loss is _PEARSON:  # skewed residuals have squares that vary more, as a gamma's do
            own_evidence /= 1 + 3 * _mean_losses(loss, own, pooled, "weight")[1]
    else:
        # A classifier's loss comes from its few mistakes, so those are what the sample counts.
        own_evidence = 2 * own["rows"] * (1 - own["accuracy"])
        if own_evidence < 1:
            return False
    # The logarithm of a ratio of two mean squares has about this deviation.
    deviation = math.sqrt(2 / own_evidence + 2 / spare_rows)
    least = max(_FAR_WORSE, math.exp(_DEVIATIONS * deviation))
    # A site whose stated variance is large is rightly fitted worse, but not row for row.
    losses = (_mean_losses(loss, own, pooled, per) for per in ("weight", "rows"))
    return all(here > least * elsewhere for here, elsewhere in losses)


def _is_mostly_wrong(own: Metrics, pooled: Metrics) -> bool:
    """As when one site has the classes the other way round.

    Such a site pulls the model its way, so that may be no worse there than a coin.
    """
    here, elsewhere = _mean_losses(_ERROR_RATE, own, pooled, "weight")
    deviation = math.sqrt(0.25 / own["rows"])
    is_worse_than_a_coin = here - _DEVIATIONS / 2 * deviation > 0.5
    is_no_better = here + deviation > 0.5 and here - elsewhere > _DEVIATIONS * deviation
    return (is_worse_than_a_coin or is_no_better) and elsewhere < 0.5 and here > 1.5 * elsewhere
