"""Drives `fit` over masked sums alone: the root asks, and every site adds its masked share.

Some sums come first: sites, levels, means and sides. Each may show that the next would single out
a site or a row. The job is then refused, before that sum is made.

A sum needs every site of the job. If one is lost the program stops, and it makes no sum over the
others, since two sums that differ by one site give that site away.
"""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np
from msgspec.structs import replace

from node_service.data.design.categories import distinct, key_of
from node_service.network.communicator import Communicator, Steps
from node_service.network.masked.carrier import MaskedCarrier
from node_service.network.totals import Totals, Union, values_of
from node_service.privacy.disclosure import Disclosure
from node_service.privacy.ledger import Ledger
from node_service.privacy.policy import RefusalError
from node_service.solve.fit import fit
from node_service.solve.learner import Minimiser, Program
from node_service.solve.messages import Probe, SolverConfig, Summarise, Verdict
from protocol.errors import InputError, counted, quoted, require_shape
from protocol.graph import cut_node
from protocol.limits import MAX_MASKED_PARAMETERS, MIN_MASKED_GROUP, MIN_MASKED_SITES
from protocol.peer import Array

Order = SolverConfig | Probe | Summarise | Verdict


class MaskedFit(Program):
    """At the root, it is the fit's `Driver`. There is no ADMM, so all its steps are Newton's."""

    rounds_under_config = 0

    def __init__(self, learner: Minimiser, disclosure: Disclosure, ledger: Ledger) -> None:
        """`learner` has read the site's rows. Their digest could confirm a guess, so it stays."""
        counts = dataclasses.replace(learner.counts, digest=0)
        super().__init__(dataclasses.replace(learner.setup, counts=counts))
        self.parameters = learner.parameters
        self.config: SolverConfig | None = None
        self._learner = learner
        self._disclosure = disclosure
        self._ledger = ledger

    @property
    def estimate(self) -> Array:
        return np.zeros(self.local.objective.matrix.shape[1])

    def run(self, comm: Communicator) -> Steps[Verdict]:
        if not comm.is_whole:
            return Verdict(
                "unconverged",
                f"a masked job needs all its nodes, and only {comm.members} are connected: "
                "no sum is made until the others return",
            )
        self.config = self.shown = None
        yield from self._check_members(comm)
        carrier = MaskedCarrier(comm)
        yield from carrier.open()
        counted = yield from self._count(carrier)
        verdict = yield from self._fit(counted, carrier, comm.members)
        assert self.config is not None
        if verdict.model is not None:
            self.shown = self.local.present(verdict.model)
        comm.steps += verdict.details.get("newton_steps", 1)
        return replace(verdict, notices=self.config.preconditioner.notices + verdict.notices)

    def _check_members(self, comm: Communicator) -> Steps[None]:
        """Each node checks the graph and the members for itself, and trusts no coordinator."""
        token = self._ledger.token(self.setup.job, self._learner.counts.digest)
        entries = yield from comm.gather([comm.name, comm.neighbours, token])
        if cut := cut_node({name: neighbours for name, neighbours, _ in entries}):
            raise InputError(
                f"masking cannot hide a site from {quoted(cut)}, which is a cut node: "
                "add a link between the parts that it joins"
            )
        try:
            self._ledger.enter({name: token for name, _, token in entries})
        except RefusalError as error:
            raise InputError(f"node {quoted(comm.name)} refuses the job: {error}") from None

    def _count(self, carrier: MaskedCarrier) -> Steps[Totals]:
        """The learner's pooled needs and moments, if they would single nobody out."""
        has_rows = float(self._disclosure.counts.rows > 0)
        sites = round((yield from carrier.values({"sites": has_rows}))["sites"])
        if carrier.is_root and sites < MIN_MASKED_SITES:
            raise InputError(
                f"masking needs {MIN_MASKED_SITES} sites with usable rows to hide each, "
                f"and this job has {counted(sites, 'such site')}"
            )
        # No site goes on to the next sum before the root has allowed it.
        yield from carrier.announce(True, bool)
        needs = yield from carrier.unions(self._learner.needs(), self._check_groups)
        moments = self._learner.moments("full", needs)
        if features := values_of(moments).get("features"):
            classes = values_of(needs).get("classes", Union({})).counts
            outputs = max(len(distinct(classes)) - 1, 1)
            if features.factor.shape[-1] * outputs > MAX_MASKED_PARAMETERS:
                raise InputError(f"masking is limited to {MAX_MASKED_PARAMETERS} parameters")
            yield from self._check_sides(carrier)
        return needs | (yield from carrier.moments(moments))

    def _check_groups(self, needs: Totals) -> None:
        groups = self.setup.design.pooled_levels(needs)
        if classes := values_of(needs).get("classes"):
            groups[str(self.setup.job.data.target)] = Counter(classes.counts)
        for name, counts in groups.items():
            rows: Counter[str] = Counter()
            for level, count in counts.items():
                rows[key_of(level)] += count
            if min(rows.values(), default=MIN_MASKED_GROUP) < MIN_MASKED_GROUP:
                raise _too_rare(name)

    def _check_sides(self, carrier: MaskedCarrier) -> Steps[None]:
        """Second moments would give away the few rows on one side of a column's mean."""
        counts = self._disclosure.counts
        is_category = [name in counts.categories for name in counts.columns]
        own = {"rows": counts.rows, "sums": np.where(is_category, 0.0, counts.sums)}
        total = yield from carrier.values(own)
        means = yield from carrier.announce(total["sums"] / (total["rows"] or 1), Array)
        require_shape(means.shape == counts.sums.shape)
        total = yield from carrier.values({"sides": self._disclosure.sides(means)})
        for name, sides in zip(counts.columns, total["sides"].T, strict=True):
            if carrier.is_root and 0 < sides.min() < MIN_MASKED_GROUP:
                raise _too_rare(name)

    def _fit(self, counted: Totals, carrier: MaskedCarrier, members: int) -> Steps[Verdict]:
        job = self.setup.job
        job = replace(job, run=replace(job.run, method="newton"))
        fitting = fit(self._learner, job, self, counted, None)
        totals: Any = None
        while True:
            order = None
            if carrier.is_root:
                try:
                    order = fitting.send(totals)
                except StopIteration as end:
                    order = end.value
            request = yield from carrier.announce(order, Order)
            if isinstance(request, SolverConfig):
                self.config = request
                self.local = self._learner.local_fit(request.agreement, members)
                totals = {}
                continue
            require_shape(self.config and self.local.fits(request))
            if isinstance(request, Verdict):
                return request
            totals = yield from carrier.sums(self.local.answer(request))


def _too_rare(name: str) -> InputError:
    return InputError(
        f"fewer than {MIN_MASKED_GROUP} rows in all stand apart in {quoted(name)}, and the totals "
        "would give them away: leave out that column, or merge its rare values"
    )
