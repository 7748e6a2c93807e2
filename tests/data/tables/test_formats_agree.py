"""One table, written in each format, gives one model and accounts for every row."""

import numpy as np
import pandas as pd
import pytest

import onehop
from tests.support.simulation import distance, with_ones

WARDS = ["east", "north, upper", "west #2"]
NOTES = ["# no comment", 'said "fine"', "two\nlines", "12", "a;b", ""]
WRITERS = {"csv": "to_csv", "parquet": "to_parquet", "xlsx": "to_excel"}


def random_table(random):
    count = random.integers(40, 160)
    table = pd.DataFrame(
        {
            "note": random.choice(NOTES, count),
            "dose": random.normal(size=count) * 10.0 ** random.integers(-2, 4),
            "visits": random.integers(0, 9, count),
            "smoker": random.random(count) < 0.4,
            "ward": random.choice(WARDS, count),
            "y": random.normal(size=count),
        }
    ).convert_dtypes()
    table["y"] += table["visits"] + 2 * table["smoker"].astype(int)
    for name in ("dose", "smoker", "ward", "y"):
        table[name] = table[name].mask(random.random(count) < 0.05)
    return table[random.permutation(table.columns)]


def pooled_fit(tables):
    table = pd.concat(tables).dropna()
    indicators = [table["ward"] == ward for ward in WARDS[1:]]
    features = np.column_stack([table[["dose", "visits", "smoker"]], *indicators]).astype(float)
    return np.linalg.lstsq(with_ones(features), table["y"].to_numpy(float))[0]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("learner", ["least-squares", "rls"])
def test_each_format_gives_the_pooled_model(tmp_path, seed, learner):
    random = np.random.default_rng(seed)
    tables = [random_table(random) for _ in range(2)]
    sites_by_format = {"frame": tables}
    for suffix, writer in WRITERS.items():
        sites_by_format[suffix] = paths = [tmp_path / f"{name}.{suffix}" for name in "ab"]
        for table, path in zip(tables, paths, strict=True):
            getattr(table, writer)(path, index=False)
    options = {"features": ["dose", "visits", "smoker", "ward"], "learner": learner}
    if learner == "rls":
        options |= {"forgetting": 1, "job": {"data": {"levels": {"ward": WARDS}}}}
    for form, sites in sites_by_format.items():
        result = onehop.fit(sites, "y", simulate=True, **options)
        assert distance(result.estimate, pooled_fit(tables)) < 1e-5, form
        for node, table in zip(result.nodes.values(), tables, strict=True):
            assert node.rows == len(table.dropna()), form
            assert node.rows + node.skipped == len(table), form
            assert sum(node.skipped_by.values()) == node.skipped, form
