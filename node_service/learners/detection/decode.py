"""Decodes a broadcast that every node has heard through its own noisy channel.

A row is one bit, and the target is its log-likelihood ratio: the chapter's gamma. The ratios'
mean over the nodes is all that the central decoder needs, so the network averages them and each
node then decodes. A row with no value is an erasure. With an `alphabet`, a row is one symbol: see
`symbols.py`.

Source: the chapter, section 3.2.1.
"""

import re
from functools import lru_cache
from itertools import islice
from typing import Annotated

import numpy as np
from msgspec import Meta

from node_service.data.design.design import Batch
from node_service.learners.averaging.base import Averaging
from node_service.learners.detection.codes import Codebook, ConvolutionalCode
from node_service.learners.detection.symbols import DIGITS, SymbolCode
from node_service.learners.spec import (
    BATCH_METHODS,
    LearnerSettings,
    Predictor,
    Sends,
    Spec,
    require_target,
)
from node_service.solve.learner import LocalFit, ModelOutput, Setup
from node_service.solve.messages import Agreement
from protocol.errors import InputError
from protocol.job import Data
from protocol.limits import MAX_PARAMETERS
from protocol.peer import Array, Finite
from protocol.result import Result
from protocol.settings import Count, Scale

_Size = Annotated[int, Meta(ge=2, le=len(DIGITS))]
_Levels = Annotated[tuple[Finite, ...], Meta(min_length=2, max_length=len(DIGITS))]


class Decode(Averaging):
    class Settings(LearnerSettings, frozen=True):
        # Codewords, such as "0110". With neither this nor `generators`, bits are uncoded.
        codebook: tuple[str, ...] = ()
        # A convolutional code's generators in octal, such as ["7", "5"].
        generators: tuple[str, ...] = ()
        # The bits in each of its codewords, if a file holds several.
        length: Count | None = None
        # If given, the target is the received sample: +1 for bit 0 and -1 for bit 1, plus noise.
        noise_variance: Scale | None = None
        # For symbols that are not bits: how many there are, or the level at which each is sent.
        alphabet: _Size | _Levels | None = None

        @property
        def size(self) -> int:
            return len(self.alphabet) if isinstance(self.alphabet, tuple) else self.alphabet or 2

        def check(self, data: Data) -> None:
            if self.alphabet:
                self._check_symbols(data)
            else:
                require_target(data)
            if self.codebook and self.generators:
                raise InputError("give learner.codebook or learner.generators, not both")
            digits = set(DIGITS[: self.size])
            is_spelt = all(word and digits.issuperset(word) for word in self.codebook)
            if not is_spelt or len(set(map(len, self.codebook))) > 1:
                allowed = f"made of 0 to {DIGITS[self.size - 1]}" if self.alphabet else "0s and 1s"
                raise InputError(
                    f"learner.codebook: the words must be {allowed}, all of one length"
                )
            taps = [re.fullmatch("[0-7]{1,3}", each) and int(each, 8) for each in self.generators]
            if taps and not (all(taps) and max(taps) > 1):  # type: ignore[type-var, operator]
                raise InputError(
                    "learner.generators: expected octal from 1 to 777, such as 7 and 5"
                )

        def _check_symbols(self, data: Data) -> None:
            if self.generators:
                raise InputError("learner.generators are for bits: give a learner.codebook")
            has_levels = isinstance(self.alphabet, tuple)
            has_samples = has_levels and self.noise_variance and data.target and not data.features
            has_logs = len(data.features or ()) == self.size and not data.target
            if not (has_samples or (has_logs and not self.noise_variance)):
                raise InputError(
                    "with learner.alphabet, list each symbol's log-likelihood in data.features; or "
                    "give the symbols' levels, a learner.noise_variance, and samples as data.target"
                )

        def default_features(self) -> tuple[str, ...]:
            return ()

    def __init__(self, settings: Settings, setup: Setup) -> None:
        super().__init__(setup)
        self._settings = settings
        # For each position, the evidence for each symbol but one.
        self._heard: dict[int, Array] = {}
        self._code: Codebook | ConvolutionalCode | SymbolCode
        if settings.alphabet:
            self._code = SymbolCode(settings.codebook, settings.size)
        else:
            self._code = Codebook(settings.codebook or ("0", "1"))
        self._length = self._code.length
        if settings.generators:
            self._code = ConvolutionalCode([int(each, 8) for each in settings.generators])
            self._length = settings.length or 0
        self._decoded = lru_cache(maxsize=2)(self._decode)

    def add(self, rows: Batch) -> None:
        most = MAX_PARAMETERS // (self._settings.size - 1)
        if rows.places[-1] >= most:
            raise InputError(f"past the limit of {most} {self._noun}s")
        self._heard.update(zip(map(int, rows.places), self._evidence(rows), strict=True))

    @property
    def _noun(self) -> str:
        return "symbol" if self._settings.alphabet else "bit"

    def _evidence(self, rows: Batch) -> Array:
        variance = self._settings.noise_variance
        if rows.target is None:
            return rows.features[:, 1:] - rows.features[:, :1]
        if not isinstance(self._settings.alphabet, tuple):
            return rows.target[:, None] * (2 / variance if variance else 1.0)
        assert variance is not None
        logs = -(np.subtract.outer(rows.target, self._settings.alphabet) ** 2) / (2 * variance)
        return np.asarray(logs[:, 1:] - logs[:, :1])

    def finish(self) -> None:
        code = self._code
        self._positions = count = self.counts.rows + self.counts.skipped
        self.width = count * (self._settings.size - 1)
        self._length = self._length or count
        self.parameters = tuple(f"{self._noun} {at + 1}" for at in range(count))
        whole = count and self.width <= MAX_PARAMETERS and count % self._length == 0
        if isinstance(code, ConvolutionalCode):
            steps, left_over = divmod(self._length, code.outputs)
            whole = whole and not left_over and steps > code.memory
        if not whole:
            raise InputError(
                f"{count} rows are not whole codewords; write a {self._noun} not heard as NA"
            )

    def contribution(self) -> tuple[float, Array]:
        erased = np.zeros(self._settings.size - 1)
        return 1.0, np.concatenate([self._heard.get(at, erased) for at in range(self._positions)])

    def local_fit(self, agreement: Agreement, members: int) -> LocalFit:
        local = super().local_fit(agreement, members)
        names = tuple(name for name in self.parameters for _ in range(self._settings.size - 1))
        return LocalFit(local.objective, names, local.present)

    def present(self, mean: Array, weight: float) -> ModelOutput:
        return self._decoded((weight * mean).tobytes())

    distance_name = "share of bits unlike the final decision"

    def distance(self, model: Array, final: Array, local: LocalFit) -> float:
        ended = local.present(final).estimate
        return float(np.mean(local.present(model).estimate != ended))

    def _decode(self, summed: bytes) -> ModelOutput:
        ratios = np.frombuffer(summed)
        if isinstance(self._code, SymbolCode):
            return self._code.decode(ratios)
        words = [self._code.decode(each) for each in ratios.reshape(-1, self._length)]
        details = {
            "messages": [word.message for word in words],
            "posterior": np.concatenate([word.posterior for word in words]).tolist(),
            "llr": ratios.tolist(),
        }
        bits = np.concatenate([word.codeword for word in words])
        return ModelOutput(self.parameters, bits, details)

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        """Each row's decoded bit, or its symbol's number."""
        labels = (str(int(bit)) for bit in result.estimate or ())
        return Predictor([], lambda block: list(islice(labels, len(block))))


SPEC = Spec(Decode.Settings, Decode, Sends.ROWS, methods=BATCH_METHODS, predictor=Decode.predictor)
