"""One node's whole model, from a result in which it has its own blend, or some local terms."""

from typing import Any

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from node_service.data.design.stated import INTERCEPT
from node_service.learners.glm.local_terms.elimination import Split
from node_service.learners.glm.statistics.inference import errors_of, withheld
from node_service.learners.spec import stored_design
from onehop.results.prediction import reading_details
from protocol.errors import InputError, quoted, suggestion
from protocol.result import Result

_OF_ERRORS = ("standard_errors", "confidence_intervals", "p_values", "covariance")


def _with_intervals_of(result: Result, own: dict[str, Any]) -> Result:
    """A stream's node has its own, by its own errors."""

    def merged(details: dict[str, Any], of_node: dict[str, Any]) -> dict[str, Any]:
        return details | ({"interval": of_node["interval"]} if "interval" in of_node else {})

    details = merged(result.details, own)
    if "horizons" in own:
        horizons = details["horizons"].items()
        details["horizons"] = {key: merged(x, own["horizons"][key]) for key, x in horizons}
    return replace(result, details=details)


def result_at(result: Result, name: str | None) -> Result:
    """As if the node's own coefficients were shared."""
    if name is None:
        return result
    if name not in result.nodes:
        raise InputError(f"the result has no node {quoted(name)}: {suggestion(name, result.nodes)}")
    own = result.nodes[name].details
    with reading_details():
        result = _with_intervals_of(result, own)
        if blend := own.get("blend"):
            return replace(
                result,
                parameters=list(blend),
                estimate=list(map(float, blend.values())),
                data=replace(result.data, local=UNSET),
                nodes={name: replace(result.nodes[name], details={})},
            )
    if not (result.data.local and result.estimate):
        return result
    if not own.get("local"):
        raise InputError(f"node {quoted(name)} has no local coefficients: it has used no row")
    with reading_details():
        design = stored_design(result)
        assert design is not None
        lags = [each for each in result.parameters if each not in (*design.names, INTERCEPT)]
        split = Split.of(design, result.data.intercept, lags)
        known = dict(zip(result.parameters, result.estimate, strict=True)) | own["local"]
        estimate = [float(known.get(each, 0.0)) for each in split.names]
        details = {key: each for key, each in result.details.items() if key not in _OF_ERRORS}
        if unknown := [each for each in split.names if each not in known]:
            details["unknown"] = unknown
        if "covariance" in result.details and "local_covariance" in own:
            covariance = np.zeros((len(estimate), len(estimate)))
            covariance[np.ix_(split.shared, split.shared)] = result.details["covariance"]
            rows = np.array(own["local_covariance"], float)
            covariance[np.ix_(split.own, split.shared + split.own)] = rows
            covariance[:, split.own] = covariance[split.own].T
            errors = np.sqrt(covariance.diagonal().clip(0))
            details |= errors_of(np.array(estimate), errors, details["inference"])
            details["covariance"] = covariance.tolist()
        elif "standard_errors" in result.details:
            details |= withheld("the node's local coefficients have none")
    return replace(
        result,
        parameters=list(split.names),
        estimate=estimate,
        details=details,
        data=replace(result.data, local=UNSET),
        nodes={name: replace(result.nodes[name], details={})},
    )
