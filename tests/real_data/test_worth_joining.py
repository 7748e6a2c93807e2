"""What the network adds to predictions on the first 4,000 hours of Beijing, through daemons."""

import gzip
import itertools

import numpy as np
import pandas as pd
import pytest

from tests.support.cli import SHARED, events_in, needs_real_data, run_json

pytestmark = [needs_real_data, pytest.mark.slow, pytest.mark.timeout(1500)]

AUTO = ("learner.forgetting=auto", "learner.sharing=auto")


@pytest.fixture
def replay(tmp_path):
    for path in (SHARED / "data" / "beijing-air").glob("*.csv.gz"):
        with gzip.open(path, "rb") as file:
            (tmp_path / path.stem).write_bytes(b"".join(itertools.islice(file, 4_001)))
    numbers = itertools.count()

    def run(*settings, flags=(), expect=0):
        """By station, its samples after hour 500."""
        out = tmp_path / str(next(numbers))
        settings += (f"data.files={tmp_path}/*.csv", "output.estimate_interval=60")
        flags = [*flags, *(f"--set={each}" for each in settings), "--output", out / "{node}"]
        job = SHARED / "jobs" / "beijing-stream.toml"
        nodes = run_json(job, *flags, expect=expect, timeout=1400)["nodes"]
        return {x: pd.DataFrame(events_in(out / x, "sample")).query("row > 500") for x in nodes}

    return run


def rmse(errors):
    return np.array([np.sqrt(np.mean(each**2)) for each in errors])


def coverage(stations):
    return np.array([each.target.between(each.lower, each.upper).mean() for each in stations])


def test_with_both_auto_settings_every_station_may_as_well_join(replay):
    stations = replay(*AUTO).values()
    together = rmse(each.residual for each in stations)
    alone = rmse(each.residual for each in replay(*AUTO, "run.method=alone", expect=3).values())
    print(f"together {together.mean():.2f}, alone {alone.mean():.2f}")
    assert together.mean() <= min(21, 0.95 * alone.mean())
    assert (together <= 1.03 * alone).all()
    assert coverage(stations) == pytest.approx([0.9] * 12, abs=0.02)


def test_a_simulated_replay_in_arrival_is_as_good_as_the_32_8_of_lockstep(replay):
    # Simulated, because the error of daemons in `arrival` depends on how busy the machine is.
    stations = replay("run.mode=arrival", flags=["--simulate"])
    error = rmse(each.residual for each in stations.values()).mean()
    print(f"simulated {error:.2f}")
    assert error < 33.1


def test_forecasts_beat_persistence(replay, tmp_path):
    stations = replay(*AUTO, "learner.lags=2", "learner.horizon=[1, 6, 24]")
    levels = [pd.read_csv(tmp_path / f"{name}.csv")["PM2.5"].to_numpy() for name in stations]
    for horizon in (1, 6, 24):
        samples = [each[each.horizon == horizon] for each in stations.values()]
        pairs = zip(samples, levels, strict=True)
        persistence = rmse(each.target - level[each.row - horizon - 1] for each, level in pairs)
        assert rmse(each.residual for each in samples).mean() < persistence.mean()
        assert coverage(samples) == pytest.approx([0.9] * 12, abs=0.02)
