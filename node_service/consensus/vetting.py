"""Whether the parts of a well-formed update also have the shapes that this node expects."""

from node_service.learners.base import Learner
from protocol.messages import (
    Agreement,
    Answer,
    Array,
    Evidence,
    Moments,
    Probe,
    Question,
    Receipt,
    Summary,
    Survey,
)


def question_fits(
    question: Question | None, learner: Learner, own: Moments, estimate: Array | None
) -> bool:
    match question:
        case Agreement(frame=frame, model=model):
            return (
                frame.origin.shape == own.mean.shape
                and frame.basis.shape[:1] == frame.spread.shape == (learner.width,)
                and frame.basis.shape[-1] <= learner.width
                and (model is None or model.shape == (len(learner.parameters),))
            )
        case Probe(point=point):
            return estimate is not None and point.shape == estimate.shape
    return True


def answer_fits(answer: Answer | None, question: Question, learner: Learner, own: Moments) -> bool:
    match question, answer:
        case Survey(), Summary(parameters=parameters, moments=theirs):
            # Other parameters are a fault in the job, which the survey itself reports.
            return parameters != learner.parameters or (
                theirs.mean.shape == own.mean.shape
                and theirs.root.ndim == own.root.ndim
                and theirs.root.shape[-1] == own.root.shape[-1]
            )
        case Probe(point=point), Evidence(gradient=gradient):
            return gradient.shape == point.shape
        case Agreement(), Receipt():
            return True
    return False
