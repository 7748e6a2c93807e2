"""Finds the symbols s of a broadcast, y_i = H_i s + noise, where no node need see them all.

A row is one received sample: the target is y, and the features are its row of H. The network
averages R_i = H_i* H_i and r_i = H_i* y_i, which is all that the central demodulator needs.

Source: the chapter, section 3.2.1.
"""

from functools import lru_cache
from typing import Literal

import numpy as np

from node_service.data.design.design import Batch
from node_service.learners.averaging.base import Averaging
from node_service.learners.detection.sphere_decoder import sphere_search
from node_service.learners.glm.model import apply_linear
from node_service.learners.spec import BATCH_METHODS, Predictor, Sends, Spec, require_target
from node_service.learners.weighting import Weighting
from node_service.solve.learner import ModelOutput, Setup
from protocol.errors import InputError
from protocol.job import Data
from protocol.limits import MAX_MAGNITUDE
from protocol.notices import Notice
from protocol.peer import Array
from protocol.result import Result
from protocol.settings import Scale

_MAX_SYMBOLS = 32
_MAX_ALPHABET = 1024


class Demodulate(Averaging):
    class Settings(Weighting, frozen=True):
        # Numbers, or [real, imaginary] pairs.
        alphabet: tuple[float | tuple[float, ...], ...] = (-1.0, 1.0)
        method: Literal["ml", "zero-forcing", "mmse"] = "ml"
        noise_variance: Scale = 1.0
        # For complex data: the columns with the imaginary parts of each feature, then the target.
        imaginary: tuple[str, ...] = ()

        def check(self, data: Data) -> None:
            super().check(data)
            require_target(data)
            # Checked here: msgspec 0.23 crashes on bounds inside a union with a fixed tuple.
            sizes = map(np.abs, self.alphabet)
            sound = (np.size(each) <= 2 and np.all(each <= MAX_MAGNITUDE) for each in sizes)
            if not (2 <= len(self.alphabet) <= _MAX_ALPHABET and all(sound)):
                raise InputError(
                    f"learner.alphabet: expected 2 to {_MAX_ALPHABET} numbers or pairs"
                )
            if self.covariance:
                raise InputError("demodulate takes learner.variance, not learner.covariance")
            if data.features is not None and not 0 < len(data.features) <= _MAX_SYMBOLS:
                raise InputError(
                    f"demodulate takes 1 to {_MAX_SYMBOLS} features, one for each symbol"
                )
            has_each = data.features is not None and len(self.imaginary) == len(data.features) + 1
            if self.imaginary and not has_each:
                raise InputError(
                    "learner.imaginary needs a column for each of data.features, then the target's"
                )

        def extra_columns(self) -> tuple[str, ...]:
            return self.imaginary

    def __init__(self, settings: Settings, setup: Setup) -> None:
        super().__init__(setup)
        self._settings = settings
        self.parameters = setup.data.features or ()
        points = (complex(*each) if isinstance(each, tuple) else each for each in settings.alphabet)
        self._alphabet = np.array(list(points), complex)
        count = len(self.parameters)
        # [R r] has a Hermitian R, so one real matrix holds it: the sum of its two parts.
        self._statistics = np.zeros((count, count + 1), complex)
        self.width = count * (count + 2)
        self._detected = lru_cache(maxsize=1)(self._detect)

    def add(self, rows: Batch) -> None:
        table = np.column_stack([rows.features, np.asarray(rows.target)]).astype(complex)
        if self._settings.imaginary and rows.extra is not None:
            table += 1j * rows.extra
        weights = 1.0 if rows.weights is None else rows.weights
        self._statistics += (table[:, :-1].conj().T * weights) @ table

    def contribution(self) -> tuple[float, Array]:
        gram = self._statistics[:, :-1]
        matched = self._statistics[:, -1]
        return 1.0, np.concatenate([(gram.real + gram.imag).ravel(), matched.real, matched.imag])

    def present(self, mean: Array, weight: float) -> ModelOutput:
        return self._detected((weight * mean).tobytes())

    def _detect(self, summed: bytes) -> ModelOutput:
        count = len(self.parameters)
        settings = self._settings
        alphabet = self._alphabet
        *rows, real, imaginary = np.frombuffer(summed).reshape(-1, count)
        packed = np.array(rows)
        matched = real + 1j * imaginary
        # Until the nodes agree, R need not be positive.
        values, vectors = np.linalg.eigh((packed + packed.T + 1j * (packed - packed.T)) / 2)
        gram = (vectors * values.clip(0)) @ vectors.conj().T
        notices = []
        if values[0] <= 1e-6 * values[-1]:
            text = "all the nodes' rows together barely tell the symbols apart"
            notices.append(Notice("collinear", text))
        symbols = sphere_search(gram, matched, alphabet) if settings.method == "ml" else None
        if symbols is None:
            if settings.method == "ml":
                text = "the search for the likeliest symbols was too long, so this is MMSE"
                notices.append(Notice("search", text))
            power = np.mean(np.abs(alphabet) ** 2)
            ridge = 0.0 if settings.method == "zero-forcing" else settings.noise_variance / power
            soft = np.linalg.lstsq(gram + ridge * np.eye(count), matched, rcond=1e-9)[0]
            symbols = alphabet[np.abs(soft[:, None] - alphabet).argmin(axis=1)]
        if not (settings.imaginary or alphabet.imag.any()):
            return ModelOutput(self.parameters, symbols.real, notices=tuple(notices))
        names = tuple(
            f"{name} ({part})" for name in self.parameters for part in ("real", "imaginary")
        )
        parts = np.column_stack([symbols.real, symbols.imag])
        return ModelOutput(names, parts.ravel(), notices=tuple(notices))

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        """What each row of H would receive with no noise; for complex data, the real part."""
        symbols = np.array(result.estimate)
        names = result.parameters
        if names[-1].endswith(" (imaginary)"):
            imaginary = result.settings.get("imaginary", [])[:-1]
            names = [name.removesuffix(" (real)") for name in names[::2]] + imaginary
            symbols = np.append(symbols[::2], -symbols[1::2])[: len(names)]
        return Predictor(names, lambda block: apply_linear(symbols, block))


SPEC = Spec(
    Demodulate.Settings,
    Demodulate,
    Sends.ROWS,
    methods=BATCH_METHODS,
    predictor=Demodulate.predictor,
)
