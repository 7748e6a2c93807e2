"""Power maps beside pooled solvers, on generated readings and a real Wi-Fi survey."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.optimize import minimize

import onehop
from onehop.demos import cartography as radios
from onehop.demos.context import DemoContext
from tests.oracles.application_contracts import pooled_map
from tests.support.cli import ROOT, SHARED, needs_real_data, run_json, write_job
from tests.support.simulation import distance


@pytest.mark.parametrize("method", ["lasso", "total-least-squares"])
def test_daemons_find_the_bands_and_the_sources(tmp_path, method):
    job = radios.write(DemoContext(tmp_path, (), True, None), radios=4, readings=100)
    job["learner"] |= {"method": method, "grid": 10}
    details = run_json(write_job(tmp_path, learner=job["learner"], data={"target": None}))[
        "details"
    ]
    assert details["occupied"] == ["2412 MHz", "2442 MHz"]
    assert len(details["transmitters"]) == len(radios.SOURCES)
    for band, x, y, power in radios.SOURCES:
        found = min(details["transmitters"], key=lambda e: np.hypot(e["x"] - x, e["y"] - y))
        assert (found["band"], np.hypot(found["x"] - x, found["y"] - y) < 3) == (band, True)
        assert found["power"] == pytest.approx(power, rel=0.25)
    design, bands = pooled_map(tmp_path, details)
    uncertainty, weight = details.get("gain_uncertainty", [0] * 4)[3], 400 * details["alpha"][3]

    def cost(coefficients):
        """With the gains' errors minimised out."""
        residual, sources = design @ coefficients - bands[3], np.append(coefficients[:-1], 0)
        spread = 1 + uncertainty * sources @ sources
        misfit = residual @ residual / spread / 2
        slope = residual @ design / spread - 2 * misfit / spread * uncertainty * sources
        return misfit + weight * sources.sum(), slope + weight * (np.arange(101) < 100)

    options = {"ftol": 0, "gtol": 1e-12, "maxcor": 50}
    pooled = minimize(cost, np.zeros(101), jac=True, bounds=[(0, None)] * 101, options=options)
    print(method, distance(details["map"]["coefficients"][3], pooled.x))
    assert distance(details["map"]["coefficients"][3], pooled.x) < 1e-4


@needs_real_data
def test_the_spline_is_as_good_as_scipys_on_the_wifi_survey(tmp_path):
    place, points = ["LONGITUDE", "LATITUDE"], ["59", "50", "47"]
    train, test = (
        pd.read_csv(SHARED / "data/wifi-dsi" / f"{each}.csv", usecols=place + points)
        for each in ("Train", "Test")
    )
    for number, part in train.groupby(np.arange(len(train)) // 6 % 4):
        part.to_csv(tmp_path / f"{number}.csv", index=False)
    learner = {"kind": "cartography", "method": "spline", "position": place}
    job = write_job(tmp_path, learner=learner, data={"target": None, "missing": [100]})
    run_json(job, "--out", tmp_path)
    for point in points:
        heard, held_out = (each[each[point] != 100] for each in (train, test))

        def error(guesses, truth=held_out[point]):
            return float(np.sqrt(np.mean((guesses - truth) ** 2)))

        visits = heard.groupby(place, as_index=False)[point].agg(["mean", "size"])
        places, means, counts = (visits[each].to_numpy() for each in (place, "mean", "size"))

        def spline(smoothing, kept, places=places, means=means, counts=counts):
            return RBFInterpolator(places[kept], means[kept], smoothing=smoothing / counts[kept])

        # SciPy's smoothing is chosen as ours is, from the training places alone.
        smoothings, folds = np.logspace(1, 4, 7), np.arange(len(means)) % 40
        misses = [
            sum(
                counts[left] @ (spline(each, ~left)(places[left]) - means[left]) ** 2
                for left in folds == np.arange(40)[:, None]
            )
            for each in smoothings
        ]
        errors = [error(spline(each, slice(None))(held_out[place])) for each in smoothings]
        scipys = errors[np.argmin(misses)]
        ours = error(onehop.load(tmp_path).predict(held_out, point))
        print(f"{point}: {ours:.2f} dB; SciPy {scipys:.2f}, or {min(errors):.2f} with hindsight")
        assert ours < 1.05 * scipys


def test_a_band_that_nobody_hears_is_named_and_a_single_place_refused():
    random = np.random.default_rng(0)
    sites = [
        {"x": random.random(20), "y": random.random(20), "a": np.ones(20), "b": np.full(20, np.nan)}
        for _ in range(2)
    ]
    settings = {"learner": "cartography", "features": ["a", "b"], "simulate": True, "grid": 3}
    with pytest.warns(UserWarning, match="no radio has a reading of 'b'"):
        model = onehop.fit(sites, **settings)
    assert model.details["occupied"] == []
    assert model.predict([[0.5, 0.5]], "a") == pytest.approx(1)
    with pytest.raises(onehop.InputError, match="more than one place"):
        onehop.fit([site | {"x": np.ones(20), "y": np.ones(20)} for site in sites], **settings)


def held_out_errors(model, table, bands, to_db=lambda powers: powers):
    return [
        np.sqrt(np.mean((to_db(model.predict(table, b)) - to_db(table[b])) ** 2)) for b in bands
    ]


def decibels(powers):
    return 10 * np.log10(powers)


@pytest.mark.parametrize(("case", "to_db"), [("dbm", np.asarray), ("milliwatts", decibels)])
def test_the_field_cases_through_daemons(case, to_db):
    folder = ROOT / f"tests/cases/field/map-in-{case}"
    result = run_json(folder / "job.toml")
    assert (result["details"]["occupied"], result["warnings"]) == (["ch21", "ch23"], [])
    seen = pd.concat(map(pd.read_csv, folder.glob("van*.csv")), ignore_index=True)
    asked = seen[::4]
    seen = seen.drop(asked.index)
    errors = held_out_errors(mapped(seen), asked, ["ch21", "ch23"], to_db)
    for band, error in zip(("ch21", "ch23"), errors, strict=True):
        splines = (
            RBFInterpolator(seen[["x", "y"]] / 1_000, to_db(seen[band]), smoothing=each)
            for each in (0.01, 0.1, 1)
        )
        misses = [each(asked[["x", "y"]] / 1_000) - to_db(asked[band]) for each in splines]
        assert error < 1.1 * np.sqrt(np.mean(np.square(misses), axis=1)).min()


def shadowed(count, deviation, seed):
    """In dBm, over a square kilometre: two bands with a transmitter each, and one with none."""
    chance = np.random.default_rng(seed)
    places = chance.uniform(0, 1_000, (count, 2))
    table = pd.DataFrame({"x": places[:, 0], "y": places[:, 1]})
    for band, source in (("a", (300, 600)), ("b", (800, 150))):
        away = np.hypot(*(places - source).T).clip(20)
        table[band] = -10 - 30 * np.log10(away) + deviation * chance.normal(size=count)
    return table.assign(free=-105 + chance.normal(size=count))


def mapped(table, **settings):
    parts = [table[at::3] for at in range(3)]
    return onehop.fit(parts, learner="cartography", simulate=True, **settings)


@pytest.mark.parametrize("deviation", [4, 6, 8])
def test_under_shadowing_the_default_is_as_good_on_milliwatts_as_a_spline_on_dbm(deviation):
    bands = ["a", "b", "free"]
    seen, asked = (shadowed(300, deviation, seed) for seed in (deviation, 99))
    best = held_out_errors(mapped(seen, method="spline"), asked, bands)
    for table in (seen, asked):
        table[bands] = 10 ** (table[bands] / 10)
    model = mapped(seen)
    assert (model.details["occupied"], model.details["undetermined"]) == (["a", "b"], [])
    assert held_out_errors(model, asked, bands, decibels) == pytest.approx(best, rel=0.01)


def test_a_fit_that_fails_or_a_loud_flat_band_is_never_called_free():
    table = shadowed(300, 8, 1).assign(loud=lambda each: each.free + 40)
    with pytest.warns(UserWarning, match="better than a flat one") as warned:
        details = mapped(table, method="lasso", grid=6).details
    assert (details["occupied"], details["undetermined"]) == (["a", "b"], ["loud"])
    assert len(warned) == 2


def test_radios_with_different_units_are_refused():
    table = shadowed(60, 4, 0)[["x", "y", "a"]]
    with pytest.raises(onehop.InputError, match="has readings in dBm, but"):
        onehop.fit(
            [table, table.assign(a=10 ** (table.a / 10))], learner="cartography", simulate=True
        )


@pytest.mark.parametrize("meridian", [25, 179.99])
def test_latitude_and_longitude_give_the_map_of_metres(meridian):
    def in_degrees(table):
        east = meridian + table.x / 111_195 / np.cos(np.radians(65))
        return table.assign(x=(east + 180) % 360 - 180, y=65 + table.y / 111_195).rename(
            columns={"x": "lon", "y": "lat"}
        )

    table = shadowed(200, 4, 0)
    degrees = mapped(in_degrees(table), position=["lat", "lon"], grid=6, alpha=1e-3)
    metres = mapped(table, grid=6, alpha=1e-3)
    found = degrees.predict(in_degrees(table), "a")
    np.testing.assert_allclose(found, metres.predict(table, "a"), atol=0.01)


def test_admm_gives_the_answer_and_newton_solves_for_it_directly(tmp_path):
    job = radios.write(DemoContext(tmp_path, (), True, None), radios=3, readings=60)
    job = write_job(tmp_path, learner=job["learner"] | {"grid": 6}, data={"target": None})

    def coefficients(*settings, expect=0):
        result = run_json(job, *(f"--set={each}" for each in settings), expect=expect)
        return np.array(result["details"]["map"]["coefficients"])

    direct = coefficients("run.method=newton", "run.max_steps=1")
    assert distance(coefficients("run.max_steps=2", expect=3), direct) > 1e-3
    assert 0 < distance(coefficients(), direct) < 1e-6
