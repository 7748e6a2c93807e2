"""The figures that the charts follow, as they stand in one result."""

from collections.abc import Iterable

import numpy as np

from coordinator.dashboard.series import Sample
from protocol.result import NodeResult, Result

MOST_PARAMETERS = 60
NODE_ERRORS = ("mse", "mse_alone")
_START_UP_ROWS = 100
_SPREAD = (0, 50, 100)


def parameter_series(parameter: str) -> str:
    return f"parameter/{parameter}"


def node_series(field: str, node: str) -> str:
    return f"{field}/{node}"


def disagreement(result: Result) -> float | None:
    """The widest gap between two nodes in any parameter, over the largest parameter."""
    estimates = _estimates(filter(is_present, result.nodes.values()), len(result.parameters))
    if not estimates.size:
        return None
    return float(np.ptp(estimates, axis=0).max() / (np.abs(estimates).max() or 1))


def _estimates(nodes: Iterable[NodeResult], width: int) -> np.ndarray:
    estimates = (node.estimate for node in nodes if node.estimate)
    # A peer may send an array of any shape.
    return np.array([each for each in estimates if np.shape(each) == (width,)])


def is_present(node: NodeResult) -> bool:
    return node.status not in ("lost", "absent")


def _is_starting(node: NodeResult) -> bool:
    return node.rows + node.quarantined < _START_UP_ROWS


@np.errstate(all="ignore")  # what is not finite is left out of its series
def samples_of(result: Result) -> dict[str, Sample]:
    """By the name of its series. One of the network has the least, median and greatest node."""
    present = {name: node for name, node in result.nodes.items() if is_present(node)}
    samples = {
        node_series(field, name): Sample(error, error, error, _is_starting(node))
        for name, node in present.items()
        for field in NODE_ERRORS
        if (error := getattr(node, field)) is not None
    }
    if (gap := disagreement(result)) is not None:
        samples["disagreement"] = Sample(gap, gap, gap)
    # Once most nodes are past their start, a latecomer's swing is not the network's.
    settled = [node for node in present.values() if not _is_starting(node)]
    is_start_up = 2 * len(settled) <= sum(node.rows > 0 for node in present.values())
    nodes = list(present.values()) if is_start_up else settled
    if errors := [node.mse for node in nodes if node.mse is not None]:
        low, middle, high = np.percentile(errors, _SPREAD)
        samples["mse"] = Sample(low, middle, high, is_start_up)
    if (estimates := _estimates(nodes, len(result.parameters))).size:
        spreads = np.percentile(estimates[:, :MOST_PARAMETERS], _SPREAD, axis=0).T
        for name, (low, middle, high) in zip(result.parameters, spreads, strict=False):
            samples[parameter_series(name)] = Sample(low, middle, high, is_start_up)
    return samples
