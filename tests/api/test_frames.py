"""What a data frame's own types say of its columns."""

import asyncio

import numpy as np
import pandas as pd
import pytest

import onehop
from protocol.errors import InputError
from tests.oracles.formulas import clinics, fit, pooled, reference
from tests.support.cli import free_addresses, write_job

SITES = clinics()
SIZES = ["small", "medium", "large", "huge"]


def with_sizes(order=SIZES):
    kind = pd.CategoricalDtype([*order, "unused"], ordered=True)
    return {
        name: rows.assign(size=rows.stage.map(dict(enumerate(SIZES, 1))).astype(kind))
        for name, rows in SITES.items()
    }


@pytest.mark.parametrize("keys", [{"target": "y"}, {"formula": "y ~ stage + z"}])
def test_a_category_of_integer_codes_is_a_category(keys):
    frames = [rows[["stage", "z", "y"]].astype({"stage": "category"}) for rows in SITES.values()]
    model = onehop.fit(frames, simulate=True, **keys)
    assert model.parameters == ["stage[2]", "stage[3]", "stage[4]", "z", "intercept"]
    expected = reference(pooled(SITES), "y ~ C(stage) + z")
    np.testing.assert_allclose(model.predict(pd.concat(frames)), expected.predict(), rtol=1e-6)


@pytest.mark.parametrize("formula", [None, "y ~ size", "y ~ C(size)"])
def test_an_ordered_category_keeps_its_order(formula):
    frames = with_sizes()
    model = fit(frames, formula, **({} if formula else {"target": "y", "features": ["size"]}))
    assert [name.partition("[")[2][:-1] for name in model.parameters[:-1]] == SIZES[1:]
    means = pooled(frames).groupby("size", observed=True).y.mean()
    assert model.estimate == pytest.approx([*(means[1:] - means.iloc[0]), means.iloc[0]], rel=1e-5)


def test_sites_that_order_a_category_differently_are_refused():
    frames = with_sizes() | {"site1": with_sizes(SIZES[::-1])["site1"]}
    with pytest.raises(InputError, match="order the levels of 'size' differently"):
        fit(frames, "y ~ size")


def test_an_average_has_every_level():
    frames = [rows[["ward"]].astype("category") for rows in SITES.values()]
    model = onehop.fit(frames, learner="average", features=["ward"], simulate=True)
    shares = pooled(SITES).ward.value_counts(normalize=True)
    assert model.coefficients == pytest.approx({f"ward[{x}]": each for x, each in shares.items()})


def test_a_node_takes_a_data_frame(tmp_path):
    data = {"files": None, "target": None, "formula": "y ~ sex + z"}
    job = write_job(tmp_path, data=data, network={"addresses": {"a": free_addresses(1)[0]}})

    async def learn(rows):
        async with onehop.Node("a", job=job, data=rows) as node:
            return await node.finish()

    expected = np.roll(reference(SITES["site0"], "y ~ sex + z").params, -1)
    assert asyncio.run(learn(SITES["site0"])).estimate == pytest.approx(expected, rel=1e-6)
    with pytest.raises(InputError, match="is not a table"):
        asyncio.run(learn(7))
