"""Calls a sensor stuck, so that its rows are set aside from where its run began."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from node_service.data.repeats import Repeats
from protocol.alarms import Condition
from protocol.notices import NODE
from protocol.peer import Array


class StuckSensors:
    def __init__(self, columns: Sequence[str], has_guard: bool) -> None:
        """The last column is the target. With no guard, it only tells."""
        self._repeats = Repeats(columns)
        self._has_guard = has_guard
        self._has_had_a_target = False
        self._run: tuple[int, int] | None = None
        self.condition: Condition | None = None
        # Whether a column may rest at 0 or 1 for any time, since the node's errors are as usual.
        # None if they are not tested.
        self.may_rest: bool | None = None

    def judge(self, cells: Array, is_usable: np.ndarray, ticks: np.ndarray) -> np.ndarray | None:
        """Which of them are to be set aside, if any may be. `ticks` has each row's.

        A node that has had no target is judged by its features alone.
        """
        self._has_had_a_target = self._has_had_a_target or bool(is_usable.any())
        if not self._has_had_a_target:
            cells = np.column_stack([cells[:, :-1], np.full(len(cells), -1.0)])
            is_usable = np.asarray(~np.isnan(cells.sum(axis=1)) & (cells.shape[1] > 1))
        found = self._repeats.note(cells[is_usable], ticks[is_usable], self.may_rest)
        if not found.any():
            self.condition = None if len(found) else self.condition
            return None
        is_acting = self._has_guard and self._has_had_a_target
        if self.condition is None and (run := self._repeats.found):
            outcome = ", so its rows are set aside" if is_acting else ""
            text = f"at {NODE}, a sensor may be stuck: {run.complaint}{outcome}"
            self.condition = Condition("stuck", text, run.column)
            self._run = (run.began, run.found_at) if is_acting else None
        elif not self._repeats.is_stuck.any():
            self.condition = None
        is_stuck = np.zeros(cells.shape, bool)
        is_stuck[is_usable] = found & is_acting
        return is_stuck

    def take_new_run(self) -> tuple[int, int] | None:
        """The first and last ticks to take back, if a sensor has just proved stuck."""
        run, self._run = self._run, None
        return run

    def believe(self) -> bool:
        """On the operator's word. Returns whether one was stuck."""
        was_stuck, self.condition = self.condition is not None, None
        self._repeats.believe()
        return was_stuck

    def state(self) -> list[Any]:
        condition = self.condition and list(self.condition)
        return [self._repeats.state(), self._has_had_a_target, condition]

    def restore(self, state: list[Any]) -> None:
        runs, self._has_had_a_target, condition = state
        self._repeats.restore(runs)
        self.condition = condition and Condition(*condition)
