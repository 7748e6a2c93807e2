"""D-LMS in lockstep, for a fixed parameter and Gaussian regressors that are alike at all nodes.

Along each eigenvector of the regressors' covariance, the nodes' errors and the links' edge states
are one linear system, driven by gradient noise and link noise. The gradient noise grows with the
error itself, which is what limits the step.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from node_service.learners.adaptive.lms import LmsSettings
from node_service.learners.jobs import learner_settings
from onehop.analysis.conditioning import PooledCosts
from protocol.job import Job
from protocol.peer import Array

if TYPE_CHECKING:
    from onehop.analysis.spectral import Graph

_MOST_LINKS = 150
_MOST_PARAMETERS = 100
_DOUBLINGS = 22


class _Network:
    """The state is each node's error, and then each link end's edge state."""

    def __init__(self, graph: "Graph", penalty: float, relaxation: float) -> None:
        names = list(graph)
        arcs = list(graph.to_directed().edges)
        self._own = np.array([[name == arc[0] for arc in arcs] for name in names], float)
        self._swap = np.array(
            [[arc[::-1] == other for other in arcs] for arc in arcs], float
        ).reshape(len(arcs), len(arcs))
        self._penalty = penalty
        self._relaxation = relaxation

    def variances(self, gain: float, kept: float) -> Array:
        """A node's mean steady variance, for unit gradient noise and for unit link noise."""
        own = self._own
        swap = self._swap
        relaxation = self._relaxation
        nodes, arcs = own.shape
        shares = 1 / (1 + gain * self._penalty * own.sum(axis=1))
        step = shares[:, None] * np.hstack([kept * np.eye(nodes), gain * self._penalty * own])
        spread = np.vstack([np.eye(nodes), 2 * relaxation * swap @ own.T])
        system = spread @ step
        system[nodes:, nodes:] += (1 - relaxation) * np.eye(arcs) - relaxation * swap
        # Summed from the output's side, since edge states wander in directions that no node sees.
        seen = np.diag(np.arange(nodes + arcs) < nodes) / nodes
        with np.errstate(all="ignore"):
            for _ in range(_DOUBLINGS):
                seen = seen + system.T @ seen @ system
                system = system @ system
            kick = spread * shares
            sums = [np.trace(kick.T @ seen @ kick), relaxation**2 * np.trace(seen[nodes:, nodes:])]
        return np.array(sums)


def describe(job: Job, graph: "Graph", pooled: PooledCosts, penalty_scale: float) -> dict[str, Any]:
    if graph.number_of_edges() > _MOST_LINKS or len(pooled.parameters) > _MOST_PARAMETERS:
        return {
            "note": f"predicted for up to {_MOST_LINKS} links and {_MOST_PARAMETERS} parameters"
        }
    settings = learner_settings(job)
    assert isinstance(settings, LmsSettings)
    (step_size, *others), normalised = settings.in_effect()
    if others:
        return {"note": 'predicted for one step size, and not for learner.step_size = "auto"'}
    costs = pooled.costs("full" if normalised else "scalar")
    zero = np.zeros(costs[0].matrix.shape[1])
    hessian = sum(each.hessian(zero) for each in costs)
    fit = np.linalg.lstsq(hessian, -sum(each.evaluate(zero).gradient for each in costs))[0]
    noise = 2 * sum(each.evaluate(fit).value for each in costs) / pooled.rows
    powers, directions = np.linalg.eigh(hessian / pooled.rows)
    penalty = penalty_scale * powers.mean() if job.run.penalty is None else 2 * job.run.penalty
    network = _Network(graph, penalty, job.run.relaxation)

    def deviations(size: float) -> Array | None:
        """The mean square along each eigenvector, or None if it grows without end."""
        gain = size / len(powers) if normalised else size
        # Normalising shortens a typical step.
        step = 1 / (1 / gain + len(powers) + 1) if normalised else gain
        levels, which = np.unique(powers.round(12) if normalised else powers, return_inverse=True)
        variances = np.array([network.variances(gain, 1 - step * each) for each in levels])
        by_data, by_links = variances[which].T
        with np.errstate(all="ignore"):
            drive = by_data * step**2 * powers
            room = 1 - drive * powers
            base = (drive * noise + by_links * job.faults.noise) / room
            slope = drive / room
            if not ((room > 0).all() and powers @ slope < 1):
                return None
        return np.asarray(base + slope * (powers @ base) / (1 - powers @ slope))

    findings: dict[str, Any] = {"step_size": step_size, "normalised": normalised}
    if not normalised:
        low = 0.1 / powers.sum()
        high = 1e3 / powers.sum()
        while high > 1.02 * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if deviations(middle) is None else (middle, high)
        findings["stable_step_sizes"] = [0.0, float(low)]
    squares = deviations(step_size)
    if squares is None:
        return findings | {"note": "this step size diverges"}
    excess = float(powers @ squares)
    figures = {
        "msd": float((((costs[0].matrix @ directions) ** 2) @ squares).sum()),
        "emse": excess,
        "mse": excess + noise,
    }
    in_db = {f"{key}_db": 10 * math.log10(each or 1e-300) for key, each in figures.items()}
    return findings | figures | in_db
