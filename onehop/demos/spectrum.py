"""Sensors find a narrowband source's frequency, though some hear nothing at that frequency."""

import math

import numpy as np

from node_service.learners.adaptive.lags import spectrum
from onehop.demos.context import DemoContext, Showing
from onehop.demos.scoring import Truth, alone, together

_SIMULATED_NODES = 80
_DAEMONS = 12
_ROWS = 400
_SENSOR_NOISE = 0.3
# An autoregression with one peak, at pi / 2.
_SOURCE = np.array([0.0, -0.9, 0.0, 0.0])
# A channel with a null at pi / 2. One sensor in six, the first among them, hears through it.
_FADE = np.convolve([1.0, 0.0, 1.0], [1.0, 0.8])


def run(context: DemoContext) -> Showing:
    truth = _generate(context, _SIMULATED_NODES if context.simulated else _DAEMONS)
    job = {
        "learner": {"kind": "lms", "lags": len(_SOURCE)},
        "data": {"target": "signal", "intercept": False},
        "network": {"topology": "geometric"},
        "run": {"mode": "lockstep"},
    }
    hermits, by_themselves = alone(context, job, truth)
    result, with_neighbours = together(context, job, truth)
    faded = next(iter(truth.predictions))
    cases = {"alone": by_themselves, "with neighbours": with_neighbours}
    for scores, outcome in ((by_themselves, hermits[faded]), (with_neighbours, result)):
        if peaks := spectrum(np.array(outcome.nodes[faded].estimate or []))["peaks"]:
            scores["faded sensor's peak"] = peaks[0]
    remark = f"The source's peak is at {math.pi / 2:.3f} radians a sample."
    return Showing(result, {"source": _SOURCE.tolist()}, remark, cases)


def _generate(context: DemoContext, nodes: int) -> Truth:
    random = np.random.default_rng(3)
    order = len(_SOURCE)
    source = random.normal(size=2 * _ROWS)
    for row in range(order, len(source)):
        source[row] += _SOURCE @ source[row - order : row][::-1]
    ideal = {}
    for number in range(nodes):
        channel = _FADE / 2 if number % 6 == 0 else np.append(1.0, 0.3 * random.normal(size=2))
        heard = np.convolve(source, channel, "valid")[-_ROWS:]
        heard += _SENSOR_NOISE * random.normal(size=_ROWS)
        name = f"sensor{number:02}"
        context.write(name, ["signal"], heard[:, None])
        ideal[name] = np.convolve(np.append(np.full(order, np.nan), heard[:-1]), _SOURCE, "valid")
    return Truth(np.tile(_SOURCE, (_ROWS, 1)), ideal)
