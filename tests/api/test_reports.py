"""Reports, for every learner."""

import base64
import re

import pytest

from onehop.jobs.plan import plan_from_file
from onehop.report import write_page
from onehop.results.files import load_result
from onehop.runtime.simulator import simulate
from tests.oracles.contracts import CONTRACTS
from tests.support.cli import ROOT, onehop, refusal, write_job, write_parts
from tests.support.simulation import regression

PICTURES = {
    "anomalies": "Anomaly map",
    "cartography": "Power map",
    "decode": "Bits",
    "gaussian-mixture": "Clusters",
    "kalman": "Track",
    "kriged-kalman": "Map",
    "lms": "Coefficients",
    "particle": "Track",
    "power-grid": "Bus voltages",
}


@pytest.mark.parametrize("kind", PICTURES)
def test_a_learner_gets_its_picture_and_its_curves(tmp_path, kind):
    result = simulate(plan_from_file(write_job(tmp_path, **CONTRACTS[kind](tmp_path)[0])))
    assert all(len(node.curve.counts) > 1 for node in result.nodes.values())
    page = write_page(result, tmp_path / "page.html").read_text()
    images = re.findall(r'<img alt="(.*?)" src="data:image/png;base64,(.*?)"', page)
    curves = "Error rate" if kind == "decode" else "Learning curves"
    assert [title for title, _ in images] == [PICTURES[kind], curves]
    assert all(base64.b64decode(image).startswith(b"\x89PNG") for _, image in images)


def test_names_stay_text_and_the_page_needs_nothing_else(tmp_path):
    write_parts(tmp_path, [(x, 1.0 * (y > 2)) for x, y in regression([40, 40], width=2)])
    names = ["<script>alert(1)</script>", "$\\broken{$ 名"]
    job = write_job(tmp_path, learner={"kind": "logistic"}, network={"nodes": names})
    assert onehop("run", job, "--simulate", "--out", tmp_path / "fit").returncode == 0
    done = onehop("report", tmp_path / "fit", "--data", tmp_path / "a.csv")
    assert (done.stdout, done.stderr) == (f"{tmp_path}/fit/report.html\n", "")
    page = (tmp_path / "fit" / "report.html").read_text()
    assert "&lt;script&gt;" in page
    assert not re.search("<script|https?://", page)
    onehop("report", tmp_path / "fit", "--png", "--out", tmp_path / "png")
    assert sorted(each.name for each in (tmp_path / "png").iterdir()) == [
        "decision-boundary.png",
        "learning-curves.png",
    ]
    assert "not a onehop result" in refusal(onehop("report", job))


def test_a_result_with_no_curves_still_gets_a_page(tmp_path):
    stored = load_result(ROOT / "tests" / "compatibility" / "released" / "earlier" / "result.json")
    assert "Coefficients" in write_page(stored, tmp_path / "page.html").read_text()
