"""The kriged Kalman filter beside a central one, and on a real Wi-Fi statistics request."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import onehop as api
from tests.oracles.tracker_contracts import kriged
from tests.support.cli import SHARED, needs_real_data, onehop, run_json, write_job, write_table


def test_the_map_and_its_variance_match_a_central_filter(tmp_path):
    sections, check = kriged(tmp_path)
    result = run_json(write_job(tmp_path, **sections), "--simulate", "--out", tmp_path)
    places = np.array([[1.0, 2.0], [9.0, 9.5], [400.0, 0.0]])
    check(result, None, places, api.load(tmp_path))
    write_table(tmp_path / "places.txt", x=places[:, 0], y=places[:, 1])
    lines = onehop("predict", tmp_path, tmp_path / "places.txt").stdout.split()
    assert lines[0] == "prediction,variance"
    assert float(lines[3].split(",")[1]) == api.load(tmp_path).predict(places, "variance")[2]


@needs_real_data
def test_it_beats_the_mean_at_held_out_points_of_the_wifi_survey(tmp_path):
    place = ["LONGITUDE", "LATITUDE"]
    train, test = (
        pd.read_csv(SHARED / "data/wifi-dsi" / f"{each}.csv", usecols=[*place, "59"])
        for each in ("Train", "Test")
    )
    # The statistics request has no times. Each visit to a place is taken for a tick of a field that
    # stays.
    train["visit"] = train.groupby(place).cumcount()
    for number, part in train.groupby(pd.qcut(train.LONGITUDE, 4, labels=False)):
        part.sort_values("visit")[[*place, "visit", "59"]].to_csv(
            tmp_path / f"{number}.csv", index=False
        )
    learner = {"kind": "kriged-kalman", "time": "visit", "range": 30, "variance": 150}
    learner |= {"memory": 1, "fleeting_variance": 0, "measurement_noise": 16}
    data = {"features": place, "target": "59", "missing": [100]}
    run_json(write_job(tmp_path, learner=learner, data=data), "--out", tmp_path)
    test = test[test["59"] != 100]
    assert cdist(test[place], train[place]).min() > 0
    mapped = np.sqrt(np.mean((api.load(tmp_path).predict(test) - test["59"]) ** 2))
    mean = np.sqrt(np.mean((train["59"][train["59"] != 100].mean() - test["59"]) ** 2))
    print(f"held-out RMS error: {mapped:.2f} dB, and {mean:.2f} dB for the mean")
    assert mapped < 0.8 * mean
