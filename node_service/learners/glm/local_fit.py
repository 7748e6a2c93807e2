"""One node's part in fitting a `Glm` to a table, once the columns and the classes are agreed."""

from typing import Any

import numpy as np

from node_service.learners.glm.family import Shaped
from node_service.learners.glm.settings import Regression, Reporting
from node_service.learners.glm.statistics.cross_validation import AskFolds, CrossValidation
from node_service.learners.glm.statistics.shape import AskShape, ShapeSearch
from node_service.learners.glm.statistics.summary import Summary
from node_service.learners.glm.table_store import AgreedGlm
from node_service.network.totals import Totals, prefixed
from node_service.solve.learner import LocalFit, ModelOutput, Setup
from node_service.solve.messages import (
    Agreement,
    Ask,
    Asking,
    PenaltyPath,
    Probe,
    Summarise,
    Verdict,
)
from protocol.errors import require_shape
from protocol.peer import Array


class GlmFit(LocalFit):
    """Beside its cost, it answers for any cross-validation and summary that the job has."""

    def __init__(
        self, agreed: AgreedGlm, settings: Regression, setup: Setup, details: dict[str, Any]
    ) -> None:
        """`details` are what the result says of the model, whatever its coefficients."""
        glm, agreement, parametrisation = agreed
        super().__init__(glm.objective(parametrisation), glm.parameters, self._present)
        self.penalty_advice = glm.regulariser.for_more
        self._family = glm.family
        self._details = details
        self._validation: CrossValidation | None = None
        self._summary: Summary | None = None
        self._shape = ShapeSearch(agreed, glm.family) if isinstance(glm.family, Shaped) else None
        self._agreed = agreed
        self._errors = settings.standard_errors if isinstance(settings, Reporting) else "none"
        # In a histogram of one site's scores, single rows would stand alone.
        is_private = setup.policy is not None and setup.policy.min_group_rows > 1
        hides_scores = is_private and not setup.job.privacy.masked
        if agreement.path and isinstance(settings, Reporting):
            self._validation = CrossValidation(agreed, settings, setup.job.run, hides_scores)
            self._details |= self._validation.details()
        if isinstance(settings, Reporting) and (
            settings.metrics or settings.standard_errors != "none"
        ):
            self._summary = Summary(agreed, settings, hides_scores, setup.job)
            self.has_summary = True

    def _present(self, model: Array) -> ModelOutput:
        estimate = self._family.coefficients(model).ravel()
        return ModelOutput(self.names, estimate, self._family.details(model) | self._details)

    def accepts(self, ask: Ask) -> bool:
        if isinstance(ask, AskFolds):
            return self._validation is not None and self._validation.accepts(ask, self.objective)
        if isinstance(ask, AskShape):
            return self._shape is not None and self._shape.accepts(ask, self.objective)
        if isinstance(ask, Summarise):
            model = ask.verdict.model
            is_sound = model is not None and self.objective.is_model(model)
            return is_sound and self._summary is not None and self._summary.accepts(ask.edges)
        return super().accepts(ask)

    def answer(self, ask: Ask) -> Totals:
        if isinstance(ask, AskFolds) and self._validation:
            return self._validation.answer(ask)
        if isinstance(ask, AskShape) and self._shape:
            return self._shape.answer(ask)
        if isinstance(ask, Summarise) and self._summary:
            return self._summary.answer(ask)
        totals = super().answer(ask)
        if isinstance(ask, Probe) and ask.wants_summary and self._summary:
            hoped_for = Verdict("converged", model=self.objective.model(ask.point))
            totals |= prefixed("summary", self._summary.answer(Summarise(hoped_for)))
        return totals

    def present_verdict(self, verdict: Verdict) -> ModelOutput:
        shown = super().present_verdict(verdict)
        store = self._agreed.glm.store
        with np.errstate(all="ignore"):
            own, notices = store.own_details(
                self._agreed.at(verdict.model), self._errors, verdict.pooled
            )
            if self._summary:
                metrics, doubts = self._summary.site_fit(verdict)
                own |= {"metrics": metrics} if "metrics" in verdict.details else {}
                notices += doubts
        return shown._replace(notices=tuple(notices), own=own)

    def fits(self, request: Ask | Verdict) -> bool:
        if isinstance(request, Verdict) and request.pooled:
            return (
                self._summary is not None
                and self._summary.fits(request.pooled)
                and super().fits(request)
            )
        return super().fits(request)

    def find_shape(self) -> Asking[Agreement]:
        require_shape(self._shape)
        assert self._shape is not None
        return self._shape.run()

    def validate(self, pending: Ask | None) -> Asking[PenaltyPath]:
        assert self._validation is not None
        return self._validation.run(pending if isinstance(pending, AskFolds) else None)

    def conclude(self, ask: Summarise, totals: Totals | None) -> Asking[Verdict]:
        if self._summary is None:
            return super().conclude(ask, totals)
        return self._summary.conclude(ask, totals)
