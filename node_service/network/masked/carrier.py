"""Totals from masked sums alone. The root gets them, and no node sees another's share.

A `Sum` is one masked sum. A `Union` and a `Root` take a few, with the root's word between them.
Each must be a sum over rows, so that its total does not depend on which site holds which row.
A sum of the sites' squared means, for one, would tell each of three sites the others' means.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from node_service.network.communicator import Communicator, Steps
from node_service.network.masked.masks import Masks, fixed_point, floating_point
from node_service.network.masked.unions import buckets_of, keys_in_buckets
from node_service.network.totals import Overflow, Root, Sum, Totals, Union, sums, values_of
from protocol.errors import InputError, require_shape
from protocol.limits import MAX_PARAMETERS
from protocol.peer import Array

_FIRST_BUCKETS = 16
# Second moments lose the square of the columns' conditioning. Past this they are summed again.
_WELL_CONDITIONED = 1e4
_ROUNDING = 1e-15
_PAST_THE_RANGE = "a site's sum is past the fixed-point range of masking: rescale its data"


class MaskedCarrier:
    """Every node calls the same methods. What they return means something only at the root."""

    def __init__(self, comm: Communicator) -> None:
        self.is_root = comm.parent is None
        self._comm = comm
        self._masks = Masks(comm)

    def open(self) -> Steps[None]:
        yield from self._masks.agree()

    def announce(self, own: object, expected: Any) -> Steps[Any]:
        """What the root has made of the totals so far."""
        return (yield from self._comm.broadcast("request", own, expected))

    def sums(self, own: Totals) -> Steps[Totals]:
        """Of the parts that are a `Sum`. If one is past the range, all are an `Overflow`."""
        shares = {name: part.value for name, part in own.items() if isinstance(part, Sum)}
        numbers = np.concatenate([np.zeros(0), *map(np.ravel, shares.values())]).tolist()
        words = yield from self._masks.sum(fixed_point(numbers), len(numbers))
        if words is None:
            return dict.fromkeys(shares, Overflow())
        ends = np.cumsum([np.size(each) for each in shares.values()])
        pieces = np.split(np.array(floating_point(words)), ends[:-1])
        return {
            name: Sum(piece.reshape(np.shape(share)) if np.ndim(share) else piece.item())
            for (name, share), piece in zip(shares.items(), pieces, strict=False)
        }

    def values(self, own: Mapping[str, Any]) -> Steps[dict[str, Any]]:
        """The sums of numbers or arrays that must not be past the range. Others get their own."""
        total = values_of((yield from self.sums(sums(own))))
        if self.is_root and any(each is None for each in total.values()):
            raise InputError(_PAST_THE_RANGE)
        return total if self.is_root else dict(own)

    def unions(self, own: Totals, check: Callable[[Totals], None]) -> Steps[Totals]:
        """Of the parts that are a `Union`. All nodes get the keys, and the root their counts.

        The root may refuse them with `check`, before it tells the others of the last ones.
        """
        parts = {name: part for name, part in own.items() if isinstance(part, Union)}
        counts = {
            f"{at}{key}": count
            for at, part in enumerate(parts.values())
            for key, count in part.counts.items()
        }
        found: dict[str, int] = {}
        keys: list[str] = []
        buckets = _FIRST_BUCKETS if parts else 0
        while buckets:
            unknown = {key: counts[key] for key in counts.keys() - set(keys)}
            words = buckets_of(unknown, buckets)
            alone, mixed = keys_in_buckets((yield from self._masks.sum(words, len(words))) or [])
            found |= alone
            if len(found) + mixed > MAX_PARAMETERS:
                raise InputError(f"the categories have more than {MAX_PARAMETERS:,} levels")
            if self.is_root and not mixed:
                check(_by_part(parts, found))
            # Another number of buckets parts those that collided.
            buckets = (buckets + 1 if mixed < buckets / 4 else 4 * buckets + 1) if mixed else 0
            news = (buckets, sorted(found))
            buckets, keys = yield from self.announce(news, tuple[int, list[str]])
        unions = _by_part(parts, {key: found.get(key, 0) for key in keys})
        for name, part in parts.items():
            if part.weights is not None:
                pooled = values_of(unions)[name].counts
                shares = {key: part.weights.get(key, 0.0) for key in pooled}
                weights = yield from self.values(shares)
                unions[name] = Union(pooled, weights)
        return unions

    def moments(self, own: Totals) -> Steps[Totals]:
        """Of parts that are a `Sum`, or a `Root` whose columns are the same at every node."""
        roots = {name: part for name, part in own.items() if isinstance(part, Root)}
        shares = {name: part.value for name, part in own.items() if isinstance(part, Sum)}
        for name, root in roots.items():
            shares[name] = root.weight * np.append(1.0, root.mean)
        first = yield from self.values(shares)
        totals = sums(first)
        if not roots:
            return totals
        means = {name: first[name][1:] / (first[name][0] or 1.0) for name in roots}
        means = yield from self.announce(means, dict[str, Array])
        require_shape(all(np.shape(means.get(name)) == roots[name].mean.shape for name in roots))
        rows = {name: _rows_about(root, means[name]) for name, root in roots.items()}
        for name, factor in (yield from self._factors(rows)).items():
            totals[name] = Root(factor, float(first[name][0]), means[name], roots[name].columns)
        return totals

    def _factors(self, rows: dict[str, Array]) -> Steps[dict[str, Array]]:
        """A second sum, of columns that the first has whitened, wins back the lost digits.

        Source: Yamamoto et al., "Roundoff error analysis of the CholeskyQR2 algorithm", 2015.
        """
        factors = {}
        whitenings = {}
        grams = yield from self.values({name: each.T @ each for name, each in rows.items()})
        for name, gram in grams.items():
            sizes = np.sqrt(gram.diagonal())
            scales = np.where(sizes > 0, sizes, 1.0)
            values, vectors = np.linalg.eigh(gram / np.outer(scales, scales))
            roots = np.sqrt(np.maximum(values, _ROUNDING))
            factors[name] = roots[:, None] * vectors.T * scales
            if values.min(initial=1.0) < 1 / _WELL_CONDITIONED:
                whitenings[name] = vectors / roots / scales[:, None]
        whitenings = yield from self.announce(whitenings, dict[str, Array])
        for name, whitening in whitenings.items():
            require_shape(name in rows and whitening.shape == factors[name].shape)
            whitened = rows[name] @ whitening
            gram = (yield from self.values({name: whitened.T @ whitened}))[name]
            values, vectors = np.linalg.eigh(gram)
            factors[name] = np.sqrt(values.clip(0))[:, None] * vectors.T @ factors[name]
        return factors


def _by_part(names: Iterable[str], counts: Mapping[str, int]) -> Totals:
    """Each key begins with a digit, which is the number of its part."""
    return {
        name: Union({key[1:]: count for key, count in counts.items() if key[:1] == str(at)})
        for at, name in enumerate(names)
    }


def _rows_about(root: Root, mean: Array) -> Array:
    """A few rows that stand for all a site's, about the pooled mean."""
    if not len(mean):
        return root.factor
    return np.vstack([root.factor, np.sqrt(root.weight) * (root.mean - mean)])
