"""An access point broadcasts convolutional codewords of 60 bits, too faintly for any one sensor."""

import numpy as np

from node_service.learners.detection.codes import ConvolutionalCode
from onehop.demos.context import DemoContext, Showing
from onehop.jobs.job_file import Document

_NODES = 10
_WORDS = 30
_MESSAGE_BITS = 28
_NOISE_VARIANCE = 4.0


def run(context: DemoContext) -> Showing:
    random = np.random.default_rng(6)
    code = ConvolutionalCode([0o7, 0o5])
    messages = random.integers(0, 2, (_WORDS, _MESSAGE_BITS))
    sent = np.concatenate([code.encode(each) for each in messages])
    for number in range(_NODES):
        received = 1 - 2 * sent + np.sqrt(_NOISE_VARIANCE) * random.normal(size=len(sent))
        context.write(f"sensor{number}", ["sample"], received[:, None])

    def job(files: str) -> Document:
        settings = {
            "generators": ["7", "5"],
            "length": len(sent) // _WORDS,
            "noise_variance": _NOISE_VARIANCE,
        }
        data = {"files": files, "target": "sample"}
        return {"learner": {"kind": "decode", **settings}, "data": data}

    alone = context.run_alone(job("sensor0.csv"))
    results = {"one sensor alone": alone, "network": context.run(job("*.csv"))}
    cases = {
        name: {"bit errors (%)": 100 * float(np.mean(result.details["messages"] != messages))}
        for name, result in results.items()
        if result.estimate
    }
    return Showing(results["network"], cases=cases)
