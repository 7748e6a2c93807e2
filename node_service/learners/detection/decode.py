"""Decodes a broadcast that every node has heard through its own noisy channel.

A row is one bit, and the target is its log-likelihood ratio: the chapter's gamma. The ratios'
mean over the nodes is all that the central decoder needs, so the network averages them and each
node then decodes. A row with no value is an erasure.

Source: the chapter, section 3.2.1.
"""

import re
from functools import lru_cache

import numpy as np

from node_service.learners.base import Learner, ModelOutput, Predictor, Rows, require_target
from node_service.learners.detection.codes import Codebook, ConvolutionalCode
from node_service.learners.linear.averaging import Averaging
from protocol.errors import InputError
from protocol.job import Data
from protocol.limits import MAX_PARAMETERS
from protocol.peer import Array, Preconditioner
from protocol.result import Result
from protocol.settings import Count, Scale


class Decode(Averaging):
    class Settings(Learner.Settings, frozen=True):
        # Codewords, such as "0110". With neither this nor `generators`, bits are uncoded.
        codebook: tuple[str, ...] = ()
        # A convolutional code's generators in octal, such as ["7", "5"].
        generators: tuple[str, ...] = ()
        # The bits in each of its codewords, if a file holds several.
        length: Count | None = None
        # If given, the target is the received sample: +1 for bit 0 and -1 for bit 1, plus noise.
        noise_variance: Scale | None = None

        def check(self, data: Data) -> None:
            require_target(data)
            if self.codebook and self.generators:
                raise InputError("give learner.codebook or learner.generators, not both")
            if not all(
                re.fullmatch("[01]+", word) and len(word) == len(self.codebook[0])
                for word in self.codebook
            ):
                raise InputError("learner.codebook: the words must be 0s and 1s, all of one length")
            taps = [re.fullmatch("[0-7]{1,3}", each) and int(each, 8) for each in self.generators]
            if taps and not (all(taps) and max(taps) > 1):  # type: ignore[type-var, operator]
                raise InputError(
                    "learner.generators: expected octal from 1 to 777, such as 7 and 5"
                )

        def default_features(self) -> tuple[str, ...]:
            return ()

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data)
        self._gain = 2 / settings.noise_variance if settings.noise_variance else 1.0
        self._heard: dict[int, float] = {}
        self._code: Codebook | ConvolutionalCode = Codebook(settings.codebook or ("0", "1"))
        self._length = self._code.length
        if settings.generators:
            self._code = ConvolutionalCode([int(each, 8) for each in settings.generators])
            self._length = settings.length or 0
        self._decoded = lru_cache(maxsize=2)(self._decode)

    def add(self, rows: Rows) -> None:
        assert rows.target is not None
        if rows.places[-1] >= MAX_PARAMETERS:
            raise InputError(f"past the limit of {MAX_PARAMETERS} bits")
        self._heard.update(zip(rows.places, (self._gain * rows.target).tolist(), strict=True))
        self.rows += len(rows.places)

    def finish(self) -> None:
        code = self._code
        self.width = self.rows + self.skipped
        self._length = self._length or self.width
        self.parameters = tuple(f"bit {at + 1}" for at in range(self.width))
        whole = self.width and self.width <= MAX_PARAMETERS and self.width % self._length == 0
        if isinstance(code, ConvolutionalCode):
            whole = (
                whole
                and self._length % code.outputs == 0
                and self._length > code.memory * code.outputs
            )
        if not whole:
            raise InputError(
                f"{self.width} rows are not whole codewords; write a bit not heard as NA"
            )

    def contribution(self) -> tuple[float, Array]:
        return 1.0, np.array([self._heard.get(at, 0.0) for at in range(self.width)])

    def present(self, model: Array, preconditioner: Preconditioner) -> ModelOutput:
        return self._decoded((preconditioner.weight * model).tobytes())

    distance_name = "share of bits unlike the final decision"

    def distance(self, model: Array, final: Array, preconditioner: Preconditioner) -> float:
        ended = self.present(final, preconditioner).estimate
        return float(np.mean(self.present(model, preconditioner).estimate != ended))

    def _decode(self, summed: bytes) -> ModelOutput:
        ratios = np.frombuffer(summed)
        words = [self._code.decode(each) for each in ratios.reshape(-1, self._length)]
        details = {
            "messages": [word.message for word in words],
            "posterior": np.concatenate([word.posterior for word in words]).tolist(),
            "llr": ratios.tolist(),
        }
        return ModelOutput(
            self.parameters, np.concatenate([word.codeword for word in words]), details
        )

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        """Each row's decoded bit."""
        bits = iter(result.estimate or ())
        return Predictor(
            [], lambda block: [str(int(bit)) for _, bit in zip(block, bits, strict=False)]
        )
