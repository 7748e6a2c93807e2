"""Puts one node's rows in the folds of a cross-validation, a block at a time."""

import zlib
from typing import Literal

import numpy as np

from node_service.data.design.categories import key_of
from node_service.data.design.design import Batch, Levels


class RowFolds:
    def __init__(self, folds: int | Literal["site"], column: str | None, site: str) -> None:
        """A `column` decides, if there is one. It must be the first of a batch's `extra` ones."""
        self.column = column
        self._site = site
        self._dealer = Dealer(folds, site) if isinstance(folds, int) else None

    def assign(self, batch: Batch, codes: Levels) -> dict[str, np.ndarray]:
        """The numbers of the batch's rows, by fold. A row with no weight is in none."""
        count = len(batch.features)
        kept = np.arange(count) if batch.weights is None else np.flatnonzero(batch.weights)
        if self.column:
            assert batch.extra is not None
            names = [key_of(level) for level in codes[self.column]]
            places = batch.extra[kept, 0].astype(int)
        elif self._dealer:
            names = [str(at + 1) for at in range(self._dealer.folds)]
            places = self._dealer.deal(len(kept))
        else:
            names = [self._site]
            places = np.zeros(len(kept), int)
        return {names[at]: kept[places == at] for at in np.flatnonzero(np.bincount(places))}


class Dealer:
    """Deals rows in rounds of one to each fold, in an order that is drawn anew for each round.

    One fixed order would coincide with any cycle in the rows whose length shares a factor with the
    number of folds. The draws depend only on the site's name.
    """

    def __init__(self, folds: int, site: str) -> None:
        self.folds = folds
        self._random = np.random.PCG64(zlib.crc32(site.encode(errors="replace")))
        self._undealt = np.zeros(0, int)

    def deal(self, count: int) -> np.ndarray:
        rounds = max(-((len(self._undealt) - count) // self.folds), 0)
        # NumPy keeps the raw stream the same in every release, unlike its shuffles.
        draws = self._random.random_raw((rounds, self.folds))
        places = np.append(self._undealt, np.argsort(draws, axis=1, kind="stable"))
        self._undealt = places[count:]
        return places[:count]
