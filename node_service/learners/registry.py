"""Where each kind of learner has its `Spec`. A node imports only the one that its job names."""

from importlib import import_module

from node_service.learners.spec import Spec
from protocol.errors import InputError, quoted, suggestion
from protocol.job import Job
from protocol.result import Result

_FIRST = {
    "anomalies": "anomalies.learner.SPEC",
    "average": "averaging.average.SPEC",
    "cartography": "cartography.learner.SPEC",
    "decode": "detection.decode.SPEC",
    "demodulate": "detection.demodulate.SPEC",
    "elastic-net": "glm.families.gaussian.ELASTIC_NET",
    "gaussian-mixture": "clustering.gaussian_mixture.SPEC",
    "huber": "glm.families.huber.SPEC",
    "kalman": "tracking.kalman.SPEC",
    "kmeans": "clustering.kmeans.SPEC",
    "kriged-kalman": "tracking.kriged_kalman.SPEC",
    "lasso": "glm.families.gaussian.LASSO",
    "least-squares": "glm.families.gaussian.LEAST_SQUARES",
    "lmmse": "averaging.lmmse.SPEC",
    "lms": "adaptive.lms.SPEC",
    "logistic": "glm.families.logistic.SPEC",
    "map": "glm.families.likelihood.MAP",
    "mle": "glm.families.likelihood.MLE",
    "particle": "tracking.particle.SPEC",
    "poisson": "glm.families.poisson.SPEC",
    "power-grid": "power_grid.learner.SPEC",
    "ridge": "glm.families.gaussian.RIDGE",
    "rls": "adaptive.rls.SPEC",
    "svm": "glm.families.svm.SPEC",
}
# A new learner goes here. A user's own loss may have had its name first, and then keeps it.
_LATER = {
    "gamma": "glm.families.gamma.SPEC",
    "negative-binomial": "glm.families.negative_binomial.SPEC",
    "tweedie": "glm.families.tweedie.SPEC",
}
LEARNERS = dict(sorted((_FIRST | _LATER).items()))
# What `learner.live = true` makes of a batch learner.
LIVE_LEARNERS = {
    "logistic": "adaptive.likelihoods.LOGISTIC",
    "poisson": "adaptive.likelihoods.POISSON",
}


def spec_of_job(job: Job) -> Spec:
    is_live = job.learner.get("live") is True and job.kind in LIVE_LEARNERS
    return _imported(LIVE_LEARNERS[job.kind]) if is_live else spec_of(job.kind)


def spec_of(kind: str) -> Spec:
    """`kind` may have come over the network. It only chooses among what is installed here."""
    if kind not in _FIRST and (spec := _own_spec(kind, is_needed=kind not in LEARNERS)):
        return spec
    return _built_in(kind)


def spec_of_result(result: Result) -> Spec:
    """That of the learner that made it, whichever plugins are loaded now."""
    kind = result.learner
    if kind in LIVE_LEARNERS and result.details.get("live"):
        return _imported(LIVE_LEARNERS[kind])
    if kind in _FIRST or kind not in _LATER:
        return spec_of(kind)
    # A result with no design is older than the built-in learner.
    if "design" in result.details and "own_loss" not in result.details:
        return _built_in(kind)
    if spec := _own_spec(kind, is_needed=False):
        return spec
    raise InputError(
        f"this model is of a loss of your own called {quoted(kind)}: give its --plugin"
    )


def _built_in(kind: str) -> Spec:
    return _imported(LEARNERS[kind])


def _imported(place: str) -> Spec:
    module, name = place.rsplit(".", 1)
    spec: Spec = getattr(import_module(f"{__package__}.{module}"), name)
    return spec


def _own_spec(kind: str, is_needed: bool) -> Spec | None:
    from node_service.learners.plugins import own_kinds, own_spec

    spec = own_spec(kind)
    if spec is None and is_needed:
        hint = suggestion(kind, [*LEARNERS, *own_kinds()])
        raise InputError(
            f"learner.kind: no learner {quoted(kind)}, and no --plugin defines it: {hint}"
        )
    return spec
