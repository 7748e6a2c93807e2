"""A node's own solve: its ADMM under the latest solver config that it can use."""

from contextlib import suppress
from contextvars import Context

import numpy as np

from node_service.network.engine import EngineContext
from node_service.solve.admm.exchange import AdmmExchange
from node_service.solve.admm.iteration import Iteration
from node_service.solve.admm.stacked import StackedIteration
from node_service.solve.engines.base import NUMERICAL_ERRORS
from node_service.solve.learner import LocalFit, Minimiser, WarmStart
from node_service.solve.messages import SolverConfig
from protocol.errors import BadMessageError, InputError, quoted
from protocol.peer import Array


class LocalSolver:
    """Moves the iteration from one config to the next, and steps it."""

    def __init__(
        self,
        context: EngineContext,
        learner: Minimiser,
        has_feed: bool,
        warm_start: WarmStart | None,
    ) -> None:
        # None until there has been a config.
        self.iteration: Iteration | None = None
        self.exchange = AdmmExchange(context.name, context.assignment.job)
        # Why the local solve has failed. The next answer carries it to the root.
        self.problem = ""
        # A cost may overflow far from its optimum. An evaluation that does is marked as such.
        self.ignoring_overflow = Context()
        self.ignoring_overflow.run(np.seterr, all="ignore")
        self.context = context
        self.learner = learner
        self._has_feed = has_feed
        self._inherited = warm_start
        self._run = context.assignment.job.run

    @property
    def step_limit_reached(self) -> bool:
        return self._run.max_steps is not None and self.exchange.steps >= self._run.max_steps

    def iteration_under(self, config_number: int) -> Iteration | None:
        iteration = self.iteration
        return iteration if iteration and iteration.config.number == config_number else None

    def local_fit(self, config: SolverConfig) -> LocalFit | None:
        """None if the config does not fit this node's data, as when it lacks one of its classes."""
        with suppress(BadMessageError, InputError, *NUMERICAL_ERRORS), np.errstate(all="ignore"):
            return self.learner.local_fit(config.agreement, len(config.members.ids))
        return None

    def adopt(
        self, config: SolverConfig, local: LocalFit, neighbours: list[str], is_last: bool
    ) -> None:
        """Carry the state over to this config. `is_last` says that no more rows will come."""
        warm_start = self.warm_start()
        iteration: Iteration
        if self._run.method in ("admm", "newton"):
            kind = Iteration if self._has_feed else StackedIteration
            iteration = kind(local, config, neighbours, self._run.relaxation)
        else:
            from node_service.solve.admm.baselines import baseline

            context = self.context
            iteration = baseline(local, config, neighbours, context.assignment, context.name)
        if self.iteration:
            iteration.follow(self.iteration)
        if warm_start is None and config.model is not None:
            warm_start = WarmStart(config.model, {})
        if warm_start := local.begin(warm_start):
            iteration.resume(warm_start)
        if is_last:
            iteration.settle()
        self.iteration = iteration
        self.exchange.reset()

    def step(self, neighbours: list[str]) -> None:
        self.ignoring_overflow.run(self._step, neighbours)

    def _step(self, neighbours: list[str]) -> None:
        assert self.iteration is not None
        try:
            self.iteration.step()
        except (InputError, *NUMERICAL_ERRORS) as error:
            self.fail(error)
        self.exchange.after_step(self.iteration, neighbours)

    def fail(self, error: Exception) -> None:
        self.problem = f"at node {quoted(self.context.name)}, the local solve failed: {error}"

    def model(self) -> Array | None:
        if self.iteration is None:
            return None
        return self.ignoring_overflow.run(self.iteration.objective.model, self.iteration.estimate)

    def warm_start(self) -> WarmStart | None:
        return self.iteration.warm_start() if self.iteration else self._inherited
