"""The last sum of a job, from which the root adds metrics and standard errors to its verdict."""

from contextlib import suppress
from typing import Any

import numpy as np
from msgspec.structs import replace

from node_service.learners.glm.family import Likelihood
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
from node_service.learners.glm.table_store import AgreedGlm
from node_service.network.totals import Totals, sums, values_of
from node_service.solve.messages import Asking, Summarise, Verdict
from protocol.notices import Notice
from protocol.peer import Array

_NOT_FINITE = "a sum over the rows is not finite at this model"


class Summary:
    def __init__(self, agreed: AgreedGlm, settings: Reporting, hides_scores: bool) -> None:
        self._glm, self._agreement, parametrisation = self._agreed = agreed
        self._settings = settings
        # How many parameters the rows determine, if no penalty has a say.
        self._parameters = int(parametrisation.coordinates.matrix.shape[1])
        self._hides_scores = hides_scores
        self._inference = Inference(agreed, settings.standard_errors)

    def _ranking(self, verdict: Verdict) -> auc.Ranking | None:
        store = self._glm.store
        is_ranked = self._glm.family.is_classifier and self._settings.metrics
        if is_ranked and isinstance(store, RowStore):
            return store.ranking(self._agreed.at(verdict.model))
        return None

    def accepts(self, edges: Array | None) -> bool:
        classes = len(self._agreement.classes)
        curves = classes if classes > 2 else 1
        return edges is None or (
            edges.shape[:-1] == (curves,) and 0 < edges.shape[-1] <= auc.MOST_EDGES
        )

    def answer(self, ask: Summarise) -> Totals:
        """This is all that leaves a node for the sake of metrics and standard errors."""
        model = self._agreed.at(ask.verdict.model)
        own: dict[str, Any] = self._glm.store.fit_sums(model, ask.dispersion)
        own["sites"] = float(own["rows"] > 0)
        own |= self._inference.sums(model)
        if ranking := self._ranking(ask.verdict):
            edges = auc.first_edges(ranking) if ask.edges is None else ask.edges
            own["unranked"] = float(self._hides_scores)
            if self._hides_scores:
                ranking = ranking._replace(weights=0 * ranking.weights)
            own["positives"], own["negatives"] = auc.histograms(ranking, edges)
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
        if "positives" in pooled and not pooled["unranked"]:
            edges = ask.edges
            if edges is None and (ranking := self._ranking(ask.verdict)):
                edges = auc.first_edges(ranking)
            finer = auc.finer_edges(np.asarray(edges), pooled["positives"], pooled["negatives"])
            return None if finer is None else replace(ask, edges=finer)
        spare_rows = round(pooled["rows"]) - self._parameters
        is_lacking = has_deviance(family) and not (family.dispersion or ask.dispersion)
        if is_lacking and self._settings.metrics and spare_rows > 0 and pooled["pearson"] > 0:
            return replace(ask, dispersion=pooled["pearson"] / spare_rows)
        return None

    def _summarised(self, ask: Summarise, pooled: Pooled) -> Verdict:
        verdict = ask.verdict
        notices = list(verdict.notices)
        area = None
        if pooled.get("unranked"):
            text = "there is no pooled AUC: a site's policy allows its scores only under masking"
            notices.append(Notice("auc", text))
        elif "positives" in pooled:
            area = auc.auc_of(pooled["positives"], pooled["negatives"])
        details = verdict.details | self._inference.details(verdict, pooled)
        if self._settings.metrics:
            details["metrics"] = metrics_of(self._glm.family, dict(pooled), area)
            details["metrics"] |= self._likelihood_metrics(pooled, ask.dispersion)
        asked = self._settings.standard_errors
        if asked in ("robust", "clustered") and "standard_errors" not in details:
            text = f"there are no {asked} standard errors: {details['inference']['reason']}"
            notices.append(Notice("standard errors", text))
        return replace(verdict, notices=tuple(notices), details=details)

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
            metrics["aic"] = 2 * self._parameters - 2 * value
        return defined(metrics)

    def site_fit(self, verdict: Verdict) -> tuple[dict[str, float], tuple[Notice, ...]]:
        """The verdict's metrics on this node's rows, and a notice if they are far the worst."""
        family = self._glm.family
        model = self._agreed.at(verdict.model)
        with np.errstate(all="ignore"):
            ranking = self._ranking(verdict)
            own = self._glm.store.fit_sums(model)
            metrics = metrics_of(family, own, auc.exact_auc(ranking) if ranking else None)
        # The pooled metrics came over the network, and may lack one that was not finite.
        with suppress(KeyError, TypeError, ArithmeticError):
            pooled = verdict.details["metrics"]
            return metrics, tuple(site_notices(family, metrics, pooled, model.coefficients.size))
        return metrics, ()
