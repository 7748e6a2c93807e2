"""A batch fit on masked sums alone: the root asks, and every site adds its masked share.

A step needs every site of the job. If one is lost the program stops, and it makes no sum over
the others, since two sums that differ by one site give that site away.
"""

from collections.abc import Mapping
from typing import Any

from node_service.network.masked.masks import Masks, fixed_point, floating_point
from node_service.network.masked.unions import buckets_of
from node_service.privacy.census import Census
from node_service.privacy.ledger import Ledger
from node_service.privacy.policy import RefusalError
from node_service.solve.learner import Minimiser, ModelOutput
from node_service.solve.masked.root import MaskedRoot
from node_service.solve.masked.shares import Shares, flattened, shaped_like
from node_service.solve.programs.program import Communicator, Program, Steps
from protocol.codec import decode, encode
from protocol.errors import BadMessageError, InputError, quoted
from protocol.graph import cut_node
from protocol.job import Job
from protocol.masking import Conclusion, LevelsRequest, SumRequest
from protocol.peer import Column, Termination

# Between these, a column's squares keep all their digits in fixed point.
_LEAST_SIZE = 1e-25
_GREATEST_SIZE = 1e25


class MaskedFit(Program):
    figure = ""

    def __init__(
        self,
        job: Job,
        learner: Minimiser,
        census: Census,
        levels: Mapping[Column, int],
        ledger: Ledger,
    ) -> None:
        """`learner` has read the site's rows. Its digest could confirm a guess, so it stays."""
        super().__init__(Program.Settings(), job.data)
        self.parameters = learner.parameters
        self.rows = learner.rows
        self.skipped = learner.skipped
        self.skipped_by = learner.skipped_by
        self.data_warnings = learner.data_warnings
        self._job = job
        self._learner = learner
        self._census = census
        self._levels = levels
        self._ledger = ledger
        self._names = [*(job.data.features or ()), str(job.data.target)]
        self._shown: ModelOutput | None = None
        sizes = dict(zip(map(quoted, census.columns), census.sizes, strict=True))
        for name, size in (sizes | {"the weights": census.weight}).items():
            if size and not _LEAST_SIZE < size < _GREATEST_SIZE:
                raise RefusalError(f"the size of {name} is outside masking's fixed-point range")
        buckets_of(levels, self._names, LevelsRequest(1, ()))  # which refuses a long level

    def add(self, rows: Any) -> None:
        raise NotImplementedError("it is made from a learner that has its rows")

    def run(self, comm: Communicator) -> Steps[Termination]:
        if not comm.is_whole:
            return Termination(
                "unconverged",
                f"a masked job needs all its nodes, and only {comm.members} are connected: "
                "no sum is made until the others return",
            )
        self._shown = None
        yield from self._call_the_roll(comm)
        masks = Masks(comm)
        yield from masks.agree()
        shares = Shares(self._learner, self._census, self._levels, comm.members)
        root = MaskedRoot(self._job, shares, self._names).run() if comm.parent is None else None
        total = None
        while True:
            try:
                own = root.send(total) if root else None
            except StopIteration as end:
                own = end.value
            request = yield from _from_the_root(comm, own)
            if isinstance(request, Conclusion):
                return self._conclude(comm, request, shares)
            total = yield from self._sum(masks, shares, request)

    def _call_the_roll(self, comm: Communicator) -> Steps[None]:
        """Each node checks the graph and the members for itself, and trusts no coordinator."""
        job = self._job
        token = self._ledger.token(job.fingerprint(), self._names, self._learner.data_digest)
        entries = yield from comm.allgather([comm.name, comm.neighbours, token])
        if cut := cut_node({name: neighbours for name, neighbours, _ in entries}):
            raise InputError(
                f"masking cannot hide a site from {quoted(cut)}, which is a cut node: "
                "add a link between the parts that it joins"
            )
        try:
            self._ledger.enter({name: token for name, _, token in entries})
        except RefusalError as error:
            raise InputError(f"node {quoted(comm.name)} refuses the job: {error}") from None

    def _sum(self, masks: Masks, shares: Shares, request: SumRequest) -> Steps[Any]:
        if isinstance(request, LevelsRequest):
            buckets = buckets_of(self._levels, self._names, request)
            return (yield from masks.sum(buckets, len(buckets)))
        share = shares.of(request)
        numbers = flattened(share)
        words = yield from masks.sum(fixed_point(numbers), len(numbers))
        return None if words is None else shaped_like(share, floating_point(words))

    def _conclude(self, comm: Communicator, conclusion: Conclusion, shares: Shares) -> Termination:
        verdict = conclusion.verdict
        preconditioner = conclusion.preconditioner or shares.preconditioner
        if verdict.model is not None and preconditioner:
            self._shown = self._learner.present(verdict.model, preconditioner)
        comm.steps += verdict.details.get("newton_steps", 1)
        return verdict

    def model_output(self) -> ModelOutput | None:
        return self._shown


def _from_the_root(
    comm: Communicator, own: SumRequest | Conclusion | None
) -> Steps[SumRequest | Conclusion]:
    data = yield from comm.broadcast("request", encode(own) if own else b"")
    try:
        request: SumRequest | Conclusion = decode(data, SumRequest | Conclusion)
    except BadMessageError as error:
        raise InputError(f"the root's request is {error.reason}") from None
    return request
