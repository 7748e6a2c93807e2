"""Block codes over an alphabet of more than two symbols.

A node's evidence for a position is its log-likelihood of each symbol, less that of symbol 0.
Summed over the nodes, that is all that the central decoder needs.
"""

from collections.abc import Sequence

import numpy as np

from node_service.solve.learner import ModelOutput
from protocol.peer import Array

DIGITS = "0123456789abcdefghijklmnopqrstuvwxyz"


class SymbolCode:
    def __init__(self, words: Sequence[str], size: int) -> None:
        """Each word has a digit or a letter for each symbol. With none, symbols are uncoded."""
        self._size = size
        self._words = np.array([list(map(DIGITS.index, word)) for word in words or DIGITS[:size]])
        self.length = self._words.shape[1]

    def decode(self, summed: Array) -> ModelOutput:
        ratios = summed.reshape(-1, self._size - 1)
        blocks = np.pad(ratios, ((0, 0), (1, 0))).reshape(-1, self.length, self._size)
        logs = blocks[:, np.arange(self.length), self._words].sum(axis=2)
        chances = np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))
        has_symbol = self._words[:, :, None] == np.arange(self._size)
        best = logs.argmax(axis=1)
        details = {
            "messages": best.tolist(),
            "posterior": np.tensordot(chances, has_symbol, 1).reshape(-1, self._size).tolist(),
            "log_likelihoods": blocks.reshape(-1, self._size).tolist(),
        }
        names = tuple(f"symbol {at + 1}" for at in range(len(ratios)))
        return ModelOutput(names, self._words[best].ravel().astype(float), details)
