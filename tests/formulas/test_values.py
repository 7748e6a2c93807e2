"""A value in a job means the same whichever way a site's file stores it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import onehop
from protocol.errors import InputError
from tests.oracles.formulas import clinics, fit, pooled, reference

(ROWS,) = clinics([200]).values()
DAYS = ROWS.assign(t=pd.Timestamp("2025-12-31") + pd.to_timedelta(ROWS.stage, "D"))
RLS = {"learner": "rls", "forgetting": 1, "guard": False}


@pytest.fixture(params=["frame", "parquet", "csv", "dotted csv"])
def stored(request, tmp_path):
    def store(rows):
        if request.param == "frame":
            return [rows]
        if request.param == "parquet":
            rows.to_parquet(path := tmp_path / "a.parquet")
        else:
            form = "%d.%m.%Y" if request.param == "dotted csv" else None
            rows.to_csv(path := tmp_path / "a.csv", index=False, date_format=form)
        return [path]

    return store


def rows_of(model):
    return sum(node.rows for node in model.nodes.values())


@pytest.mark.parametrize("formula", ["y ~ z", "y ~ z + day(t)"])
@pytest.mark.parametrize(
    "data",
    [
        {"where": "t != '2026-01-01'"},
        {"where": "t in ['2026-01-02', '2026-01-03', '2026-01-04']"},
        {"where": "t > '2020-01-01'", "missing": {"t": "2026-01-01"}},
    ],
)
def test_a_date_matches(stored, data, formula):
    assert rows_of(fit(stored(DAYS), formula, data=data)) == (ROWS.stage > 1).sum()


@pytest.mark.parametrize(
    "data", [{"where": "dose <= 0.3"}, {"missing": {"dose": 0.4}}, {"missing": [0.4]}]
)
def test_a_short_float_matches(stored, data):
    rows = DAYS.assign(dose=(ROWS.stage / 10).astype(np.float32))
    model = fit(stored(rows), None, target="y", features=["dose"], data=data)
    assert rows_of(model) == (ROWS.stage < 4).sum()
    assert fit(stored(rows), "y ~ C(dose)").parameters[0] == "C(dose)[0.2]"


@pytest.mark.parametrize("column", ["ward", "t", "h"])
def test_a_column_of_any_kind_can_be_required(stored, column):
    rows = DAYS.assign(**{column: DAYS[column].mask(ROWS.age < 30)})
    data = {"where": f"complete({column})", "sites": {"a": {"units": {"h": "h * 2"}}}}
    assert rows_of(fit({"a": stored(rows)[0]}, "y ~ z", data=data)) == (ROWS.age >= 30).sum()
    assert rows_of(fit(stored(rows), f"y ~ isna({column})")) == len(rows)


def test_a_column_that_has_a_constants_name_is_not_passed_over():
    rows = [ROWS.assign(pi=ROWS.years)]
    with pytest.raises(
        InputError, match="site 'site0' has a column 'pi', which is also a constant"
    ):
        fit(rows, "y ~ I(x / pi)")
    assert_allclose(fit(rows, "y ~ I(x / `pi`)").estimate, fit(rows, "y ~ I(x / years)").estimate)


@pytest.mark.parametrize(
    ("numbers", "words"), [(2020, "years"), (20260301, "dates with no dashes"), (1.8e12, "milli")]
)
def test_numbers_that_are_no_seconds_are_doubted_as_times(numbers, words):
    model = fit([ROWS.assign(t=numbers + ROWS.stage)], "y ~ z", data={"where": "t > '1970-01-01'"})
    assert f"may hold {words}" in model.warnings[0]


def test_the_cause_is_named_when_no_row_is_usable():
    with pytest.raises(InputError, match="skips rows for having an undefined 'log"):
        fit([ROWS], "y ~ log(-x)")


@pytest.mark.parametrize(
    ("formula", "where", "learner"),
    [
        ("y ~ z", "ward != 'wets'", {}),
        ("y ~ z", "ward != 'wets'", RLS),
        ("y ~ center(z) + merge(ward, ['east', 'wets'])", "ward != 'west'", {}),
    ],
)
def test_a_label_that_no_site_has_is_named(formula, where, learner):
    said = fit(clinics(), formula, data={"where": where}, **learner).warnings
    assert [each for each in said if "no site" in each] == [
        "the job names 'wets', but no site has that value of 'ward'"
    ]


def test_a_filter_applies_to_an_array():
    pairs = [(ROWS[["z", "h"]].to_numpy(), ROWS.y)]
    model = fit(pairs, None, data={"where": "x0 > 0"})
    assert np.array_equal(np.isnan(model.predict(pairs[0][0])), ROWS.z <= 0)
    assert model.metrics(*pairs[0])["r2"] == pytest.approx(model.details["metrics"]["r2"])


def test_levels_of_a_frame_that_become_one_are_named():
    rows = ROWS.assign(gene=pd.Categorical(np.resize(["AA", "Aa", "bb"], len(ROWS))))
    with pytest.warns(UserWarning, match="'AA' and 'Aa' are taken as one level of 'gene'"):
        onehop.fit([rows], formula="y ~ gene", simulate=True)


def test_a_negative_binomial_takes_large_counts():
    frames = {name: rows.assign(n=(1e8 * rows.cost).round()) for name, rows in clinics().items()}
    model = fit(frames, "n ~ z", "negative binomial")
    assert model.status == "converged"
    # So large a count is as good as a gamma variable.
    expected = reference(pooled(frames), "n ~ z", "gamma").params
    assert_allclose(model.estimate, expected[::-1], rtol=1e-5)
