"""Drives `fit` over masked sums alone: the root asks, and every site adds its masked share.

Some sums come first: sites, levels, means and sides. Each may show that the next would single out
a site or a row. The job is then refused, before that sum is made.

A sum needs every site of the job. If one is lost the program stops, and it makes no sum over the
others, since two sums that differ by one site give that site away.
"""

import dataclasses
import logging
import operator
from collections import Counter
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from msgspec.structs import replace

from node_service.data.design.categories import distinct, key_of
from node_service.network.communicator import Communicator, Steps
from node_service.network.masked.carrier import MaskedCarrier
from node_service.network.totals import Totals, Union, sums, values_of
from node_service.privacy.disclosure import Disclosure
from node_service.privacy.group_counts import title_of
from node_service.privacy.ledger import Ledger
from node_service.privacy.policy import RefusalError
from node_service.solve.fit import fit
from node_service.solve.learner import Minimiser, Program
from node_service.solve.messages import (
    CountRows,
    PooledDesign,
    Probe,
    SolverConfig,
    Summarise,
    Verdict,
)
from protocol.errors import InputError, counted, quoted, require_shape
from protocol.graph import cut_node
from protocol.limits import MAX_MASKED_PARAMETERS, MIN_MASKED_GROUP, MIN_MASKED_SITES
from protocol.notices import texts
from protocol.peer import Array

Order = SolverConfig | CountRows | Probe | Summarise | Verdict
log = logging.getLogger("onehop")


class MaskedFit(Program):
    """At the root, it is the fit's `Driver`. There is no ADMM, so all its steps are Newton's."""

    rounds_under_config = 0

    def __init__(
        self, learner: Minimiser, disclosure: Callable[[], Disclosure], ledger: Ledger
    ) -> None:
        """`learner` has read the site's rows. Their digest could confirm a guess, so it stays.

        `disclosure` gives that of its latest pass over them.
        """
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
        counted = yield from self._count(carrier, None)
        verdict = yield from self._fit(counted, carrier, comm.members)
        assert self.config is not None
        if verdict.model is not None:
            self.shown = self.local.present(verdict.model)
            yield from self._log_differences(carrier, verdict, comm.name)
        comm.steps += verdict.details.get("newton_steps", 1)
        return replace(verdict, notices=self.config.preconditioner.notices + verdict.notices)

    def _log_differences(self, carrier: MaskedCarrier, verdict: Verdict, name: str) -> Steps[None]:
        """How a site differs from the rest is among what masking hides, so only its log has it."""
        columns = self.setup.columns
        pooled = values_of((yield from carrier.sums(sums({"rows": columns.row_sums()}))))["rows"]
        pooled = yield from carrier.announce(pooled, Array | None)
        doubts = (*self.local.present_verdict(verdict).notices, *columns.notices_by_rows(pooled))
        for text in texts(each.at(name) for each in doubts):
            log.warning("%s", text)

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

    def _count(self, carrier: MaskedCarrier, pooled: PooledDesign | None) -> Steps[Totals]:
        """The learner's pooled needs and moments, if they would single nobody out."""
        learner = self._learner.under(pooled)
        own_needs = learner.needs()
        self.counts.become(learner.counts)
        disclosure = self._disclosure()
        has_rows = float(disclosure.counts.rows > 0)
        sites = round((yield from carrier.values({"sites": has_rows}))["sites"])
        if carrier.is_root and sites < MIN_MASKED_SITES:
            raise InputError(
                f"masking needs {MIN_MASKED_SITES} sites with usable rows to hide each, "
                f"and this job has {counted(sites, 'such site')}"
            )
        # No site goes on to the next sum before the root has allowed it.
        yield from carrier.announce(True, bool)
        needs = yield from carrier.unions(own_needs, self._check_groups)
        moments = learner.moments("full", needs)
        if features := values_of(moments).get("features"):
            classes = values_of(needs).get("classes", Union({})).counts
            outputs = max(len(distinct(classes)) - 1, 1)
            if features.factor.shape[-1] * outputs > MAX_MASKED_PARAMETERS:
                raise InputError(f"masking is limited to {MAX_MASKED_PARAMETERS} parameters")
            disclosure.agree_on(needs)
            yield from self._check_sides(carrier, disclosure)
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

    def _check_sides(self, carrier: MaskedCarrier, disclosure: Disclosure) -> Steps[None]:
        """Second moments would give away the few rows on one side of a column's mean."""
        counts = disclosure.counts
        is_category = [name in counts.categories for name in counts.columns]
        own = {"rows": counts.rows, "sums": np.where(is_category, 0.0, counts.sums)}
        total = yield from carrier.values(own)
        means = yield from carrier.announce(total["sums"] / (total["rows"] or 1), Array)
        require_shape(means.shape == counts.sums.shape)
        total = yield from carrier.values({"sides": disclosure.sides(means)})
        for name, sides in zip(counts.columns, total["sides"].T, strict=True):
            if carrier.is_root and 0 < sides.min() < MIN_MASKED_GROUP:
                raise _too_rare(title_of(name))

    def _fit(self, counted: Totals, carrier: MaskedCarrier, members: int) -> Steps[Verdict]:
        job = self.setup.job
        job = replace(job, run=replace(job.run, method="newton"))
        fitting = fit(self._learner, job, self, counted, None)
        orders: Any = reduce(operator.or_, self._learner.asks, Order)
        totals: Any = None
        while True:
            order = None
            if carrier.is_root:
                try:
                    order = fitting.send(totals)
                except StopIteration as end:
                    order = end.value
            request = yield from carrier.announce(order, orders)
            if isinstance(request, SolverConfig):
                self.config = request
                self.local = self._learner.local_fit(request.agreement, members)
                totals = {}
                continue
            if isinstance(request, CountRows):
                totals = yield from self._count(carrier, request.design)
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
