"""Named totals: all that the network adds up. It does not know what they mean.

Each node answers with the same names, and each name's part says how two answers become one.
What comes from a neighbour is checked against the node's own answer before it is merged.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Self, TypeAlias

import numpy as np

from node_service.linalg import column_norms, column_places, qr_r, select_columns
from protocol.codec import decode
from protocol.errors import InputError, quoted, require_shape
from protocol.limits import MAX_PARAMETERS
from protocol.peer import Array, Count, Message
from protocol.settings import NonNegative

_NO_MEAN: Array = np.zeros(0)
WORD_BYTES = 64


class Part(Message, frozen=True, tag=True):
    def merged(self, other: Self) -> "Part":
        """Raises `InputError` with words that follow "a node and its neighbour"."""
        raise NotImplementedError

    def fits(self, own: Self) -> bool:
        return True

    def is_finite(self) -> bool:
        return True


class _Numbers(Part, frozen=True):
    # A number or an array.
    value: Any

    def fits(self, own: Self) -> bool:
        is_numeric = isinstance(self.value, int | float | np.ndarray)
        return is_numeric and np.shape(self.value) == np.shape(own.value)

    def is_finite(self) -> bool:
        if isinstance(self.value, np.ndarray):
            return bool(np.isfinite(self.value).all())
        return math.isfinite(self.value)


class Sum(_Numbers, frozen=True):
    def merged(self, other: "Sum") -> "Sum":
        return Sum(self.value + other.value)


class Max(_Numbers, frozen=True):
    def merged(self, other: "Max") -> "Max":
        return Max(np.maximum(self.value, other.value))


class Root(Part, frozen=True):
    """Second moments, as a square root. Their square would lose twice the digits."""

    # A matrix, a stack of matrices, or only a matrix's column norms.
    factor: Array
    weight: NonNegative = 0.0
    # The column means, about which the moments are taken. Empty if they are taken about zero.
    mean: Array = _NO_MEAN
    # Given if the nodes may have different columns. One that a node lacks is zero there.
    columns: tuple[str, ...] | None = None

    def in_columns(self, columns: tuple[str, ...]) -> "Root":
        if self.columns is None or self.columns == columns:
            return self
        places = column_places(columns, self.columns)
        mean = select_columns(self.mean, places) if len(self.mean) else self.mean
        return Root(select_columns(self.factor, places), self.weight, mean, columns)

    def merged(self, other: "Root") -> "Root":
        if bool(self.weight) != bool(other.weight):
            return self if self.weight else other
        columns = None
        if self.columns is not None and other.columns is not None:
            columns = tuple(dict.fromkeys(self.columns + other.columns))
            if len(columns) > MAX_PARAMETERS:
                raise InputError(f"have levels that make over {MAX_PARAMETERS:,} parameters")
        first, second = (each.in_columns(columns or ()) for each in (self, other))
        weight = first.weight + second.weight
        share = second.weight / (weight or 1.0)
        gap = second.mean - first.mean
        blocks = [first.factor, second.factor]
        if len(gap):
            # About the common mean, the distance between the two means is one more row.
            blocks.append(math.sqrt(first.weight * share) * gap)
        return Root(_root_of(blocks), weight, first.mean + share * gap, columns)

    def fits(self, own: "Root") -> bool:
        if self.factor.ndim != own.factor.ndim or (self.columns is None) != (own.columns is None):
            return False
        width = own.factor.shape[-1] if self.columns is None else len(self.columns)
        return (
            self.factor.shape[:-2] == own.factor.shape[:-2]
            and self.factor.shape[-1] == width
            and self.mean.shape == (width if len(own.mean) else 0,)
        )

    def is_finite(self) -> bool:
        return all(np.isfinite(each).all() for each in (self.factor, self.weight, self.mean))


def _root_of(blocks: list[Array]) -> Array:
    if blocks[0].ndim == 1:
        return column_norms(np.array(blocks))
    if blocks[0].ndim == 2:
        return qr_r(*blocks)
    stacked = np.asarray(np.linalg.qr(np.concatenate(blocks, axis=-2), mode="r"))
    return stacked[..., : blocks[0].shape[-2], :]


class Union(Part, frozen=True):
    """Every key that any node has, with the number of rows that hold it, and maybe their weight."""

    counts: dict[str, Count]
    weights: dict[str, NonNegative] | None = None

    def merged(self, other: "Union") -> "Union":
        weights = None if self.weights is None else _by_key(self.weights, other.weights or {})
        return Union(_by_key(self.counts, other.counts), weights)

    def fits(self, own: "Union") -> bool:
        if self.weights is None:
            return own.weights is None
        return own.weights is not None and self.weights.keys() == self.counts.keys()


def _by_key(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    return {key: first.get(key, 0) + second.get(key, 0) for key in first | second}


class PerKey(Part, frozen=True):
    """One text for each key that any node has. With their names as keys, it has each node's own."""

    value: dict[str, str]

    def merged(self, other: "PerKey") -> "PerKey":
        return PerKey(other.value | self.value)


class Smallest(Part, frozen=True):
    """The different numbers that the nodes have, in order, up to `most`."""

    value: Array
    most: Count

    def merged(self, other: "Smallest") -> "Smallest":
        return Smallest(np.union1d(self.value, other.value)[: self.most], self.most)


class ArgMax(Part, frozen=True):
    """The array of the node that has the highest rank."""

    value: Array
    rank: float

    def merged(self, other: "ArgMax") -> "ArgMax":
        return other if other.rank > self.rank else self


class Same(Part, frozen=True):
    """Names on which the nodes must agree. Give it first, since other shapes may follow from it."""

    value: tuple[str, ...]
    setting: str

    def merged(self, other: "Same") -> "Same":
        if other.value == self.value:
            return self
        odd = sorted(set(self.value) ^ set(other.value))
        difference = quoted(odd[0]) if odd else f"the order of {self.setting}"
        raise InputError(f"differ in {difference}: every node needs the same {self.setting}")


class _Bytes(Part, frozen=True):
    value: bytes

    def fits(self, own: Self) -> bool:
        return len(self.value) == len(own.value)


class AllBits(_Bytes, frozen=True):
    """The bits that are set at every node."""

    def merged(self, other: "AllBits") -> "AllBits":
        both = int.from_bytes(self.value) & int.from_bytes(other.value)
        return AllBits(both.to_bytes(len(self.value)))


class Modular(_Bytes, frozen=True):
    """Signed integers of `WORD_BYTES` each, whose sums wrap. Masks cancel in these."""

    @classmethod
    def of(cls, words: Iterable[int]) -> "Modular":
        modulus = 256**WORD_BYTES
        return cls(b"".join((word % modulus).to_bytes(WORD_BYTES) for word in words))

    def words(self) -> list[int]:
        starts = range(0, len(self.value), WORD_BYTES)
        return [int.from_bytes(self.value[at : at + WORD_BYTES], signed=True) for at in starts]

    def merged(self, other: "Modular") -> "Modular":
        return Modular.of(map(sum, zip(self.words(), other.words(), strict=True)))


class Overflow(Part, frozen=True):
    """Stands for a part that was not finite at some node, or once it had been merged."""


Totals: TypeAlias = dict[str, Part]
# As they are decoded.
SentTotals: TypeAlias = dict[
    str,
    Sum | Max | Root | Union | PerKey | Smallest | ArgMax | Same | AllBits | Modular | Overflow,
]


def finite(totals: Totals) -> Totals:
    """A message holds only finite numbers."""
    return {name: part if part.is_finite() else Overflow() for name, part in totals.items()}


def merged(own: Totals, other: Totals) -> Totals:
    """Raises `BadMessageError` if `other` is not of the form of `own`."""
    require_shape(own.keys() == other.keys())
    return finite({name: _merged_part(own[name], other[name]) for name in own})


def _merged_part(own: Part, other: Part) -> Part:
    if isinstance(own, Overflow) or isinstance(other, Overflow):
        return Overflow()
    require_shape(type(other) is type(own) and other.fits(own))
    return own.merged(other)


def decoded(data: bytes) -> Totals:
    totals: Totals = decode(data, SentTotals)
    return totals


def values_of(totals: Totals) -> dict[str, Any]:
    """Each part's `value`. A `Root` or a `Union` stands for itself, and an overflow is None."""
    return {
        name: None if isinstance(part, Overflow) else getattr(part, "value", part)
        for name, part in totals.items()
    }


def sums(named: Mapping[str, Any]) -> Totals:
    return {name: Sum(value) for name, value in named.items()}


def prefixed(prefix: str, totals: Totals) -> Totals:
    """So that several answers can go together."""
    return {f"{prefix}/{name}": part for name, part in totals.items()}


def within(prefix: str, totals: Totals) -> Totals:
    start = f"{prefix}/"
    return {name[len(start) :]: part for name, part in totals.items() if name.startswith(start)}
