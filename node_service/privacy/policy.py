"""A site's own rules on what a job may ask of it. No job or coordinator can change them.

A refusal names the rule and perhaps a column of the job, and never a value or a count.
"""

import math
from collections.abc import Iterable

from node_service.data.design.formula.expression import Expression
from node_service.privacy.group_counts import GroupCounts
from protocol.errors import quoted
from protocol.job import Job
from protocol.settings import Count, Positive, Section


class RefusalError(Exception):
    """A site will not take part. The text may leave the site."""


class Policy(Section, frozen=True):
    learners: tuple[str, ...] | None = None
    columns: tuple[str, ...] | None = None
    min_rows: Count = 10
    # In any level, class or cluster, or on either side of a 0/1 column.
    min_group_rows: Count = 5
    max_parameters_per_row: Positive = 0.33
    require_masking: bool = False
    # For a stream, between two releases of anything that depends on them.
    min_new_rows: Count = 10

    def refusal(self, rule: str, what: str) -> RefusalError:
        value = getattr(self, rule)
        shown = f"{rule} = {value:g}" if type(value) in (int, float) else rule
        return RefusalError(f"its policy has {shown}, and {what}")

    def check_learner(self, job: Job, sends_only_sums: bool) -> None:
        kind = quoted(job.kind)
        if self.learners is not None and job.kind not in self.learners:
            raise self.refusal("learners", f"{kind} is not among them")
        if self.learners is None and not sends_only_sums:
            raise RefusalError(f"its policy allows {kind} only if it is listed under learners")
        if self.require_masking and not job.privacy.masked:
            raise self.refusal("require_masking", "the job does not set privacy.masked")

    def check_columns(self, names: Iterable[str], are_the_jobs: bool = True) -> None:
        """Names that the job has not given are the site's own, and are not told."""
        for name in names if self.columns is not None else ():
            if name not in (self.columns or ()):
                what = f"{quoted(name)} is not among them"
                raise self.refusal("columns", what if are_the_jobs else "the job must list its own")

    def check_calls(self, calls: Iterable[Expression]) -> None:
        """For a job that is not masked: those of its formula that take constants from the rows."""
        for call in calls if self.min_group_rows > 1 else ():
            if call.function and call.function.shows_values():
                needs = f"{quoted(call.text)} needs {call.function.lacks()}, or masking"
                raise self.refusal("min_group_rows", needs)

    def least_rows(self, parameters: int) -> int:
        return max(self.min_rows, math.ceil(parameters / self.max_parameters_per_row))

    def check_rows(
        self, counts: GroupCounts, classes: Iterable[int], parameters: int, where: str = "it"
    ) -> None:
        """A site with no row gives nothing away."""
        if not counts.rows:
            return
        # Equal weights must not fall short by rounding.
        rows = counts.effective_rows * (1 + 1e-9)
        if rows < self.min_rows:
            raise self.refusal("min_rows", f"{where} has fewer")
        if rows < self.least_rows(parameters):
            raise self.refusal("max_parameters_per_row", f"{where} has too few rows for this model")
        if name := counts.column_with_a_small_group(self.min_group_rows):
            raise self.refusal("min_group_rows", f"{where} has a smaller group in {quoted(name)}")
        if any(count < self.min_group_rows for count in classes):
            raise self.refusal("min_group_rows", f"{where} has a smaller class")
