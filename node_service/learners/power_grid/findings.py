"""What the result says of the meters: which are bad, and which cannot be checked."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from node_service.learners.power_grid.bad_data import Screened, are_critical, passes_chi_square
from node_service.learners.power_grid.model import Meters
from node_service.network.communicator import Communicator, Steps
from protocol.errors import listed
from protocol.notices import Notice, fault

_MOST_NAMED = 10
# More bad meters than both of these are unlikely to be separate faults.
_FEW = 5
_FEW_AS_A_SHARE = 0.03


class MeterRow(NamedTuple):
    """A meter as its area's file has it."""

    kind: str
    bus: int
    # None, unless it is a flow.
    branch: int | None
    value: float
    sigma: float


class Findings(NamedTuple):
    """Of all the areas' meters."""

    bad: list[dict[str, Any]]
    critical: list[dict[str, Any]]
    # Those that are critical only without the bad ones. Their residuals were as large.
    also_suspect: list[dict[str, Any]]


def gather(
    rows: Sequence[MeterRow], meters: Meters, screened: Screened, comm: Communicator
) -> Steps[Findings]:
    def described(at: int) -> dict[str, Any]:
        row = rows[at]
        return {"kind": row.kind, "bus": row.bus, "branch": row.branch, "node": comm.name}

    misfits = meters.linearised(screened.without_bad.voltages)[0]
    bad = [
        described(at)
        | {
            "residual": screened.residuals[at],
            "value": rows[at].value,
            "expected": rows[at].value - misfits[at] * rows[at].sigma,
        }
        for at in np.flatnonzero(screened.is_bad).tolist()
    ]
    critical = np.flatnonzero(~screened.is_bad)[are_critical(screened.without_bad)]
    also_suspect = critical[~are_critical(screened.with_all)[critical]]
    own = Findings(bad, list(map(described, critical)), list(map(described, also_suspect)))
    everyone = Findings([], [], [])
    for area in (yield from comm.gather(own)):
        for whole, part in zip(everyone, area, strict=True):
            whole.extend(part)
    everyone.bad.sort(key=lambda meter: -meter["residual"])
    everyone.critical.sort(key=lambda meter: meter["bus"])
    return everyone


def notices_of(findings: Findings, screened: Screened, are_bad_used: bool) -> Iterator[Notice]:
    if findings.bad:
        outcome = "are still in the estimate" if are_bad_used else "were left out of the estimate"
        yield fault(
            "bad meters",
            f"meters that disagree with the rest, and may be wrong, {outcome}: "
            f"{_named(findings.bad)}",
        )
    if findings.also_suspect:
        yield fault(
            "suspect meters",
            "too few meters are near a bad one to be sure of it, and the fault may instead be in "
            f"{_named(findings.also_suspect)}",
        )
    fit = screened.without_bad
    if not passes_chi_square(fit):
        yield fault(
            "misfit",
            f"the meters' misfit is {fit.cost:.4g}, where their sigmas lead one to expect "
            f"{fit.freedom}: a meter, its unit or the case may be wrong",
        )
    elif len(findings.bad) > max(_FEW, _FEW_AS_A_SHARE * screened.with_all.meters):
        yield fault(
            "many bad meters",
            f"so many bad meters ({len(findings.bad)}) suggest that the sigmas are too small, or "
            "that the case is wrong",
        )
    if findings.critical:
        yield Notice(
            "critical meters",
            "critical meters cannot be checked, and an error in one would go unseen: "
            f"{_named(findings.critical)}",
        )


def _named(meters: list[dict[str, Any]]) -> str:
    names = [
        f"{each['kind']} at bus {each['bus']}"
        + ("" if each["branch"] is None else f" on branch {each['branch']}")
        for each in meters
    ]
    return listed(names, _MOST_NAMED)
