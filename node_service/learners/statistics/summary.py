"""The last sum of a job, from which the root adds metrics and standard errors to its verdict."""

from typing import Any

from msgspec.structs import replace

from node_service.learners.statistics import auc
from node_service.learners.statistics.inference import (
    inference_details,
    inference_sums,
    parameter_count,
    withheld,
)
from node_service.learners.statistics.metrics import finite, log_likelihood, metrics_of
from node_service.learners.statistics.supervised import Supervised
from node_service.solve.learner import Minimiser
from protocol.peer import Array, Preconditioner, SummaryRequest, Sums, Termination

_NOT_FINITE = "a sum over the rows is not finite at this model"


def summariser(learner: Minimiser, preconditioner: Preconditioner) -> Supervised | None:
    """The learner as it is under that preconditioner, if its verdicts get a summary."""
    learner = learner.under(preconditioner)
    if not (isinstance(learner, Supervised) and learner.reporting):
        return None
    is_wanted = learner.reporting.metrics or learner.reporting.standard_errors != "none"
    return learner if is_wanted else None


def summary_sums(
    learner: Supervised, model: Array, preconditioner: Preconditioner, edges: Array | None = None
) -> Sums:
    """One node's share. This is all that leaves it for the sake of metrics and standard errors."""
    assert learner.reporting is not None
    numbers = learner.fit_sums(model, preconditioner)
    numbers["sites"] = float(numbers["rows"] > 0)
    arrays = inference_sums(learner, model, preconditioner)
    if learner.reporting.metrics and (ranking := learner.ranking(model, preconditioner)):
        edges = auc.first_edges(ranking) if edges is None else edges
        is_withheld = learner.hides_scores
        numbers["unranked"] = float(is_withheld)
        if is_withheld:
            ranking = ranking._replace(weights=0 * ranking.weights)
        arrays["positives"], arrays["negatives"] = auc.histograms(ranking, edges)
    return Sums(numbers, arrays)


def summarised(
    learner: Supervised, preconditioner: Preconditioner, request: SummaryRequest, total: Sums
) -> Termination | SummaryRequest:
    """The verdict with its summary, or the same request with finer bins."""
    assert learner.reporting is not None
    verdict = request.verdict
    assert verdict.model is not None
    if total.non_finite:
        note = f"there are no metrics: {_NOT_FINITE}"
        return replace(
            verdict,
            warnings=(*verdict.warnings, note),
            details=verdict.details | withheld(_NOT_FINITE),
        )

    area = None
    warnings = verdict.warnings
    if total.numbers.get("unranked"):
        warnings += (
            "there is no pooled AUC: a site's policy allows its scores only under masking",
        )
    elif "positives" in total.arrays:
        histograms = total.arrays["positives"], total.arrays["negatives"]
        edges = request.edges
        if edges is None:
            ranking = learner.ranking(verdict.model, preconditioner)
            assert ranking is not None
            edges = auc.first_edges(ranking)
        if (finer := auc.finer_edges(edges, *histograms)) is not None:
            return SummaryRequest(verdict, finer)
        area = auc.auc_of(*histograms)

    details = verdict.details | inference_details(learner, preconditioner, verdict, total)
    if learner.reporting.metrics:
        details["metrics"] = metrics_of(learner.target_kind, total.numbers, area)
        details["metrics"] |= _likelihood_metrics(learner, preconditioner, total)
    asked = learner.reporting.standard_errors
    if asked in ("robust", "clustered") and "standard_errors" not in details:
        warnings += (f"there are no {asked} standard errors: {details['inference']['reason']}",)
    return replace(verdict, warnings=warnings, details=details)


def _likelihood_metrics(
    learner: Supervised, preconditioner: Preconditioner, total: Sums
) -> dict[str, Any]:
    count = parameter_count(learner, preconditioner, total)
    is_gaussian = learner.target_kind == "number"
    # Ridge regression and the Lasso state no noise, so they are not taken as likelihoods.
    if not learner.is_likelihood or (is_gaussian and count is None and not learner.has_prior):
        return {}
    value = log_likelihood(learner.target_kind, total.numbers, learner.noise_variance)
    metrics: dict[str, float | None] = {}
    if is_gaussian:
        metrics["deviance"] = total.numbers["squared_error"]
    metrics["log_likelihood"] = value
    if count is not None and preconditioner.class_weights is None:
        metrics["aic"] = 2 * count - 2 * value
    return finite(metrics)
