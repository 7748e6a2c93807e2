"""Standard errors, intervals and p-values, as statsmodels gives them on the pooled rows.

With H the pooled Hessian of the loss, the covariance of the estimate is

    plain:      dispersion * H^-1
    robust:     H^-1 (sum over rows of g g') H^-1,   g being a row's gradient
    clustered:  H^-1 (sum over sites of g g') H^-1,  g being a site's gradient
    posterior:  (H / dispersion + the prior's precision)^-1

For plain errors H is the expected Hessian, and for the others the observed one.
All of it is done in working coordinates, where H is well conditioned however the columns are.
Sources: White, "A heteroskedasticity-consistent covariance matrix estimator", 1980; Cameron and
Miller, "A practitioner's guide to cluster-robust inference", 2015.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from node_service.learners.glm.family import Likelihood, has_free_shape
from node_service.learners.glm.settings import ErrorKind
from node_service.learners.glm.statistics.student import critical_value, p_value
from node_service.learners.glm.table_store import AgreedGlm, Derivatives
from node_service.linalg import column_norms
from node_service.solve.messages import Verdict
from protocol.errors import counted
from protocol.peer import Array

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

# The values of a summary's totals.
Pooled: TypeAlias = Mapping[str, Any]


class _WithheldError(Exception):
    """Says why there are no standard errors."""


class Inference:
    def __init__(self, agreed: AgreedGlm, kind: ErrorKind) -> None:
        self._glm, self._agreement, self._parametrisation = agreed
        self._kind = kind
        self._preconditioner = agreed.agreement.preconditioner
        self._matrix = agreed.parametrisation.coordinates.matrix
        self._is_posterior = agreed.glm.regulariser.is_prior

    def _likelihood(self) -> Likelihood:
        """Raises `_WithheldError` if it is known before any sum that there will be no errors."""
        family = self._glm.family
        basis = self._preconditioner.basis
        if self._kind == "none":
            raise _WithheldError('learner.standard_errors is "none"')
        if not isinstance(family, Likelihood):
            raise _WithheldError("the loss is not a likelihood")
        if self._parametrisation.penalty.l1:
            raise _WithheldError(_PENALISED)
        if self._agreement.strength is not None:
            raise _WithheldError("the penalty was chosen on these rows, so they would mislead")
        if basis.ndim == 1:
            raise _WithheldError('they need run.metric = "full"')
        if basis.shape[1] < basis.shape[0]:
            raise _WithheldError(
                "some columns are collinear or constant, so their coefficients are not determined"
            )
        return family

    def sums(self, derivatives: Callable[[], Derivatives]) -> dict[str, Array]:
        """One node's share of the Hessian, and of the gradients' products if those are wanted."""
        try:
            self._likelihood()
        except _WithheldError:
            return {}
        own = derivatives()
        if self._kind == "plain":
            return {"hessian": own.hessian}
        gradients = own.gradients() if self._kind == "robust" else own.gradient()[None]
        return {"hessian": own.hessian, "gradient_products": gradients.T @ gradients}

    def _penalty_hessian(self) -> Array:
        _, slopes, _, penalty, _ = self._parametrisation
        root = math.sqrt(penalty.l2) * self._matrix[slopes]
        return np.pad(root.T @ root, (0, int(has_free_shape(self._glm.family))))

    def is_unpenalised(self, family: Likelihood, sums: Pooled) -> bool:
        if not any(self._parametrisation.penalty):
            return True
        if "hessian" not in sums:
            return False
        hessian = sums["hessian"] / (family.dispersion or 1.0)
        margin = _NEGLIGIBLE_PENALTY * hessian - self._penalty_hessian()
        return bool((np.linalg.eigvalsh(margin) > 0).all())

    def details(self, verdict: Verdict, sums: Pooled) -> tuple[dict[str, Any], dict[str, Array]]:
        """The result's entries, and what the nodes need for the errors of their own coefficients.

        `inference` gives the kind of errors, or why there are none.
        """
        try:
            if verdict.outcome != "converged" or verdict.model is None:
                raise _WithheldError(unverified(verdict))
            family = self._likelihood()
            if not (self._is_posterior or self.is_unpenalised(family, sums)):
                raise _WithheldError(f"{_PENALISED}; {self._glm.regulariser.for_none}")
            if self._agreement.class_weights is not None and self._kind == "plain":
                raise _WithheldError(
                    'with class weights they need learner.standard_errors = "robust"'
                )
            root, inference, scale = self._covariance_root(family, sums)
            details = self._details(verdict.model, root[: self._matrix.shape[1]], inference)
        except _WithheldError as error:
            return withheld(str(error)), {}
        if has_free_shape(family):
            details[f"{family.shape_name}_standard_error"] = math.hypot(*root[-1])
        if not sums.get("own_parameters"):
            return details, {}
        bread = np.linalg.inv(
            sums["hessian"] + scale * self._is_posterior * self._penalty_hessian()
        )
        return details, {"covariance": root @ root.T, "bread": bread, "scale": np.array([scale])}

    def _covariance_root(
        self, family: Likelihood, sums: Pooled
    ) -> tuple[Array, dict[str, Any], float]:
        """R such that R R' is the covariance in working coordinates, and a description of it.

        The last is the factor that is in it: the dispersion, or a correction for few rows.
        """
        kind = "posterior" if self._is_posterior else self._kind
        hessian = sums["hessian"]
        rows = round(sums["rows"])
        spare_rows = rows - len(hessian) - round(sums.get("own_parameters", 0))
        is_estimated = family.dispersion is None
        if spare_rows < 1 and (is_estimated or kind in ("robust", "clustered")):
            raise _WithheldError("there are no more rows than parameters")
        dispersion = family.dispersion or pearson_dispersion(family, sums, spare_rows)
        inference: dict[str, Any] = {"kind": kind, "degrees_of_freedom": None, "notes": []}
        if family.is_linear:
            inference["noise_variance"] = dispersion
        elif is_estimated:
            inference["dispersion"] = dispersion
        if kind == "posterior":
            hessian = hessian + dispersion * self._penalty_hessian()
        values, directions = np.linalg.eigh(hessian)
        if not (values > _LEAST_CURVATURE * values.max(initial=0.0)).all():
            raise _WithheldError("the cost is all but flat in some direction")

        if kind in ("plain", "posterior"):
            if not is_estimated:
                inference["notes"] += self._dispersion_notes(family, sums, spare_rows)
            elif family.is_linear:
                inference["degrees_of_freedom"] = spare_rows
            return directions * math.sqrt(dispersion) / np.sqrt(values), inference, dispersion

        # statsmodels corrects HC1 for the sample's size only in a linear model.
        correction = rows / spare_rows if family.is_linear else 1.0
        if kind == "clustered":
            sites = round(sums["sites"])
            if sites < 2:
                raise _WithheldError("clustering by site needs at least two sites with rows")
            correction = sites / (sites - 1) * (rows - 1) / spare_rows
            inference["degrees_of_freedom"] = sites - 1
            if sites < _FEW_SITES:
                inference["notes"].append(
                    f"with only {counted(sites, 'site')}, they may be too small"
                )
            if sums.get("own_parameters"):
                inference["notes"].append(
                    "those of a local coefficient leave out its own site's noise, and are too small"
                )
        sizes, axes = np.linalg.eigh(correction * sums["gradient_products"])
        root = (directions / values) @ directions.T @ axes * np.sqrt(sizes.clip(0))
        return root, inference, correction

    def _dispersion_notes(self, family: Likelihood, sums: Pooled, spare_rows: int) -> list[str]:
        """For errors that take the noise as known: whether the residuals say otherwise."""
        if family.is_classifier or spare_rows < 1:
            return []
        ratio = pearson_dispersion(family, sums, spare_rows) / (family.dispersion or 1.0)
        assumed = "learner.noise_variance"
        if not family.is_linear:
            ratio *= sums["rows"] / sums["weight"]
            assumed = f"a {family.name} variable's"
        allowed = max(_MISMATCH, math.exp(3 * math.sqrt(2 / spare_rows)))
        if 1 / allowed <= ratio <= allowed:
            return []
        size = "small" if ratio > 1 else "large"
        advice = "" if self._is_posterior else ': consider learner.standard_errors = "robust"'
        found = f"the residuals' variance is {ratio:.3g} times {assumed}"
        return [f"{found}, so they are too {size}{advice}"]

    def _details(
        self, model: Array, working_root: Array, inference: dict[str, Any]
    ) -> dict[str, Any]:
        root = self._matrix @ working_root
        errors = column_norms(root.T)
        if not np.isfinite(critical_value(inference["degrees_of_freedom"]) * errors).all():
            raise _WithheldError("they are too large to be held in a float")
        details = errors_of(model, errors, inference)
        if len(model) > _WIDEST_COVARIANCE:
            inference["notes"].append(
                f"the covariance is left out past {_WIDEST_COVARIANCE} parameters"
            )
            return details
        covariance = root @ root.T
        if np.isfinite(covariance).all():
            details["covariance"] = covariance.tolist()
            if self._glm.intercept and len(model) == len(self._glm.names) + 1:
                # Taken about zero, a prediction's variance would lose digits to the offsets.
                centred = np.vstack([root[:-1], working_root[-1]])
                inference["centre"] = self._preconditioner.origin.tolist()
                inference["covariance_with_centre"] = (centred @ centred[-1]).tolist()
        return details


def errors_of(model: Array, errors: Array, inference: dict[str, Any]) -> dict[str, Any]:
    """The standard errors, and the intervals and p-values that follow from them."""
    degrees = inference["degrees_of_freedom"]
    reach = critical_value(degrees) * errors
    details = {"inference": inference, "standard_errors": errors.tolist()}
    details["confidence_intervals"] = np.column_stack([model - reach, model + reach]).tolist()
    if inference["kind"] != "posterior":
        with np.errstate(divide="ignore"):
            statistics = np.divide(model, errors, out=np.zeros(len(model)), where=model != 0)
        details["p_values"] = [p_value(each, degrees) for each in statistics.tolist()]
    return details


def pearson_dispersion(family: Likelihood, sums: Pooled, spare_rows: float) -> float:
    return float(sums["squared_error" if family.is_linear else "pearson"] / spare_rows)


def withheld(reason: str) -> dict[str, Any]:
    return {"inference": {"kind": "none", "reason": reason}}


def unverified(verdict: Verdict) -> str:
    return f"no optimum was verified: {verdict.reason.partition(':')[0]}"
