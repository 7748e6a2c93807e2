"""How the final model fits one site, and whether that is far worse than it fits the others.

Each node works this out from its own rows and the pooled metrics, so it needs no sum of its own.
"""

import math
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from node_service.learners.statistics.auc import exact_auc
from node_service.learners.statistics.metrics import metrics_of
from node_service.learners.statistics.summary import summariser
from node_service.solve.learner import Minimiser, ModelOutput, TargetKind
from protocol.errors import quoted
from protocol.peer import Preconditioner, Termination

Metrics = Mapping[str, float]

# A site's mean loss must be this many times the others', and this many deviations above theirs.
_FAR_WORSE = 3.0
_DEVIATIONS = 4.0
# Where R squared is nearer to 1 than this, the fit is as good as exact.
_EXACT = 1e-9


def with_site_fit(
    site: str, learner: Minimiser, preconditioner: Preconditioner, verdict: Termination
) -> ModelOutput:
    """The verdict's model as this node shows it: with its own metrics, and any warning."""
    model = verdict.model
    assert model is not None
    shown = learner.present(model, preconditioner)
    supervised = summariser(learner, preconditioner)
    if supervised is None:
        return shown
    kind = supervised.target_kind
    with np.errstate(all="ignore"):
        ranking = supervised.ranking(model, preconditioner)
        area = exact_auc(ranking) if ranking else None
        own = metrics_of(kind, supervised.fit_sums(model, preconditioner), area)
    warnings: tuple[str, ...] = ()
    # The pooled metrics came over the network, and may lack one that was not finite.
    with suppress(KeyError, TypeError, ArithmeticError):
        warnings = _warnings(site, kind, own, verdict.details["metrics"], len(model))
    return shown._replace(warnings=shown.warnings + warnings, own=shown.own | {"metrics": own})


def _warnings(
    site: str, kind: TargetKind, own: Metrics, pooled: Metrics, parameters: int
) -> tuple[str, ...]:
    spare_rows = pooled["rows"] - own["rows"] - parameters
    if not own["weight"] or spare_rows < 1 or pooled["weight"] <= own["weight"]:
        return ()
    name = {"number": "RMSE", "count": "mean deviance", "class": "log-loss"}.get(kind, "error rate")
    if _has_far_more_loss(kind, own, pooled, spare_rows):
        here, elsewhere = _mean_losses(kind, own, pooled, "weight")
    elif "accuracy" in own and _is_mostly_wrong(own, pooled):
        name = "error rate"
        here, elsewhere = _mean_losses("margin", own, pooled, "weight")
    else:
        return ()
    if name == "RMSE":
        here = math.sqrt(here)
        elsewhere = math.sqrt(elsewhere)
    return (
        f"the model fits node {quoted(site)} far worse than the others: its {name} is {here:.3g}, "
        f"against {elsewhere:.3g}; check its units, its coding and any wild values",
    )


def _total_loss(kind: TargetKind, metrics: Metrics) -> float:
    if kind == "count":
        return metrics["deviance"]
    if kind == "number":
        return metrics["rmse"] ** 2 * metrics["weight"]
    mean = metrics["log_loss"] if kind == "class" else 1 - metrics["accuracy"]
    return mean * metrics["weight"]


def _mean_losses(kind: TargetKind, own: Metrics, pooled: Metrics, per: str) -> tuple[float, float]:
    """At this site and at all the others, for each row or for each unit of weight."""
    loss = _total_loss(kind, own)
    rest = max(_total_loss(kind, pooled) - loss, 0.0)
    return loss / own[per], rest / (pooled[per] - own[per])


def _has_far_more_loss(kind: TargetKind, own: Metrics, pooled: Metrics, spare_rows: float) -> bool:
    if kind in ("number", "count"):
        if pooled.get("r2", 1.0) > 1 - _EXACT:
            return False
        own_evidence = own["rows"]
    else:
        # A classifier's loss comes from its few mistakes, so those are what the sample counts.
        own_evidence = 2 * own["rows"] * (1 - own["accuracy"])
        if own_evidence < 1:
            return False
    # The logarithm of a ratio of two mean squares has about this deviation.
    deviation = math.sqrt(2 / own_evidence + 2 / spare_rows)
    least = max(_FAR_WORSE, math.exp(_DEVIATIONS * deviation))
    # A site whose stated variance is large is rightly fitted worse, but not row for row.
    losses = (_mean_losses(kind, own, pooled, per) for per in ("weight", "rows"))
    return all(here > least * elsewhere for here, elsewhere in losses)


def _is_mostly_wrong(own: Metrics, pooled: Metrics) -> bool:
    """As when one site has the classes the other way round."""
    here, elsewhere = _mean_losses("margin", own, pooled, "weight")
    deviation = math.sqrt(0.25 / own["rows"])
    return elsewhere < 0.5 < here - _DEVIATIONS / 2 * deviation and here > 1.5 * elsewhere
