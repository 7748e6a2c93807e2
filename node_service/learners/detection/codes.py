"""Binary codes, decoded from log-likelihood ratios: log p(y | bit 0) - log p(y | bit 1)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from protocol.peer import Array


class Decoded(NamedTuple):
    # The likeliest codeword, and what it stands for: an index, or the message's bits.
    codeword: Array
    message: int | list[int]
    # For each bit of the codeword, the probability that it is 1, given everything received.
    posterior: Array


class Codebook:
    def __init__(self, words: Sequence[str]) -> None:
        self._words = np.array([list(word) for word in words], float)
        self.length = self._words.shape[1]

    def decode(self, ratios: Array) -> Decoded:
        logs = -self._words @ ratios
        best = int(np.argmax(logs))
        chances = np.exp(logs - np.logaddexp.reduce(logs))
        return Decoded(self._words[best], best, chances @ self._words)


class ConvolutionalCode:
    """Rate 1/n, from the zero state back to it. A generator's top bit taps the newest input."""

    def __init__(self, generators: Sequence[int]) -> None:
        self.memory = max(generators).bit_length() - 1
        self.outputs = len(generators)
        # A branch is a register's content: the input, then the state before it.
        branches = np.arange(2 ** (self.memory + 1))
        self._bits = (np.bitwise_count(branches[:, None] & np.array(generators)) % 2).astype(float)
        self._before = branches % 2**self.memory
        self._after = branches >> 1

    def encode(self, message: Sequence[int]) -> Array:
        branch = 0
        blocks = []
        for bit in [*message, *[0] * self.memory]:
            branch = bit << self.memory | branch >> 1
            blocks.append(self._bits[branch])
        return np.concatenate(blocks)

    def decode(self, ratios: Array) -> Decoded:
        logs = -ratios.reshape(-1, self.outputs) @ self._bits.T
        path = self._viterbi(logs)
        message = [branch >> self.memory for branch in path[: len(path) - self.memory]]
        return Decoded(self._bits[path].ravel(), message, self._posterior(logs).ravel())

    def _at_zero(self) -> Array:
        return np.append(0.0, np.full(2**self.memory - 1, -np.inf))

    def _viterbi(self, logs: Array) -> list[int]:
        best = self._at_zero()
        choices = []
        for step in logs:
            # Branches 2k and 2k + 1 are the two that lead to state k.
            pairs = (best[self._before] + step).reshape(-1, 2)
            best = pairs.max(axis=1)
            choices.append(pairs.argmax(axis=1))
        state = 0
        path = []
        for choice in reversed(choices):
            path.append(2 * state + int(choice[state]))
            state = int(self._before[path[-1]])
        return path[::-1]

    def _posterior(self, logs: Array) -> Array:
        """The forward and backward passes of Bahl, Cocke, Jelinek and Raviv."""
        forward = self._at_zero()
        backward = self._at_zero()
        through = logs.copy()
        for at, step in enumerate(logs):
            through[at] += forward[self._before]
            forward = np.logaddexp.reduce((forward[self._before] + step).reshape(-1, 2), axis=1)
        for at in reversed(range(len(logs))):
            through[at] += backward[self._after]
            branches = backward[self._after] + logs[at]
            backward = np.logaddexp.reduce(branches.reshape(2, -1), axis=0)
        chances = np.exp(through - np.logaddexp.reduce(through, axis=1, keepdims=True))
        return np.asarray(chances @ self._bits)
