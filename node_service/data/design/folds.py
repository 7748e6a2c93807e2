"""Puts one node's rows in the folds of a cross-validation, a block at a time."""

from typing import Literal

import numpy as np

from node_service.data.design.categories import key_of
from node_service.data.design.design import Batch, Levels


class RowFolds:
    def __init__(self, folds: int | Literal["site"], column: str | None, site: str) -> None:
        """A `column` decides, if there is one. It must be the first of a batch's `extra` ones."""
        self.column = column
        self._folds = folds
        self._site = site
        self._dealt = 0

    def assign(self, batch: Batch, codes: Levels) -> dict[str, np.ndarray]:
        """The numbers of the batch's rows, by fold. A row with no weight is in none."""
        count = len(batch.features)
        kept = np.arange(count) if batch.weights is None else np.flatnonzero(batch.weights)
        if self.column:
            assert batch.extra is not None
            names = [key_of(level) for level in codes[self.column]]
            places = batch.extra[kept, 0].astype(int)
        elif self._folds == "site":
            names = [self._site]
            places = np.zeros(len(kept), int)
        else:
            names = [str(at + 1) for at in range(self._folds)]
            places = (self._dealt + np.arange(len(kept))) % len(names)
            self._dealt += len(kept)
        return {names[at]: kept[places == at] for at in np.flatnonzero(np.bincount(places))}
