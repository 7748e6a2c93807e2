"""A table's rows, for a model in which some terms are the node's own."""

from collections.abc import Mapping
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np

from node_service.learners.glm.family import Family, Likelihood, WorkingRows, weighted_gram
from node_service.learners.glm.local_terms.elimination import Elimination, Split, shared_moments
from node_service.learners.glm.local_terms.profile import Profile, Profiler, beyond, inverse_of
from node_service.learners.glm.row_store import RowStore, RowTerms
from node_service.learners.glm.table_store import Derivatives, LinearModel
from node_service.learners.numerics.newton import Parametrisation, Smooth, Terms
from node_service.network.totals import Totals
from node_service.solve.messages import Preconditioner
from node_service.solve.objective import Objective
from protocol.errors import listed, quoted
from protocol.notices import NODE, Notice, fault
from protocol.peer import Array

# A coefficient is on its way to infinity if it has this share of the step that leads there.
_ESCAPING = 1e-3
# A row is a combination of some others if it misses that by no more than this share.
_SPANNED = 1e-8


class ProfiledStore(RowStore):
    """Its `features` are the shared columns."""

    metric = "full"

    def __init__(self, rows: RowStore, split: Split) -> None:
        vars(self).update(vars(rows))
        ones = np.ones((len(rows.features), int(split.intercept)))
        columns = np.hstack([rows.features, ones])
        self.features = columns[:, split.shared]
        self._own = columns[:, split.own]
        self._intercept = False
        self._split = split
        # For rows that are held out: those that decide the local coefficients.
        self._training: ProfiledStore | None = None

    def __copy__(self) -> Self:
        """A copy is made to be changed, so it keeps nothing that has been worked out."""
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        for name in ("_elimination", "_residuals"):
            vars(copied).pop(name, None)
        return copied

    def with_rows(self, chosen: np.ndarray | slice) -> Self:
        part = super().with_rows(chosen)
        part._own = self._own[chosen]
        return part

    def held_out(self, fold: str) -> Self:
        """Only those whose local terms the node's other rows decide."""
        is_in_fold = self.is_in_fold(fold)
        training = self.with_rows(~is_in_fold)
        elimination = training._elimination
        spanned = self._own @ (elimination.inverse @ elimination.along(training._own))
        is_decided = np.isclose(
            spanned, self._own, atol=_SPANNED * np.abs(self._own).max(axis=0, initial=0.0)
        )
        part = self.with_rows(is_in_fold & is_decided.all(axis=1))
        part._training = training
        return part

    @cached_property
    def _elimination(self) -> Elimination:
        return Elimination(self._own, self._weights)

    @cached_property
    def _residuals(self) -> Array:
        return self._elimination.residual(self.features)

    @property
    def own_parameters(self) -> int:
        return len(self._elimination.kept)

    def other_moments(self) -> Totals:
        roots = np.sqrt(self._weights)[:, None]
        weight = float(self._weights.sum())
        shared = shared_moments(roots * self._residuals, roots * self.features, weight)
        return super().other_moments() | shared

    def _working_rows(self, preconditioner: Preconditioner) -> WorkingRows:
        level = self._plus_offsets(np.zeros(len(self._own)))
        design = self._residuals @ preconditioner.basis
        return WorkingRows(design, level, self._target, self._loss_weights(), self.features)

    def _first_guess(self, preconditioner: Preconditioner) -> Array:
        """It brings every score as near to the pooled level as the local columns can."""
        wanted = np.full(len(self._own), preconditioner.level + preconditioner.mean_offset)
        return self._elimination.along(wanted - self._plus_offsets(0.0))

    def _profiler(self, family: Family) -> Profiler:
        assert isinstance(family, Likelihood)
        return Profiler(family, self._elimination.basis, self._target, self._loss_weights())

    def objective(self, family: Family, parametrisation: Parametrisation) -> Objective:
        assert isinstance(family, Likelihood)
        design, level, *_ = self._working_rows(parametrisation.preconditioner)
        level = level + self._residuals @ parametrisation.coordinates.offset
        profiler = self._profiler(family)
        basis = self._elimination.basis
        scale = 1 / (family.dispersion or 1.0)
        first = latest = self._first_guess(parametrisation.preconditioner)

        def loss(point: Array) -> Terms:
            nonlocal latest
            scores = design @ point + level
            best = profiler.best(scores, latest)
            if not np.isfinite(best.value):
                best = profiler.best(scores, first)
            latest = best.coefficients if np.isfinite(best.value) else first

            def hessian() -> Array:
                free, _ = beyond(basis, design, best.curvatures)
                return scale * weighted_gram(free, best.curvatures)

            return Terms(scale * best.value, scale * best.slopes @ design, hessian)

        return Smooth(loss, parametrisation)

    def _profile(self, model: LinearModel) -> tuple[Array, Profile]:
        """The scores with no local term, and the best of those."""
        scores = self._plus_offsets(self._residuals @ model.coefficients)
        first = self._first_guess(model.preconditioner)
        return scores, self._profiler(model.family).best(scores, first)

    def _coefficients(self, model: LinearModel, profile: Profile) -> Array:
        """Those of the local columns, beside the shared columns as they were read."""
        taken = self._elimination.along(self.features @ model.coefficients)
        return np.asarray(self._elimination.inverse @ (profile.coefficients - taken))

    def _scores(self, model: LinearModel) -> Array:
        if training := self._training:
            own = training._coefficients(model, training._profile(model)[1])
            return np.asarray(
                self._plus_offsets(self.features @ model.coefficients + self._own @ own)
            )
        scores, profile = self._profile(model)
        return scores + self._elimination.basis @ profile.coefficients

    def derivatives(self, model: LinearModel, is_expected: bool) -> Derivatives:
        terms = self._row_terms(model, is_expected)
        free, _ = beyond(self._elimination.basis, terms.design, terms.curvatures)
        return terms._replace(design=free).derivatives()

    def own_details(
        self, model: LinearModel, errors: str, pooled: Mapping[str, Array]
    ) -> tuple[dict[str, Any], list[Notice]]:
        """`pooled` has what `Inference` gives the nodes, if there are errors of that kind."""
        elimination = self._elimination
        names = self._split.own_names
        _, profile = self._profile(model)
        escape = np.zeros(len(names))
        if profile.escape is not None:
            escape = np.abs(elimination.inverse @ profile.escape) * elimination.sizes
        is_escaping = escape > _ESCAPING * escape.max(initial=0.0)
        details: dict[str, Any] = {
            "local": elimination.estimates(names, self._coefficients(model, profile))
        }
        if "covariance" in pooled:
            terms = self._row_terms(model, is_expected=errors == "plain")
            own, with_shared = self._covariance(terms, errors, pooled, model.preconditioner)
            known = (at for at in elimination.kept if not is_escaping[at])
            details["local_standard_errors"] = {
                names[at]: max(own.item(at, at), 0.0) ** 0.5 for at in known
            }
            if np.isfinite(own).all() and not is_escaping.any():
                details["local_covariance"] = np.hstack([with_shared, own]).tolist()
        notices = list(elimination.notices(names)) if len(self._own) else []
        if is_escaping.any():
            escaping = listed(list(map(quoted, compress(names, is_escaping))))
            text = (
                f"at {NODE}, the local {escaping} has no finite estimate, as when all its rows "
                "have one outcome: its value stands for a limit"
            )
            notices.append(fault("local separation", text))
        return details, notices

    def _covariance(
        self, terms: RowTerms, errors: str, pooled: Mapping[str, Array], made: Preconditioner
    ) -> tuple[Array, Array]:
        """That of the local coefficients with each other, and with the shared ones.

        Their error is what the node's own rows give them, less a multiple of the shared ones'.
        """
        elimination = self._elimination
        basis = elimination.basis
        free, multiple = beyond(basis, terms.design, terms.curvatures)
        width = made.basis.shape[1]
        multiple[:, :width] += elimination.along(self.features @ made.basis)
        inverse = inverse_of(weighted_gram(basis, terms.curvatures))
        # The covariance of that first part, and its covariance with the shared coefficients.
        own = pooled["scale"] * inverse * (errors == "plain")
        cross = np.zeros(multiple.shape)
        if errors == "robust":
            influence = basis * terms.slopes[:, None] @ inverse
            gradients = terms._replace(design=free).derivatives().gradients()
            own = pooled["scale"] * influence.T @ influence
            cross = pooled["scale"] * influence.T @ gradients @ pooled["bread"]
        with_shared = cross - multiple @ pooled["covariance"]
        own = own - with_shared @ multiple.T - multiple @ cross.T
        raw = elimination.inverse
        return raw @ own @ raw.T, raw @ with_shared[:, :width] @ made.basis.T
