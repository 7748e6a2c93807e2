"""How far a node was from where it ended, which can be known only once it has."""

import numpy as np

from node_service.solve.history import ThinnedHistory, curve_of
from node_service.solve.learner import Minimiser
from protocol.control import Curve
from protocol.peer import Array, Preconditioner


def distance_curve(
    models: ThinnedHistory[Array], final: Array, learner: Minimiser, preconditioner: Preconditioner
) -> Curve | None:
    distances: ThinnedHistory[float] = ThinnedHistory()
    with np.errstate(all="ignore"):
        distances.points = [
            (step, learner.distance(model, final[: len(model)], preconditioner))
            for step, model in models.points
            if 0 < len(model) <= len(final)
        ]
    return curve_of(distances, "step", learner.distance_name)
