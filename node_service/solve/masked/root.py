"""What the root of a masked job asks for, in order, and what it makes of each total.

    sites -> levels -> means -> sides -> second moments -> Newton's probes -> summary

Each of the first four may show that the next sum would single out a site or a row. The job is then
refused, before that sum is made.
"""

from collections import Counter
from collections.abc import Generator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from msgspec.structs import replace

from node_service.data.design.categories import all_columns, in_order, key_of, levels_in
from node_service.data.design.labels import class_of, truth_codings
from node_service.learners.categorical import Categorical
from node_service.learners.linear.average import Average
from node_service.learners.statistics.inference import unverified, withheld
from node_service.learners.statistics.summary import summarised, summariser
from node_service.network.masked.unions import levels_in_buckets
from node_service.solve.masked.shares import ARRAY, NUMBER, Shares
from node_service.solve.stopping.criterion import StoppingTest
from node_service.solve.stopping.newton_search import NewtonSearch
from protocol.errors import InputError, counted, quoted
from protocol.job import Job
from protocol.limits import (
    MAX_MASKED_PARAMETERS,
    MAX_PARAMETERS,
    MIN_MASKED_GROUP,
    MIN_MASKED_SITES,
)
from protocol.masking import (
    Conclusion,
    LevelsRequest,
    MeansRequest,
    Probe,
    ScatterRequest,
    SidesRequest,
    SitesRequest,
    SumRequest,
)
from protocol.peer import (
    Array,
    Column,
    Evaluation,
    Moments,
    Preconditioner,
    SummaryRequest,
    Sums,
    Termination,
)

T = TypeVar("T")
# It is sent each total: words for levels, and otherwise named arrays. None means past the range.
Asking: TypeAlias = Generator[SumRequest, Any, T]
Total: TypeAlias = Mapping[str, Array]

_FIRST_BUCKETS = 16
# Second moments lose the square of the columns' conditioning. Past this they are summed again.
_WELL_CONDITIONED = 1e4
_ROUNDING = 1e-15


def _checked(total: T | None) -> T:
    if total is None:
        raise InputError("a site's sum is past the fixed-point range of masking: rescale its data")
    return total


def _too_rare(name: str) -> InputError:
    return InputError(
        f"fewer than {MIN_MASKED_GROUP} rows in all stand apart in {quoted(name)}, and the totals "
        "would give them away: leave out that column, or merge its rare values"
    )


class MaskedRoot:
    def __init__(self, job: Job, shares: Shares, names: Sequence[str]) -> None:
        """`names` are those of the job's columns."""
        self._job = job
        self._shares = shares
        self._learner = shares.learner
        self._names = names

    def run(self) -> Asking[Conclusion]:
        sites = round(float(_checked((yield SitesRequest()))["sites"]))
        if sites < MIN_MASKED_SITES:
            raise InputError(
                f"masking needs {MIN_MASKED_SITES} sites with usable rows to hide each, "
                f"and this job has {counted(sites, 'such site')}"
            )
        levels = yield from self._find_levels()
        labels = [str(each.level) for each in levels if each.feature == self._job.data.target]
        request = self._agree_on_columns(levels, labels)
        sums: Total = _checked((yield request))
        if isinstance(self._learner, Average):
            mean = sums["columns"] / sums["weight"]
            moments = Moments(float(sums["weight"]), np.zeros(0), np.abs(mean))
            verdict = Termination("converged", model=mean)
            return Conclusion(verdict, self._learner.preconditioner(moments, "full"))
        sides = _checked((yield SidesRequest(sums["raw columns"] / sums["rows"])))["sides"]
        for name, counts in zip(self._shares.census.columns, sides.T, strict=True):
            if 0 < counts.min() < MIN_MASKED_GROUP:
                raise _too_rare(name)
        moments = yield from self._pool_moments(request, sums)
        moments = replace(moments, codings=truth_codings(labels))
        preconditioner = self._learner.preconditioner(moments, "full")
        verdict = yield from self._minimise(preconditioner)
        return Conclusion(replace(verdict, warnings=preconditioner.warnings + verdict.warnings))

    def _find_levels(self) -> Asking[dict[Column, int]]:
        levels: dict[Column, int] = {}
        may_have_some = isinstance(self._learner, Categorical) or self._shares.levels
        buckets = _FIRST_BUCKETS if may_have_some or self._is_classifier else 0
        while buckets:
            words = _checked((yield LevelsRequest(buckets, tuple(levels))))
            found, mixed = levels_in_buckets(words, self._names)
            levels |= found
            if len(levels) + mixed > MAX_PARAMETERS:
                raise InputError(f"the categories have more than {MAX_PARAMETERS:,} levels")
            # Another number of buckets parts those that collided.
            buckets = (buckets + 1 if mixed < buckets / 4 else 4 * buckets + 1) if mixed else 0
        return levels

    @property
    def _is_classifier(self) -> bool:
        return self._job.data.target not in (None, *self._shares.census.columns)

    def _agree_on_columns(self, levels: Mapping[Column, int], labels: list[str]) -> MeansRequest:
        data = self._job.data
        groups: Counter[tuple[str, str]] = Counter()
        for column, count in levels.items():
            group = str(column.level)
            if column.feature == data.target:
                group = class_of(group, data.positive)
            groups[column.feature, key_of(group)] += count
        for (feature, _), count in groups.items():
            if count < MIN_MASKED_GROUP:
                raise _too_rare(feature)
        found = levels_in(each for each in levels if each.feature not in (data.levels or ()))
        found.pop(str(data.target), None)
        columns: tuple[Column, ...] = ()
        if isinstance(self._learner, Categorical):
            columns = all_columns(self._learner.features, found)
        classes = in_order(class_of(label, data.positive) for label in labels)
        size = (len(columns) or self._learner.width) * max(len(classes) - 1, 1)
        if size > MAX_MASKED_PARAMETERS:
            raise InputError(f"masking is limited to {MAX_MASKED_PARAMETERS} parameters")
        return MeansRequest(columns, classes)

    def _pool_moments(self, agreed: MeansRequest, sums: Total) -> Asking[Moments]:
        """The second sum, of columns that the first has whitened, wins back the lost digits.

        Source: Yamamoto et al., "Roundoff error analysis of the CholeskyQR2 algorithm", 2015.
        """
        weight = float(sums["weight"])
        mean = sums["columns"] / weight
        target_mean = float(sums["target"]) / weight
        identity = np.eye(len(agreed.columns) or self._learner.width)
        request = ScatterRequest(agreed.columns, mean, target_mean, identity)
        first: Total = _checked((yield request))
        sizes = np.sqrt(first["columns"].diagonal())
        sizes[sizes == 0] = 1.0
        values, vectors = np.linalg.eigh(first["columns"] / np.outer(sizes, sizes))
        roots = np.sqrt(np.maximum(values, _ROUNDING))
        factor = roots[:, None] * vectors.T * sizes
        if values.min(initial=1.0) < 1 / _WELL_CONDITIONED:
            second = yield replace(request, transform=vectors / roots / sizes[:, None])
            values, vectors = np.linalg.eigh(_checked(second)["columns"])
            factor = np.sqrt(values.clip(0))[:, None] * vectors.T @ factor
        tally = np.array([weight * target_mean, float(first["target"]), weight * target_mean**2])
        weights = dict(zip(map(key_of, agreed.classes), sums["classes"].tolist(), strict=True))
        return Moments(
            weight,
            mean,
            factor,
            tally,
            agreed.classes,
            columns=agreed.columns,
            class_weights=weights,
        )

    def _minimise(self, preconditioner: Preconditioner) -> Asking[Termination]:
        learner = self._learner
        run = self._job.run
        names = learner.parameter_names(preconditioner)
        test = StoppingTest(
            self._shares.adopt(preconditioner), preconditioner, run.tolerance, names
        )
        newton = NewtonSearch(test, learner.penalty_advice, run.max_steps)
        supervised = summariser(learner, preconditioner)
        newton.wants_summary = supervised is not None
        search = newton.run(None)
        probe = Probe(next(search), preconditioner)
        try:
            while True:
                probe = Probe(search.send(_evaluation_in((yield probe), test.objective.matrix)))
        except StopIteration as end:
            verdict: Termination = end.value
        if supervised is None:
            return verdict
        if verdict.model is None:
            return replace(verdict, details=verdict.details | withheld(unverified(verdict)))
        outcome: Termination | SummaryRequest = SummaryRequest(verdict)
        total = newton.summary
        while isinstance(outcome, SummaryRequest):
            total = total or _sums_in((yield Probe(outcome)))
            outcome = summarised(supervised, preconditioner, outcome, total)
            total = None
        return outcome


def _evaluation_in(total: Total | None, matrix: Array) -> Evaluation:
    if total is None:
        return Evaluation(0.0, np.zeros(matrix.shape[1]), non_finite=True)
    summary = _sums_in(total) if f"{NUMBER}rows" in total else None
    value = float(total["value"])
    return Evaluation(value, total["gradient"], hessian=total.get("hessian"), summary=summary)


def _sums_in(total: Total | None) -> Sums:
    def named(prefix: str) -> dict[str, Array]:
        entries = (total or {}).items()
        return {key.removeprefix(prefix): each for key, each in entries if key.startswith(prefix)}

    numbers = {name: float(each) for name, each in named(NUMBER).items()}
    return Sums(numbers, named(ARRAY), non_finite=total is None)
