"""Whether the parts of a well-formed update also have the shapes that this node expects."""

from node_service.learners.base import Learner
from node_service.learners.cost import Cost
from protocol.messages import (
    Agreement,
    Answer,
    Evidence,
    Moments,
    Probe,
    Question,
    Receipt,
    Summary,
    Survey,
)


def question_fits(
    question: Question | None, learner: Learner, own: Moments, cost: Cost | None
) -> bool:
    match question:
        case Agreement(frame=frame):
            return (
                frame.origin.shape == own.mean.shape
                and frame.basis.shape[:1] == frame.spread.shape == (learner.width,)
                and frame.basis.shape[-1] <= learner.width
                and set(own.labels) <= set(frame.labels or own.labels)
            )
        case Probe(point=point):
            return cost is not None and cost.accepts(point)
    return True


def answer_fits(answer: Answer | None, question: Question, learner: Learner, own: Moments) -> bool:
    match question, answer:
        case Survey(), Summary(parameters=parameters, moments=theirs):
            # Other parameters are a fault in the job, which the survey itself reports.
            return parameters != learner.parameters or (
                theirs.mean.shape == own.mean.shape
                and getattr(theirs.tally, "shape", None) == getattr(own.tally, "shape", None)
                and theirs.root.ndim == own.root.ndim
                and theirs.root.shape[-1] == own.root.shape[-1]
            )
        case Probe(point=point), Evidence(gradient=gradient, hessian=hessian):
            return gradient.shape == point.shape and (
                hessian is None or hessian.shape == 2 * point.shape
            )
        case Agreement(), Receipt():
            return True
    return False
