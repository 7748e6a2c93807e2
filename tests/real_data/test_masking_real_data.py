"""Masked fits of the real jobs, through daemons."""

import numpy as np
import pytest

from tests.support.cli import SHARED, needs_real_data, onehop, run_json

pytestmark = [needs_real_data, pytest.mark.slow]


@pytest.mark.parametrize("name", ["beijing-batch", "heart-logistic"])
def test_masks_change_no_coefficient(tmp_path, name):
    """Other tests hold the plain fits to NumPy and scikit-learn."""
    job = SHARED / "jobs" / f"{name}.toml"
    onehop("keys", job, "--out", tmp_path)
    plain = run_json(job, "--set", "run.tolerance=1e-9")["estimate"]
    for loss in (0, 0.3):
        settings = ("--set", "privacy.masked=true", "--set", f"faults.loss={loss}")
        for node in run_json(job, "--keys", tmp_path, *settings)["nodes"].values():
            np.testing.assert_allclose(node["estimate"], plain, rtol=1e-6)
        print(f"loss {loss}: {np.abs(np.divide(node['estimate'], plain) - 1).max():.0e}")
