"""One node's part in fitting a `Glm` to a table, once the columns and the classes are agreed."""

from typing import Any

from node_service.learners.glm.settings import Regression, Reporting, Tuning
from node_service.learners.glm.statistics.cross_validation import AskFolds, CrossValidation
from node_service.learners.glm.statistics.summary import Summary
from node_service.learners.glm.table_store import AgreedGlm
from node_service.network.totals import Totals, prefixed
from node_service.solve.learner import LocalFit, ModelOutput, Setup
from node_service.solve.messages import (
    Ask,
    Asking,
    PenaltyPath,
    Probe,
    Summarise,
    Verdict,
)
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
        if agreement.path and isinstance(settings, Tuning):
            self._validation = CrossValidation(agreed, settings, agreement.path, setup.job.run)
            self._details |= self._validation.details()
        if isinstance(settings, Reporting) and (
            settings.metrics or settings.standard_errors != "none"
        ):
            # In a histogram of one site's scores, single rows would stand alone.
            is_private = setup.policy is not None and setup.policy.min_group_rows > 1
            hides_scores = is_private and not setup.job.privacy.masked
            self._summary = Summary(agreed, settings, hides_scores)
            self.has_summary = True

    def _present(self, model: Array) -> ModelOutput:
        estimate = self._family.coefficients(model).ravel()
        return ModelOutput(self.names, estimate, self._family.details(model) | self._details)

    def accepts(self, ask: Ask) -> bool:
        if isinstance(ask, AskFolds):
            return self._validation is not None and self._validation.accepts(ask, self.objective)
        if isinstance(ask, Summarise):
            model = ask.verdict.model
            is_sound = model is not None and self.objective.is_model(model)
            return is_sound and self._summary is not None and self._summary.accepts(ask.edges)
        return super().accepts(ask)

    def answer(self, ask: Ask) -> Totals:
        if isinstance(ask, AskFolds) and self._validation:
            return self._validation.answer(ask)
        if isinstance(ask, Summarise) and self._summary:
            return self._summary.answer(ask)
        totals = super().answer(ask)
        if isinstance(ask, Probe) and ask.wants_summary and self._summary:
            hoped_for = Verdict("converged", model=self.objective.model(ask.point))
            totals |= prefixed("summary", self._summary.answer(Summarise(hoped_for)))
        return totals

    def present_verdict(self, verdict: Verdict) -> ModelOutput:
        shown = super().present_verdict(verdict)
        if self._summary is None or "metrics" not in verdict.details:
            return shown
        metrics, notices = self._summary.site_fit(verdict)
        return shown._replace(notices=notices, own={"metrics": metrics})

    def validate(self, pending: Ask | None) -> Asking[PenaltyPath]:
        assert self._validation is not None
        return self._validation.run(pending if isinstance(pending, AskFolds) else None)

    def conclude(self, ask: Summarise, totals: Totals | None) -> Asking[Verdict]:
        if self._summary is None:
            return super().conclude(ask, totals)
        return self._summary.conclude(ask, totals)
