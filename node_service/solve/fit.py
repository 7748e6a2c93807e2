"""A whole fit, as the root runs it, over plain totals or masked ones.

    agree -> cross-validate, or fit a shape -> watch ADMM -> Newton's steps -> summarise

It yields what it wants of the network, and its driver does that. All that it must not forget is in
the config and the pending ask, which the other nodes keep too. So a new root goes on from there.
"""

import math
from collections.abc import Generator
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

from msgspec.structs import replace

from node_service.data.design.mentions import mention_notices
from node_service.network.totals import Totals, values_of
from node_service.solve.learner import LocalFit, MetricKind, Minimiser, weight_of
from node_service.solve.messages import (
    Agreement,
    Ask,
    Asking,
    CountRows,
    PenaltyPath,
    Pending,
    Preconditioner,
    Probe,
    SolverConfig,
    Summarise,
    Verdict,
)
from node_service.solve.metric import metric_kind, rescaled
from node_service.solve.objective import Evaluation
from node_service.solve.stopping.criterion import StoppingTest
from node_service.solve.stopping.monitor import Handover, Monitor
from node_service.solve.stopping.newton_search import NewtonSearch
from protocol.errors import InputError, quoted
from protocol.job import Job, Run
from protocol.notices import Notice
from protocol.peer import Array

T = TypeVar("T")
_ROUNDS_BETWEEN_RESCALINGS = 8
_MAX_RESCALINGS = 30


class Pause(NamedTuple):
    """Let ADMM go on. The answer seems to be so many more intervals like the last one away."""

    probes_to_go: float


# An ask is sent its totals. A config is put in force, and it and a pause are sent nothing.
Fitting: TypeAlias = Generator[Ask | SolverConfig | Pause, Totals, T]


class Driver(Protocol):
    """What a fit can see of its own node."""

    @property
    def config(self) -> SolverConfig | None:
        """That in force, if it is for the present members and their data."""

    @property
    def local(self) -> LocalFit: ...

    @property
    def estimate(self) -> Array: ...

    @property
    def rounds_under_config(self) -> int: ...


def fit(
    learner: Minimiser, job: Job, driver: Driver, counted: Totals | None, pending: Pending | None
) -> Fitting[Verdict]:
    """Begin from the totals of a count, or else go on under the driver's config.

    Raises `InputError` if the pooled data cannot be learnt from.
    """
    metric = metric_kind(job.run, learner)
    if counted is not None:
        _require_rows(counted, learner)
        earlier = driver.config
        if earlier and earlier.is_final and earlier.stepping:
            yield earlier
            counted = None
        else:
            while design := learner.further(counted):
                learner = learner.under(design)
                counted = yield CountRows(design=design)
                _require_rows(counted, learner)
            path = earlier.agreement.path if earlier else None
            yield _config_for(agree(learner, counted, metric, path), job.run)
    design = _config_of(driver).agreement.design
    learner = learner.under(design)

    while _config_of(driver).agreement.is_validating:
        path = yield from driver.local.validate(pending.ask if pending else None)
        pending = None
        counted = counted or (yield CountRows(design=design))
        yield _config_for(agree(learner, counted, metric, path), job.run)

    if _config_of(driver).agreement.seeks_shape:
        pending = None
        yield _config_for((yield from driver.local.find_shape()), job.run)

    if pending and isinstance(pending.ask, Summarise):
        return (yield from driver.local.conclude(pending.ask, pending.totals))
    if search := driver.local.objective.search(job.run, pending.ask if pending else None):
        return (yield from search)
    summary = None
    if not _config_of(driver).stepping:
        verdict, summary = yield from _take_newton_steps(job.run, driver, pending)
    else:
        monitor = Monitor(_stopping_test(job.run, driver), job)
        outcome = yield from _watch_admm(monitor, job.run, driver, pending)
        if isinstance(outcome, Handover):
            yield from _pause_admm(learner, metric, driver)
            is_warm = outcome is Handover.FROM_ESTIMATE
            lowest_cost = monitor.test.lowest_cost
            steps = _take_newton_steps(job.run, driver, None, is_warm, lowest_cost)
            outcome, summary = yield from steps
        verdict = outcome
    return (yield from driver.local.conclude(Summarise(verdict), summary))


def agree(
    learner: Minimiser, counted: Totals, metric: MetricKind, path: PenaltyPath | None
) -> Agreement:
    agreement = learner.agree(counted, metric, path)
    made = agreement.preconditioner
    made = replace(made, notices=(*made.notices, *mention_notices(learner.setup.design, counted)))
    return replace(agreement, preconditioner=made, columns=values_of(counted).get("columns"))


def _require_rows(counted: Totals, learner: Minimiser) -> None:
    if weight_of(counted):
        return
    reason = "no node has a usable row: each lacks a value, has no weight or is filtered out"
    for cause, _ in learner.counts.skipped_by.most_common(1):
        reason += f"; node {quoted(learner.setup.site)} skips rows for having {cause}"
    raise InputError(reason)


def _config_for(agreement: Agreement, run: Run) -> SolverConfig:
    is_ready = not (agreement.is_validating or agreement.seeks_shape)
    return SolverConfig(agreement, stepping=run.method != "newton" and is_ready)


def _config_of(driver: Driver) -> SolverConfig:
    assert driver.config is not None
    return driver.config


def _with_preconditioner(config: SolverConfig, preconditioner: Preconditioner) -> SolverConfig:
    return replace(config, agreement=replace(config.agreement, preconditioner=preconditioner))


def _stopping_test(run: Run, driver: Driver, lowest_cost: float = math.inf) -> StoppingTest:
    local = driver.local
    preconditioner = _config_of(driver).preconditioner
    return StoppingTest(local.objective, preconditioner, run.tolerance, local.names, lowest_cost)


def _watch_admm(
    monitor: Monitor, run: Run, driver: Driver, pending: Pending | None
) -> Fitting[Verdict | Handover]:
    """Probe this node's estimate until it is the answer, and follow the curvature meanwhile."""
    while True:
        if pending and isinstance(pending.ask, Probe):
            point = pending.ask.point
            evaluation = Evaluation.of(pending.totals)
            pending = None
        else:
            point = driver.estimate
            evaluation = Evaluation.of((yield Probe(point)))
        if outcome := monitor.check(point, evaluation):
            return outcome
        config = _config_of(driver)
        # ADMM needs the metric to hold still in the end, so each change must last longer.
        least_age = _ROUNDS_BETWEEN_RESCALINGS + 2 * config.rescalings
        if driver.rounds_under_config < least_age or config.rescalings >= _MAX_RESCALINGS:
            # The curvature is looked at as soon as the preconditioner may follow it.
            yield Pause(0.0 if config.preconditioner.follows_curvature else monitor.probes_to_go)
            continue
        wanted = driver.local.objective.wanted_metric(evaluation)
        if wanted is not None and (nearer := rescaled(config.preconditioner, wanted)):
            yield replace(_with_preconditioner(config, nearer), rescalings=config.rescalings + 1)
            monitor.test = _stopping_test(run, driver, monitor.test.lowest_cost)
        else:
            yield Pause(monitor.probes_to_go)


def _pause_admm(learner: Minimiser, metric: MetricKind, driver: Driver) -> Fitting[None]:
    """Newton's steps need the full metric, with no rescaling."""
    config = _config_of(driver)
    if metric == "full":
        unscaled = replace(config.preconditioner, rescaling=None)
        yield replace(_with_preconditioner(config, unscaled), stepping=False)
    else:
        counted = yield CountRows(full=True, design=config.agreement.design)
        yield SolverConfig(agree(learner, counted, "full", config.agreement.path), stepping=False)


def _take_newton_steps(
    run: Run,
    driver: Driver,
    pending: Pending | None,
    is_warm: bool = True,
    lowest_cost: float = math.inf,
) -> Asking[tuple[Verdict, Totals | None]]:
    """Returns the summary too, if the last probe has brought it."""
    local = driver.local
    test = _stopping_test(run, driver, lowest_cost)
    most_steps = run.max_steps if run.method == "newton" else None
    newton = NewtonSearch(test, local.penalty_advice, most_steps, local.has_summary)
    if pending and isinstance(pending.ask, Probe) and pending.ask.reached is not None:
        verdict = yield from newton.resume(pending.ask)
    else:
        verdict = yield from newton.run(driver.estimate if is_warm else None)
    if run.metric not in ("auto", "full"):
        text = (
            f'run.metric = "{run.metric}" could not reach or verify the answer, '
            "so the nodes finished with the full metric"
        )
        verdict = replace(verdict, notices=(Notice("metric", text), *verdict.notices))
    return verdict, newton.summary
