"""Named totals: how they merge, what is refused, and that masking gives the same."""

from functools import reduce

import numpy as np
import pytest

from node_service.network.masked.carrier import MaskedCarrier
from node_service.network.masked.masks import Masks
from node_service.network.totals import (
    AllBits,
    ArgMax,
    Max,
    Root,
    Smallest,
    Sum,
    Union,
    decoded,
    merged,
    values_of,
)
from protocol.codec import encode
from protocol.errors import BadMessageError
from tests.support.programs import on_a_line

CHANCE = np.random.default_rng(0)
SITES = {
    name: CHANCE.normal(10 * at, 1, (count, 3))
    for at, (name, count) in enumerate(zip("abc", (200, 5, 30), strict=True))
}
POOLED = np.vstack(list(SITES.values()))


def root_of(rows, columns=None):
    return Root(np.linalg.qr(rows - rows.mean(axis=0), "r"), len(rows), rows.mean(axis=0), columns)


def assert_stands_for(root, rows):
    assert root.weight == len(rows)
    np.testing.assert_allclose(root.mean, rows.mean(axis=0))
    np.testing.assert_allclose(root.factor.T @ root.factor, len(rows) * np.cov(rows.T, ddof=0))


def test_roots_pool_their_means_by_weight():
    totals = reduce(merged, ({"x": root_of(rows)} for rows in SITES.values()))
    assert_stands_for(totals["x"], POOLED)


def test_a_column_that_a_node_lacks_is_zero_there():
    first = root_of(SITES["a"][:, :2], ("p", "q"))
    second = root_of(SITES["c"][:, [2, 0]], ("r", "p"))
    rows = np.vstack([SITES["a"] * [1, 1, 0], SITES["c"] * [1, 0, 1]])
    assert_stands_for(first.merged(second).in_columns(("p", "q", "r")), rows)


@pytest.mark.parametrize(
    "other",
    [
        {},
        {"x": Sum(np.ones(2)), "y": Sum(1.0)},
        {"x": Sum(np.ones(3))},
        {"x": Sum(1.0)},
        {"x": Sum(["a", "b"])},
        {"x": Max(np.ones(2))},
        {"x": Root(np.eye(2))},
    ],
)
def test_an_answer_that_is_not_of_the_nodes_own_form_is_refused(other):
    with pytest.raises(BadMessageError):
        merged({"x": Sum(np.ones(2))}, decoded(encode(other)))


def test_an_overflow_spoils_only_its_own_name():
    own = {"big": Sum(1e308), "small": Sum(np.ones((1, 2, 2)))}
    totals = values_of(merged(merged(own, decoded(encode(own))), own))
    assert totals["big"] is None
    assert totals["small"].tolist() == [[[3, 3], [3, 3]]]


def test_every_node_of_a_program_gets_the_same_totals():
    def program(comm):
        at = "abc".index(comm.name)
        own = {
            "sum": Sum(at),
            "max": Max(np.array([at, -at], float)),
            "first": Smallest(np.array([5.0 - at, 9.0]), 2),
            "best": ArgMax(np.full(at, 7.0), rank=at % 2),
            "bits": AllBits(bytes([255 - 2**at])),
        }
        return {
            name: np.ravel(each).tolist() for name, each in (yield from comm.total(own)).items()
        }

    expected = {"sum": [3], "max": [2, 0], "first": [3, 4], "best": [7], "bits": [bytes([248])]}
    assert on_a_line("abc", program) == dict.fromkeys("abc", expected)


def test_masked_totals_are_the_plain_ones():
    def program(comm):
        carrier = MaskedCarrier(comm)
        yield from carrier.open()
        counts = {"all": 2, f"only {comm.name}": 1}
        needs = {"keys": Union(counts, dict.fromkeys(counts, 0.25))}
        unions = yield from carrier.unions(needs, check=lambda unions: None)
        return unions | (yield from carrier.moments({"x": root_of(SITES[comm.name])}))

    totals = on_a_line("abc", program)
    assert_stands_for(totals["a"]["x"], POOLED)
    assert totals["a"]["keys"].counts == {"all": 6, "only a": 1, "only b": 1, "only c": 1}
    assert totals["a"]["keys"].weights["all"] == 0.75
    assert set(totals["c"]["keys"].counts.values()) == {0}, "only the root learns the counts"


def test_a_site_whose_share_is_out_of_range_leaves_the_root_no_sum_of_the_others():
    seen = []

    def program(comm):
        reduce_ = comm.reduce

        def watched(kind, own):
            totals = yield from reduce_(kind, own)
            seen.extend(totals[""].words()[2:] if comm.parent is None else [])
            return totals

        comm.reduce = watched
        masks = Masks(comm)
        yield from masks.agree()
        return (yield from masks.sum(None if comm.name == "c" else [5, 7], 2))

    assert on_a_line("abc", program)["a"] is None
    assert len(seen) == 2
    assert min(map(abs, seen)) > 2**400
