"""What a job wants of a node's feeds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from node_service.data.design.design import Design
from node_service.data.notes import Annotations
from node_service.data.tables.columns import Roles
from node_service.data.tables.recoding import site_name
from protocol.job import Data


@dataclass(frozen=True)
class Schema:
    data: Data
    columns: Sequence[str]
    roles: Roles = field(default_factory=Roles)
    # Whether a row of empty cells is a tick with no data.
    keeps_empty_rows: bool = False
    has_several_feeds: bool = False
    # That whose inputs the columns are.
    design: Design = field(default_factory=lambda: Design(()))
    # Given if the learner predicts rows, and so wants those with no target too.
    annotations: Annotations | None = None

    @cached_property
    def fields(self) -> list[str]:
        """The columns, and then those that are read only for the rows' notes."""
        noted = self.annotations.columns if self.annotations else ()
        return [*self.columns, *(name for name in noted if name not in self.columns)]

    @cached_property
    def site_names(self) -> list[str]:
        """What the feeds call the fields."""
        return [site_name(self.data, name) for name in self.fields]

    @cached_property
    def optional(self) -> list[str]:
        """The columns that a row can lack, and still be predicted."""
        if self.annotations is None:
            return []
        design = self.design
        computed = design.model.target.columns if design.model.target else ()
        needed = {*design.features, *(name for x in design.model.offsets for name in x.columns)}
        names = filter(None, [design.target, design.weight, *computed])
        return [name for name in dict.fromkeys(names) if name not in needed]

    @cached_property
    def needed(self) -> list[int]:
        """The places of the other columns."""
        return [at for at, name in enumerate(self.columns) if name not in self.optional]
