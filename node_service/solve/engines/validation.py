"""Whether the parts of a well-formed update also have the shapes that this node expects."""

from contextlib import suppress
from itertools import zip_longest

from node_service.learners.statistics.auc import MOST_EDGES
from node_service.learners.statistics.supervised import Supervised
from node_service.solve.admm.iteration import Iteration
from node_service.solve.learner import Minimiser
from protocol.peer import (
    AdmmState,
    EvalRequest,
    Evaluation,
    FoldRequest,
    FoldResponse,
    Moments,
    Request,
    Response,
    SolverConfig,
    Stats,
    SummaryRequest,
    Sums,
    Termination,
)

SHAPE_ERRORS = (ArithmeticError, AssertionError, IndexError, ValueError)


def admm_state_fits(state: AdmmState, iteration: Iteration) -> bool:
    if state.backup is not None and state.backup.shape != iteration.estimate.shape:
        return False
    return state.edge_message.shape == iteration.edge_message_shape


def request_fits(request: Request, learner: Minimiser, iteration: Iteration) -> bool:
    if isinstance(request, EvalRequest):
        return iteration.objective.accepts(request)
    if isinstance(request, Termination) and request.model is not None:
        with suppress(*SHAPE_ERRORS):
            shown = learner.present(request.model, iteration.config.preconditioner)
            return shown.estimate.shape == (len(shown.parameters),)
        return False
    if isinstance(request, SummaryRequest):
        return _summary_request_fits(request, iteration)
    if isinstance(request, FoldRequest):
        return _fold_request_fits(request, learner, iteration)
    return True


def _summary_request_fits(request: SummaryRequest, iteration: Iteration) -> bool:
    model = request.verdict.model
    if model is None or model.shape != iteration.objective.offset.shape:
        return False
    if request.edges is None:
        return True
    classes = len(iteration.config.preconditioner.labels)
    curves = classes if classes > 2 else 1
    return request.edges.shape[:-1] == (curves,) and 0 < request.edges.shape[-1] <= MOST_EDGES


def _fold_request_fits(request: FoldRequest, learner: Minimiser, iteration: Iteration) -> bool:
    path = iteration.config.path
    learner = learner.under(iteration.config.preconditioner)
    if path is None or not (isinstance(learner, Supervised) and learner.tuning):
        return False
    objective = iteration.objective
    count = 0 if learner.is_quadratic else len(path.moments.fold_weights)
    return len(request.tasks) == count and all(
        objective.accepts(task)
        if isinstance(task, EvalRequest)
        else task.model.shape == objective.offset.shape
        for task in request.tasks
    )


def stats_fit(response: Response, parameters: tuple[str, ...], own: Moments) -> bool:
    if not isinstance(response, Stats):
        return False
    # Other parameters are a fault in the job, which the statistics themselves report.
    if response.parameters != parameters or response.problem:
        return True
    theirs = response.moments
    if getattr(theirs.tally, "shape", None) != getattr(own.tally, "shape", None):
        return False
    if theirs.r_factor.ndim != own.r_factor.ndim or bool(len(theirs.mean)) != bool(len(own.mean)):
        return False
    if theirs.columns:
        width = len(theirs.columns)
        return theirs.mean.shape in ((0,), (width + 1,)) and theirs.r_factor.shape[-1] in (1, width)
    # Whether one is a category and the other not is for the pooling to say.
    if own.columns or not (own.weight and theirs.weight):
        return True
    return (
        theirs.mean.shape == own.mean.shape and theirs.r_factor.shape[-1] == own.r_factor.shape[-1]
    )


def response_fits(response: Response, request: Request, config: SolverConfig | None) -> bool:
    """For every request but the first. The names and shapes of `Sums` are checked as they add."""
    if isinstance(request, SummaryRequest):
        return isinstance(response, Sums)
    if not isinstance(request, FoldRequest):
        return _evaluation_fits(response, request)
    if not (isinstance(response, FoldResponse) and config and config.path):
        return False
    if len(response.parts) != len(config.path.moments.fold_weights):
        return False
    return all(
        _evaluation_fits(part, task) if isinstance(task, EvalRequest) else isinstance(part, Sums)
        for part, task in zip_longest(response.parts, request.tasks)
    )


def _evaluation_fits(response: Response, request: Request) -> bool:
    if not (isinstance(response, Evaluation) and isinstance(request, EvalRequest)):
        return False
    shape = request.point.shape
    if request.clusters:
        has_sums = response.non_finite if response.tally is None else response.tally.shape == shape
        return has_sums and response.gradient.shape == (0,)
    has_hessian = response.hessian is None or response.hessian.shape == (*shape, *shape)
    return has_hessian and response.gradient.shape == shape
