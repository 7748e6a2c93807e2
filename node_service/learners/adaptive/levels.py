"""Follows a level that the guard has let in, to see whether it lasts."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from node_service.learners.adaptive.fences import Fences
from protocol.peer import Array

# Why it was believed: the rest of its rows, the other nodes, the operator, or its own length.
Reason = Literal["explained", "shared", "vouched", "lasted"]
# So many rows in a row show that a level has come, or gone.
_RUN = 16
_ROWS_FOLLOWED = 2_000


@dataclass
class NewLevel:
    # The fences as they were before it.
    earlier: Fences
    columns: list[int]
    reason: Reason
    # The number of its first row, as the guard counts them.
    began: int
    # Whether the earlier fences are to come back if it goes.
    may_pass: bool
    rows: int = 0
    # How many of its first rows in a row were at it, and how many of the latest were not.
    at_it: int = 0
    back: int = 0

    def note(self, rows: Array) -> None:
        low, high = self.earlier.narrow[:, self.columns]
        values = rows[:, self.columns]
        for is_back in np.all((values >= low) & (values <= high), axis=1).tolist():
            self.at_it += self.at_it == self.rows and not is_back
            self.back = self.back + 1 if is_back or self.back >= _RUN else 0
            self.rows += 1

    @property
    def has_lasted(self) -> bool:
        return self.reason == "explained" and self.at_it >= _RUN

    @property
    def was_a_burst(self) -> bool:
        """A real peak shows what its column can do, so the fences stay where it has put them."""
        return self.reason != "explained" and self.may_pass and self.back >= _RUN

    @property
    def is_settled(self) -> bool:
        if self.reason == "explained":
            return self.has_lasted or self.at_it < self.rows
        return self.back >= _RUN or self.rows >= _ROWS_FOLLOWED

    def state(self) -> dict[str, Any]:
        return vars(self) | {"earlier": self.earlier.state()}

    @classmethod
    def restored(cls, state: dict[str, Any], width: int) -> "NewLevel":
        earlier = Fences(width)
        earlier.restore(state["earlier"])
        return cls(earlier, **{key: x for key, x in state.items() if key != "earlier"})
