"""The mathematics, one method a file. A new learner is one file and one line in `LEARNERS`."""

from importlib import import_module

from node_service.solve.learner import Learner, Minimiser
from node_service.solve.programs.program import Program
from node_service.solve.stream import StreamLearner
from protocol.errors import InputError, quoted, suggestion
from protocol.job import Job, Run
from protocol.settings import parse_section

# A node imports only the one that its job names.
LEARNERS = {
    "anomalies": "anomalies.learner.Anomalies",
    "average": "linear.average.Average",
    "cartography": "cartography.learner.Cartography",
    "decode": "detection.decode.Decode",
    "demodulate": "detection.demodulate.Demodulate",
    "elastic-net": "linear.elastic_net.ElasticNet",
    "gaussian-mixture": "clustering.gaussian_mixture.GaussianMixture",
    "huber": "linear.huber.Huber",
    "kalman": "tracking.kalman.Kalman",
    "kmeans": "clustering.kmeans.KMeans",
    "kriged-kalman": "tracking.kriged_kalman.KrigedKalman",
    "lasso": "linear.lasso.Lasso",
    "least-squares": "linear.batch_least_squares.BatchLeastSquares",
    "lmmse": "linear.lmmse.Lmmse",
    "lms": "adaptive.lms.Lms",
    "logistic": "classification.logistic.Logistic",
    "map": "linear.likelihood.Map",
    "mle": "linear.likelihood.Mle",
    "particle": "tracking.particle.Particle",
    "poisson": "linear.poisson.Poisson",
    "power-grid": "power_grid.learner.PowerGrid",
    "ridge": "linear.ridge.Ridge",
    "rls": "adaptive.rls.Rls",
    "svm": "classification.svm.Svm",
}
_MASKABLE = (
    *("least-squares", "ridge", "lasso", "elastic-net", "average"),
    *("logistic", "poisson", "mle", "map"),
)


def learner_type(kind: str) -> type[Learner]:
    """`kind` may have come over the network. It only chooses among what is installed here."""
    if kind in LEARNERS:
        module, name = LEARNERS[kind].rsplit(".", 1)
        found: type[Learner] = getattr(import_module(f"{__name__}.{module}"), name)
        return found
    from node_service.learners.plugins import own_kinds, own_learner

    learner = own_learner(kind)
    if learner is None:
        hint = suggestion(kind, [*LEARNERS, *own_kinds()])
        raise InputError(
            f"learner.kind: no learner {quoted(kind)}, and no --plugin defines it: {hint}"
        )
    return learner


def is_stream(job: Job) -> bool:
    return issubclass(learner_type(job.kind), StreamLearner)


def is_lockstep(job: Job) -> bool:
    is_program = job.privacy.masked or issubclass(learner_type(job.kind), Program)
    return is_program or job.run.mode == "lockstep"


def learner_settings(job: Job) -> Learner.Settings:
    """The job's `[learner]` section, checked against what that learner takes."""
    learner = learner_type(job.kind)
    table = {key: value for key, value in job.learner.items() if key != "kind"}
    settings = parse_section(learner.Settings, "learner", table)
    settings.check(job.data)
    _check_method(job, learner)
    _check_stream_keys(job, learner)
    if job.privacy.masked:
        _check_maskable(job, settings)
    return settings


def _check_maskable(job: Job, settings: Learner.Settings) -> None:
    if job.kind not in _MASKABLE:
        raise InputError(
            f"privacy.masked does not cover {quoted(job.kind)}: it covers {', '.join(_MASKABLE)}"
        )
    uncovered = {
        "cross-validation": getattr(settings, "is_cross_validated", False),
        "errors clustered by site": job.learner.get("standard_errors") == "clustered",
        f"run.method = {quoted(job.run.method)}": job.run.method not in ("admm", "newton"),
    }
    for what in filter(uncovered.get, uncovered):
        raise InputError(f"privacy.masked does not cover {what}")
    _refuse_admm_keys(job, "privacy.masked")


def _check_stream_keys(job: Job, learner: type[Learner]) -> None:
    if job.data.range and job.kind not in ("rls", "lms"):
        raise InputError(f"data.range is for rls and lms, not {quoted(job.kind)}")
    for key in ("format", "max_age", "silent_after"):
        if getattr(job.data, key) and not issubclass(learner, StreamLearner):
            raise InputError(f"data.{key} is for streams, and {quoted(job.kind)} reads a table")


def _check_method(job: Job, learner: type[Learner]) -> None:
    suitable = ["admm"]
    if job.kind == "cartography":
        suitable.append("newton")
    if issubclass(learner, Minimiser) and learner.steps_admm:
        if learner.has_gradient and not issubclass(learner, StreamLearner):
            suitable.append("newton")
        suitable += ["printed", "alone"]
        if job.kind == "lms":
            suitable.append("diffusion")
        if not issubclass(learner, StreamLearner):
            suitable += ["gradient-descent", "extra", "linearised-admm", "averaging"]
            suitable += ["dual-averaging", "incremental-gradient"]
    if job.run.method not in suitable:
        raise InputError(
            f"run.method = {quoted(job.run.method)} does not suit {quoted(job.kind)}: "
            f"choose from {', '.join(suitable)}"
        )
    is_inexact = job.run.quantize or job.faults.noise
    if job.run.method == "incremental-gradient" and is_inexact:
        raise InputError("incremental-gradient needs exact links: no run.quantize or faults.noise")
    if job.run.method == "newton":
        _refuse_admm_keys(job, 'run.method = "newton"')


def _refuse_admm_keys(job: Job, setting: str) -> None:
    run = job.run
    is_set = {
        "run.metric": run.metric not in ("auto", "full"),
        "run.penalty": run.penalty is not None,
        "run.relaxation": run.relaxation != Run().relaxation,
        "run.step_size": run.step_size is not None,
        "run.quantize": run.quantize is not None,
        "faults.noise": job.faults.noise > 0,
    }
    for key in filter(is_set.get, is_set):
        raise InputError(f"{key} has no effect under {setting}: leave it out")
