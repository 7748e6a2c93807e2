"""The mathematics, one method a file. A new learner is one file and one line in `LEARNERS`."""

from node_service.learners.average import Average
from node_service.learners.base import Learner
from node_service.learners.least_squares import LeastSquares
from node_service.learners.lms import Lms
from node_service.learners.ridge import Ridge
from node_service.learners.rls import Rls
from node_service.learners.stream import StreamLearner
from protocol.errors import InputError, quoted, suggestion
from protocol.job import Job
from protocol.settings import parse_section

LEARNERS: dict[str, type[Learner]] = {
    "average": Average,
    "least-squares": LeastSquares,
    "lms": Lms,
    "ridge": Ridge,
    "rls": Rls,
}


def learner_type(kind: str) -> type[Learner]:
    if kind not in LEARNERS:
        raise InputError(f"learner.kind: no learner {quoted(kind)}: {suggestion(kind, LEARNERS)}")
    return LEARNERS[kind]


def is_stream(job: Job) -> bool:
    return issubclass(learner_type(job.kind), StreamLearner)


def learner_settings(job: Job) -> Learner.Settings:
    """The job's `[learner]` section, checked against what that learner takes."""
    learner = learner_type(job.kind)
    table = {key: value for key, value in job.learner.items() if key != "kind"}
    settings = parse_section(learner.Settings, "learner", table)
    settings.check(job.data)
    return settings
