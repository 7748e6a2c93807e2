"""The last sum of a job, from which the root adds metrics and standard errors to its verdict."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, partial
from typing import Any

from msgspec.structs import replace

from node_service.learners.glm.family import Likelihood, has_fitted_shape, has_free_shape
from node_service.learners.glm.local_terms.elimination import SharedGlm
from node_service.learners.glm.row_store import RowStore
from node_service.learners.glm.settings import Reporting
from node_service.learners.glm.statistics import auc
from node_service.learners.glm.statistics.inference import Inference, Pooled, unverified, withheld
from node_service.learners.glm.statistics.metrics import (
    defined,
    has_deviance,
    log_likelihood,
    metrics_of,
)
from node_service.learners.glm.statistics.site_fit import site_notices
from node_service.learners.glm.statistics.site_slopes import SlopeComparison
from node_service.learners.glm.table_store import AgreedGlm, Derivatives, LinearModel
from node_service.network.totals import Totals, sums, values_of
from node_service.solve.messages import Asking, Summarise, Verdict
from protocol.job import Job
from protocol.notices import Notice
from protocol.peer import Array

_NOT_FINITE = "a sum over the rows is not finite at this model"


class Summary:
    def __init__(
        self, agreed: AgreedGlm, settings: Reporting, hides_scores: bool, job: Job
    ) -> None:
        self._glm, self._agreement, parametrisation = self._agreed = agreed
        self._settings = settings
        # How many parameters the rows determine, if no penalty has a say.
        self._parameters = int(parametrisation.coordinates.matrix.shape[1])
        self._hides_scores = hides_scores
        self._inference = Inference(agreed, settings.standard_errors)
        self._target = str(job.data.target)
        self._slopes = SlopeComparison(agreed, self._target)
        self._is_masked = job.privacy.masked

    def _ranking(self, verdict: Verdict) -> auc.Ranking | None:
        store = self._glm.store
        is_ranked = self._glm.family.is_classifier and self._settings.metrics
        if is_ranked and isinstance(store, RowStore):
            return store.ranking(self._agreed.at(verdict.model))
        return None

    def accepts(self, edges: Array | None) -> bool:
        return auc.are_edges(edges, len(self._agreement.classes))

    def fits(self, pooled: Mapping[str, Array]) -> bool:
        """Whether a verdict's arrays have the shapes that this node expects."""
        size = self._parameters + has_free_shape(self._glm.family)
        shapes = {name: each.shape for name, each in pooled.items()}
        votes = shapes.pop("votes", self._slopes.shape)
        of_errors = {"covariance": (size, size), "bread": (size, size), "scale": (1,)}
        return votes == self._slopes.shape and shapes in ({}, of_errors)

    def _derivatives(self, model: LinearModel) -> Callable[[], Derivatives]:
        is_expected = self._settings.standard_errors == "plain"
        return cache(partial(self._glm.store.derivatives, model, is_expected))

    def answer(self, ask: Summarise) -> Totals:
        """This is all that leaves a node for the sake of metrics and standard errors."""
        model = self._agreed.at(ask.verdict.model)
        own: dict[str, Any] = self._glm.store.fit_sums(model, ask.dispersion)
        own["sites"] = float(own["rows"] > 0)
        derivatives = self._derivatives(model)
        if self._slopes.applies and not self._is_masked:
            own["votes"] = self._slopes.votes(model, own, derivatives())
        own |= self._inference.sums(derivatives)
        if isinstance(self._glm, SharedGlm):
            own["own_parameters"] = float(self._glm.store.own_parameters)
        if ranking := self._ranking(ask.verdict):
            own |= auc.ranking_sums(ranking, ask.edges, self._hides_scores)
        return sums(own)

    def conclude(self, ask: Summarise, totals: Totals | None) -> Asking[Verdict]:
        verdict = ask.verdict
        if verdict.model is None:  # each node keeps its own estimate
            return replace(verdict, details=verdict.details | withheld(unverified(verdict)))
        while True:
            pooled = values_of(totals or (yield ask))
            if any(each is None for each in pooled.values()):
                notice = Notice("metrics", f"there are no metrics: {_NOT_FINITE}")
                details = verdict.details | withheld(_NOT_FINITE)
                return replace(verdict, notices=(*verdict.notices, notice), details=details)
            further = self._further_ask(ask, pooled)
            if further is None:
                return self._summarised(ask, pooled)
            ask, totals = further, None

    def _further_ask(self, ask: Summarise, pooled: Pooled) -> Summarise | None:
        """For finer bins, or for a likelihood at the dispersion that has now been estimated."""
        family = self._glm.family
        if ranking := self._ranking(ask.verdict):
            finer = auc.further_edges(ranking, ask.edges, pooled)
            return None if finer is None else replace(ask, edges=finer)
        spare_rows = round(pooled["rows"] - pooled.get("own_parameters", 0)) - self._parameters
        is_lacking = has_deviance(family) and not (family.dispersion or ask.dispersion)
        if is_lacking and self._settings.metrics and spare_rows > 0 and pooled["pearson"] > 0:
            return replace(ask, dispersion=pooled["pearson"] / spare_rows)
        return None

    def _summarised(self, ask: Summarise, pooled: Pooled) -> Verdict:
        verdict = ask.verdict
        notices = list(verdict.notices)
        if pooled.get("unranked"):
            text = "there is no pooled AUC: a site's policy allows its scores only under masking"
            notices.append(Notice("auc", text))
        details, for_nodes = self._inference.details(verdict, pooled)
        details = verdict.details | details
        if "votes" in pooled:
            for_nodes["votes"] = pooled["votes"]
        if self._settings.metrics:
            details["metrics"] = metrics_of(self._glm.family, dict(pooled), auc.pooled_auc(pooled))
            details["metrics"] |= self._likelihood_metrics(pooled, ask.dispersion)
        asked = self._settings.standard_errors
        if asked in ("robust", "clustered") and "standard_errors" not in details:
            text = f"there are no {asked} standard errors: {details['inference']['reason']}"
            notices.append(Notice("standard errors", text))
        return replace(verdict, notices=tuple(notices), details=details, pooled=for_nodes)

    def _likelihood_metrics(self, pooled: Pooled, dispersion: float | None) -> dict[str, float]:
        family = self._glm.family
        if not isinstance(family, Likelihood):
            return {}
        is_unpenalised = self._inference.is_unpenalised(family, pooled)
        # Ridge regression and the Lasso state no noise, so they are not taken as likelihoods.
        if family.is_linear and not (is_unpenalised or self._glm.regulariser.is_prior):
            return {}
        metrics = {"deviance": pooled["squared_error"]} if family.is_linear else {}
        metrics["log_likelihood"] = value = log_likelihood(family, dict(pooled), dispersion)
        if value is not None and is_unpenalised and self._agreement.class_weights is None:
            count = self._parameters + round(pooled.get("own_parameters", 0))
            count += has_fitted_shape(family)
            metrics["aic"] = 2 * count - 2 * value
        return defined(metrics)

    def site_fit(self, verdict: Verdict) -> tuple[dict[str, float], list[Notice]]:
        """The verdict's metrics on this node's rows, and how those rows differ from the others'."""
        family = self._glm.family
        model = self._agreed.at(verdict.model)
        ranking = self._ranking(verdict)
        own = self._glm.store.fit_sums(model)
        metrics = metrics_of(family, own, auc.exact_auc(ranking) if ranking else None)
        notices: list[Notice] = []
        if self._slopes.applies and verdict.outcome == "converged":
            derivatives = self._derivatives(model)
            notices += self._slopes.notices(verdict.pooled.get("votes"), model, own, derivatives)
        # The pooled metrics came over the network, and may lack one that was not finite.
        with suppress(KeyError, TypeError, ArithmeticError):
            pooled = verdict.details["metrics"]
            notices += site_notices(family, metrics, pooled, model.coefficients.size, self._target)
        return metrics, notices
