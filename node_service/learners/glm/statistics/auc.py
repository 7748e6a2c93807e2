"""The area under the ROC curve, from histograms of the scores, which add over sites.

A pair of rows in one bin counts as a tie. So half the share of such pairs bounds the error, and
the root splits the bins that hold them until that bound is small.
With more than two classes it is the mean over classes of each against the rest.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from node_service.data.design.classes import log_probabilities
from protocol.peer import Array

_BINS = 1024
_LARGEST_ERROR = 1e-3
# Pairs that are still in one bin after so many splittings are taken to be true ties.
_MOST_SPLITTINGS = 2
_MOST_EDGES = _BINS * (1 + _MOST_SPLITTINGS) - 1
# To be split, the outer bins are taken to end this many times the edges' span beyond them.
_OUTER_WIDTH = 100


class Ranking(NamedTuple):
    # One row for each curve, and one column for each row of data.
    scores: Array
    is_positive: np.ndarray
    weights: Array
    # For each curve, the score of the pooled mean row. With `scale`, it places the first bins.
    centres: Array = np.zeros(0)
    scale: float = 1.0


def log_odds(scores: Array) -> Array:
    """From linear scores, a row for each curve."""
    if scores.ndim == 1:
        return scores[None]
    logs = log_probabilities(scores)
    others = (np.delete(logs, at, axis=1) for at in range(logs.shape[1]))
    return np.asarray(logs.T - [np.logaddexp.reduce(each, axis=1) for each in others])


def ranking_of(scores: Array, classes: Array, weights: Array) -> Ranking:
    positives = [1] if scores.ndim == 1 else range(scores.shape[1])
    return Ranking(log_odds(scores), np.equal.outer(positives, classes), weights)


def first_edges(ranking: Ranking) -> Array:
    """A Cauchy distribution's quantiles, whose long tails forgive a wrong scale."""
    quantiles = np.tan(np.pi * (np.arange(1, _BINS) / _BINS - 0.5))
    return np.add.outer(ranking.centres, ranking.scale * quantiles)


def histograms(ranking: Ranking, edges: Array) -> tuple[Array, Array]:
    """The weight of the positive rows in each bin, and that of the negative ones."""
    positives = np.zeros((len(edges), edges.shape[1] + 1))
    negatives = np.zeros(positives.shape)
    for at, is_positive in enumerate(ranking.is_positive):
        bins = np.searchsorted(edges[at], ranking.scores[at])
        positives[at] = np.bincount(bins, ranking.weights * is_positive, positives.shape[1])
        negatives[at] = np.bincount(bins, ranking.weights * ~is_positive, positives.shape[1])
    return positives, negatives


def are_edges(edges: Array | None, classes: int) -> bool:
    """Whether an ask's bins suit a model of so many classes."""
    curves = classes if classes > 2 else 1
    return edges is None or (edges.shape[:-1] == (curves,) and 0 < edges.shape[-1] <= _MOST_EDGES)


def ranking_sums(ranking: Ranking, edges: Array | None, is_hidden: bool) -> dict[str, Any]:
    """One site's share. With no `edges`, they are the first ones."""
    if is_hidden:
        ranking = ranking._replace(weights=0 * ranking.weights)
    positives, negatives = histograms(ranking, first_edges(ranking) if edges is None else edges)
    return {"unranked": float(is_hidden), "positives": positives, "negatives": negatives}


def further_edges(ranking: Ranking, edges: Array | None, pooled: Mapping[str, Any]) -> Array | None:
    """From the total of `ranking_sums`: the bins to ask for next, if these will not do."""
    if pooled["unranked"] or pooled["positives"] is None or pooled["negatives"] is None:
        return None
    edges = first_edges(ranking) if edges is None else edges
    return finer_edges(edges, pooled["positives"], pooled["negatives"])


def pooled_auc(pooled: Mapping[str, Any]) -> float | None:
    """None if there are no such sums, or some site has kept its scores back."""
    if "positives" not in pooled or pooled["unranked"]:
        return None
    return auc_of(pooled["positives"], pooled["negatives"])


def _shares(positives: Array, negatives: Array) -> tuple[Array, Array]:
    """Of the curves that have rows on both sides, and are therefore defined."""
    is_defined = positives.any(axis=1) & negatives.any(axis=1)
    positives = positives[is_defined]
    negatives = negatives[is_defined]
    return positives / positives.sum(axis=1)[:, None], negatives / negatives.sum(axis=1)[:, None]


def auc_of(positives: Array, negatives: Array) -> float | None:
    """None if all the rows are of one class."""
    positives, negatives = _shares(positives, negatives)
    if not len(positives):
        return None
    beaten = np.cumsum(negatives, axis=1) - negatives / 2
    return min(float((positives * beaten).sum(axis=1).mean()), 1.0)


def exact_auc(ranking: Ranking) -> float | None:
    """For rows that are at hand: each distinct score has its own bin."""
    return auc_of(*histograms(ranking, np.sort(ranking.scores, axis=1)))


def finer_edges(edges: Array, positives: Array, negatives: Array) -> Array | None:
    """These edges and some more, or None if these will do."""
    tied = np.multiply(*_shares(positives, negatives))
    is_precise = tied.sum() / 2 <= _LARGEST_ERROR * len(tied)
    if is_precise or edges.shape[1] >= _MOST_EDGES:
        return None
    return np.array(list(map(_split, edges, np.sqrt(positives) * np.sqrt(negatives))))


def _split(edges: Array, needs: Array) -> Array:
    """Each bin gets new edges in proportion to its need."""
    beyond = _OUTER_WIDTH * (edges[-1] - edges[0])
    bounds = np.concatenate([edges[:1] - beyond, edges, edges[-1:] + beyond])
    totals = np.append(0.0, np.cumsum(needs))
    added = np.interp((np.arange(_BINS) + 0.5) / _BINS * totals[-1], totals, bounds)
    return np.sort(np.append(edges, added))
