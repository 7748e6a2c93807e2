"""Standard errors, intervals and p-values, as statsmodels gives them on the pooled rows.

With H the pooled Hessian of the loss, the covariance of the estimate is

    plain:      dispersion * H^-1
    robust:     H^-1 (sum over rows of g g') H^-1,   g being a row's gradient
    clustered:  H^-1 (sum over sites of g g') H^-1,  g being a site's gradient
    posterior:  (H / dispersion + the prior's precision)^-1

All of it is done in working coordinates, where H is well conditioned however the columns are.
Sources: White, "A heteroskedasticity-consistent covariance matrix estimator", 1980; Cameron and
Miller, "A practitioner's guide to cluster-robust inference", 2015.
"""

import math
from typing import Any

import numpy as np

from node_service.learners.numerics.qr_moments import column_norms
from node_service.learners.statistics.metrics import FitSums
from node_service.learners.statistics.student import critical_value, p_value
from node_service.learners.statistics.supervised import Supervised
from protocol.errors import counted
from protocol.peer import Array, Preconditioner, Sums, Termination

# Past this many parameters the covariance is too large to go in every status report.
_WIDEST_COVARIANCE = 200
# A penalty whose curvature is below this share of the loss's, in every direction, counts as none.
_NEGLIGIBLE_PENALTY = 1e-7
# An eigenvalue of the Hessian below this share of the largest has too few digits to be inverted.
_LEAST_CURVATURE = 1e-11
_FEW_SITES = 30
# Noise this many times larger or smaller than the model assumes is worth a note.
_MISMATCH = 2.0
_PENALISED = "a penalty biases the estimate, so they would mislead"


class _WithheldError(Exception):
    """Says why there are no standard errors."""


def _reason_beforehand(learner: Supervised, preconditioner: Preconditioner) -> str:
    """Why there will be none, if that is known before any sum is made."""
    assert learner.reporting is not None
    kind = learner.reporting.standard_errors
    if kind == "none":
        return 'learner.standard_errors is "none"'
    if not learner.is_likelihood:
        return "the loss is not a likelihood"
    if learner.penalty(preconditioner.weight).l1:
        return _PENALISED
    if learner.tuning:
        return "the penalty was chosen on these rows, so they would mislead"
    if preconditioner.basis.ndim == 1:
        return 'they need run.metric = "full"'
    if preconditioner.basis.shape[1] < learner.width:
        return "some columns are collinear or constant, so their coefficients are not determined"
    return ""


def inference_sums(
    learner: Supervised, model: Array, preconditioner: Preconditioner
) -> dict[str, Array]:
    """One node's share of the Hessian, and of the gradients' products if those are wanted."""
    assert learner.reporting is not None
    if _reason_beforehand(learner, preconditioner):
        return {}
    design, slopes, hessian = learner.derivatives(model, preconditioner)
    if learner.reporting.standard_errors == "plain":
        return {"hessian": hessian}
    if learner.reporting.standard_errors == "robust":
        gradients = np.hstack([design * column[:, None] for column in slopes.T])
    else:
        gradients = (slopes.T @ design).reshape(1, -1)
    return {"hessian": hessian, "gradient_products": gradients.T @ gradients}


def parameter_count(learner: Supervised, preconditioner: Preconditioner, sums: Sums) -> int | None:
    """How many parameters the rows determine, or None if a penalty has a say."""
    if not _is_unpenalised(learner, preconditioner, sums):
        return None
    return int(learner.parameter_map(preconditioner).matrix.shape[1])


def _penalty_hessian(learner: Supervised, preconditioner: Preconditioner) -> Array:
    parameter_map = learner.parameter_map(preconditioner)
    slopes = parameter_map.matrix[parameter_map.slopes]
    root = math.sqrt(learner.penalty(preconditioner.weight).l2) * slopes
    return np.asarray(root.T @ root)


def _is_unpenalised(learner: Supervised, preconditioner: Preconditioner, sums: Sums) -> bool:
    if not any(learner.penalty(preconditioner.weight)):
        return True
    if "hessian" not in sums.arrays:
        return False
    hessian = sums.arrays["hessian"] / (learner.noise_variance or 1.0)
    margin = _NEGLIGIBLE_PENALTY * hessian - _penalty_hessian(learner, preconditioner)
    return bool((np.linalg.eigvalsh(margin) > 0).all())


def inference_details(
    learner: Supervised, preconditioner: Preconditioner, verdict: Termination, sums: Sums
) -> dict[str, Any]:
    """The result's entries. `inference` gives the kind of errors, or why there are none."""
    try:
        _check_validity(learner, preconditioner, verdict, sums)
        assert verdict.model is not None
        root, inference = _covariance_root(learner, preconditioner, sums)
        return _details(learner, preconditioner, verdict.model, root, inference)
    except _WithheldError as error:
        return withheld(str(error))


def withheld(reason: str) -> dict[str, Any]:
    return {"inference": {"kind": "none", "reason": reason}}


def unverified(verdict: Termination) -> str:
    return f"no optimum was verified: {verdict.reason.partition(':')[0]}"


def _check_validity(
    learner: Supervised, preconditioner: Preconditioner, verdict: Termination, sums: Sums
) -> None:
    assert learner.reporting is not None
    if verdict.outcome != "converged":
        raise _WithheldError(unverified(verdict))
    if reason := _reason_beforehand(learner, preconditioner):
        raise _WithheldError(reason)
    if not (learner.has_prior or _is_unpenalised(learner, preconditioner, sums)):
        raise _WithheldError(f"{_PENALISED}; {learner.no_penalty_advice}")
    if preconditioner.class_weights is not None and learner.reporting.standard_errors == "plain":
        raise _WithheldError('with class weights they need learner.standard_errors = "robust"')


def _covariance_root(
    learner: Supervised, preconditioner: Preconditioner, sums: Sums
) -> tuple[Array, dict[str, Any]]:
    """R such that R R' is the covariance in working coordinates, and a description of it."""
    assert learner.reporting is not None
    kind = "posterior" if learner.has_prior else learner.reporting.standard_errors
    hessian = sums.arrays["hessian"]
    rows = round(sums.numbers["rows"])
    spare_rows = rows - len(hessian)
    is_gaussian = learner.target_kind == "number"
    is_estimated = is_gaussian and learner.noise_variance is None
    if spare_rows < 1 and (is_estimated or kind in ("robust", "clustered")):
        raise _WithheldError("there are no more rows than parameters")
    dispersion = learner.noise_variance or 1.0
    if is_estimated:
        dispersion = sums.numbers["squared_error"] / spare_rows
    inference: dict[str, Any] = {"kind": kind, "degrees_of_freedom": None, "notes": []}
    if is_gaussian:
        inference["noise_variance"] = dispersion
    if kind == "posterior":
        hessian = hessian + dispersion * _penalty_hessian(learner, preconditioner)
    values, directions = np.linalg.eigh(hessian)
    if not (values > _LEAST_CURVATURE * values.max(initial=0.0)).all():
        raise _WithheldError("the cost is all but flat in some direction")

    if kind in ("plain", "posterior"):
        if is_estimated:
            inference["degrees_of_freedom"] = spare_rows
        else:
            inference["notes"] += _dispersion_notes(learner, sums.numbers, spare_rows)
        return directions * math.sqrt(dispersion) / np.sqrt(values), inference

    # statsmodels corrects HC1 for the sample's size only in a linear model.
    correction = rows / spare_rows if is_gaussian else 1.0
    if kind == "clustered":
        sites = round(sums.numbers["sites"])
        if sites < 2:
            raise _WithheldError("clustering by site needs at least two sites with rows")
        correction = sites / (sites - 1) * (rows - 1) / spare_rows
        inference["degrees_of_freedom"] = sites - 1
        if sites < _FEW_SITES:
            inference["notes"].append(f"with only {counted(sites, 'site')}, they may be too small")
    sizes, axes = np.linalg.eigh(correction * sums.arrays["gradient_products"])
    return (directions / values) @ directions.T @ axes * np.sqrt(sizes.clip(0)), inference


def _dispersion_notes(learner: Supervised, sums: FitSums, spare_rows: int) -> list[str]:
    """For errors that take the noise as known: whether the residuals plainly say otherwise."""
    if learner.target_kind == "class" or spare_rows < 1:
        return []
    if learner.target_kind == "count":
        ratio = sums["pearson"] / sums["weight"] * sums["rows"] / spare_rows
        assumed = "a Poisson variable's"
    else:
        ratio = sums["squared_error"] / spare_rows / (learner.noise_variance or 1.0)
        assumed = "learner.noise_variance"
    allowed = max(_MISMATCH, math.exp(3 * math.sqrt(2 / spare_rows)))
    if 1 / allowed <= ratio <= allowed:
        return []
    size = "small" if ratio > 1 else "large"
    advice = "" if learner.has_prior else ': consider learner.standard_errors = "robust"'
    return [
        f"the residuals' variance is {ratio:.3g} times {assumed}, so they are too {size}{advice}"
    ]


def _details(
    learner: Supervised,
    preconditioner: Preconditioner,
    model: Array,
    working_root: Array,
    inference: dict[str, Any],
) -> dict[str, Any]:
    root = learner.parameter_map(preconditioner).matrix @ working_root
    errors = column_norms(root.T)
    degrees = inference["degrees_of_freedom"]
    reach = critical_value(degrees) * errors
    if not np.isfinite(reach).all():
        raise _WithheldError("they are too large to be held in a float")
    details = {
        "inference": inference,
        "standard_errors": errors.tolist(),
        "confidence_intervals": np.column_stack([model - reach, model + reach]).tolist(),
    }
    if not learner.has_prior:
        statistics = np.divide(model, errors, out=np.zeros(len(model)), where=model != 0)
        details["p_values"] = [p_value(each, degrees) for each in statistics.tolist()]
    if len(model) > _WIDEST_COVARIANCE:
        inference["notes"].append(
            f"the covariance is left out past {_WIDEST_COVARIANCE} parameters"
        )
        return details
    covariance = root @ root.T
    if np.isfinite(covariance).all():
        details["covariance"] = covariance.tolist()
        if len(preconditioner.origin) and len(model) == learner.width + 1:
            # A prediction's variance, taken about zero, would lose digits to the columns' offsets.
            centred = np.vstack([root[:-1], working_root[-1]])
            inference["centre"] = preconditioner.origin[:-1].tolist()
            inference["covariance_with_centre"] = (centred @ centred[-1]).tolist()
    return details
