"""One node, with no sockets and no clock. The daemon and the simulator both drive this."""

from collections.abc import Callable

from node_service.learners.jobs import is_program
from node_service.learners.registry import spec_of_job
from node_service.network.changes import Change
from node_service.network.decisions import Members
from node_service.network.link import Identity
from node_service.network.peer import Peer
from node_service.solve.engines.base import LearnerEngine
from node_service.solve.engines.optimizer import OptimizerEngine
from node_service.solve.engines.program import ProgramEngine
from node_service.solve.learner import Learner, Minimiser, ModelOutput, Program, WarmStart
from node_service.solve.row_buffer import RowBuffer
from protocol.control import Assignment, Progress, Status


class Core(Peer[LearnerEngine]):
    """A peer, with the engine that its job's learner needs."""

    def __init__(
        self,
        name: str,
        assignment: Assignment,
        incarnation: int,
        now: float,
        on_change: Callable[[Change], None] = lambda change: None,
    ) -> None:
        job = assignment.job
        # A plugin may have the name of a learner that its neighbours have built in.
        me = Identity(job.fingerprint() + spec_of_job(job).is_own, name, incarnation)
        lockstep = is_program(job) or job.run.mode == "lockstep"
        super().__init__(me, assignment, lockstep, now, on_change)

    def load(
        self,
        learner: Learner,
        now: float,
        row_buffer: RowBuffer | None = None,
        warm_start: WarmStart | None = None,
    ) -> None:
        """Start on this data. Loading again makes the whole network refit, from where it is."""
        earlier = self._engine
        if earlier and earlier.learner.parameters == learner.parameters:
            warm_start = earlier.warm_start()
        engine: LearnerEngine
        if isinstance(learner, Minimiser):
            engine = OptimizerEngine(self._context, learner, row_buffer, warm_start)
        else:
            assert isinstance(learner, Program)
            engine = ProgramEngine(self._context, learner, row_buffer)
        engine.steps = earlier.steps if earlier else 0
        self._start(engine, now)

    @property
    def members(self) -> Members | None:
        """The nodes and data that its model, and any verdict, belong to."""
        return self._engine.members if self._engine else None

    @property
    def status(self) -> Status:
        return self._engine.status if self._engine else "waiting"

    def model_output(self) -> ModelOutput | None:
        return self._engine.model_output() if self._engine else None

    def warm_start(self) -> WarmStart | None:
        return self._engine.warm_start() if self._engine else None

    def progress(self) -> Progress:
        return self._engine.progress(super().progress()) if self._engine else super().progress()
