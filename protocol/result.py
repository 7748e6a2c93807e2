"""The result of a job, and how it follows from what the nodes report."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal

import msgspec

from protocol.alarms import ActiveAlarm
from protocol.control import Curve, FeedState, Progress, Status
from protocol.errors import quoted
from protocol.job import Data, Job
from protocol.notices import Notice, combined

FORMAT = 1
# How the cause of a skipped row begins, when that is a gap in one column.
NO_VALUE = "no value of "
# The same, when the row has its values, and a term such as log(x) is not defined for them.
UNDEFINED = "an undefined "
UNREADABLE = "a value that cannot be read"
# For a stream with lags or a horizon.
NO_PAST = "no earlier row for a lag or a horizon"
OUT_OF_ORDER = "a time that is missing, unreadable, or not a step after its device's last"
_COSTLY_SHARE = 0.25


class NodeResult(msgspec.Struct, frozen=True, kw_only=True):
    status: Status | Literal["absent", "lost"]
    estimate: list[float] | None = None
    steps: int = 0
    rounds: int = 0
    rows: int = 0
    skipped: int = 0
    pid: int | None = None
    bytes_sent: int = 0
    dropped: dict[str, int] = {}
    mse: float | None = None
    overflow: int = 0
    links: dict[str, str] = {}
    details: dict[str, Any] = {}
    curve: Curve | None = None
    restarts: int = 0
    # The skipped rows, by cause.
    skipped_by: dict[str, int] = {}
    # Rows that held a wild reading, which are not among `rows` or `skipped`.
    set_aside: int = 0
    # For a live feed: how its sensors fare, and the seconds since its last row or its opening.
    # Neither is known of a lost node.
    feed_state: FeedState | None = None
    row_age: float | None = None
    # Rows that `data.where` left out, which are not among `rows` or `skipped`.
    filtered: int = 0
    mse_alone: float | None = None
    mse_persistence: float | None = None
    # Rows with no target that it has predicted.
    predicted: int = 0
    # Rows that a quarantine has kept out or taken back, which are in no other count.
    quarantined: int = 0
    # A lost node's are those of its last report, since nobody has seen them cleared.
    alarms: tuple[ActiveAlarm, ...] = ()
    # For a lost node: the seconds since its last report.
    report_age: float | None = None


class Result(msgspec.Struct, frozen=True, kw_only=True):
    format: int = FORMAT
    status: Status
    # Why the status is not `converged`.
    reason: str = ""
    # The texts of the `notices`.
    warnings: list[str] = []
    learner: str = "least-squares"
    # The rest of the job's `[learner]` section.
    settings: dict[str, Any] = {}
    parameters: list[str]
    estimate: list[float] | None
    details: dict[str, Any] = {}
    seconds: float = 0.0
    # The job's `[data]` section, so that new files are read as the old ones were.
    data: Data = msgspec.field(default_factory=Data)
    nodes: dict[str, NodeResult] = {}
    notices: list[Notice] = []


_IN_BOTH = set(NodeResult.__struct_fields__) & set(Progress.__struct_fields__)
_AS_REPORTED = _IN_BOTH - {"status", "estimate", "details"}


def node_result(
    progress: Progress | None,
    pid: int | None,
    lost: bool = False,
    restarts: int = 0,
    report_age: float | None = None,
) -> NodeResult:
    if progress is None:
        return NodeResult(status="lost" if lost else "absent", restarts=restarts)
    reported = {name: getattr(progress, name) for name in _AS_REPORTED}
    if lost:
        reported |= {"feed_state": None, "row_age": None}
    return NodeResult(
        status="lost" if lost else progress.status,
        estimate=None if progress.estimate is None else progress.estimate.tolist(),
        details=progress.own,
        pid=pid,
        restarts=restarts,
        report_age=report_age,
        **reported,
    )


def gap_notices(
    nodes: Collection[NodeResult], said: Collection[Notice], target: str | None
) -> list[Notice]:
    """Names each cause, such as a column's gaps, that costs many of all the nodes' rows.

    An undefined term is named however few it costs, since those rows are not missing at random.
    The cause is the notice's key. One that a node has `said` something of is left to that node.
    A row that lacks only the `target`, and is predicted, has been of use.
    """
    total = sum(node.rows + node.skipped for node in nodes)
    costs: Counter[str] = Counter()
    for node in nodes:
        costs += Counter(node.skipped_by) - Counter(
            {NO_VALUE + quoted(str(target)): node.predicted}
        )
    advice = ": if it is a feature, leaving it out of the model may keep them"
    return [
        Notice(
            cause,
            f"{count:,} of {total:,} rows are skipped for having {cause}"
            + (advice if cause.startswith(NO_VALUE) else ""),
        )
        for cause, count in costs.items()
        if cause.startswith((NO_VALUE, UNREADABLE, UNDEFINED, NO_PAST, OUT_OF_ORDER))
        and count >= (1 if cause.startswith(UNDEFINED) else _COSTLY_SHARE * total)
        and cause not in {notice.key for notice in said}
    ]


def result_from(job: Job, speaker: Progress, nodes: Mapping[str, NodeResult]) -> Result:
    """The result as the node that made `speaker` sees it."""
    of_gaps = gap_notices(nodes.values(), speaker.notices, job.data.target)
    notices = combined([*speaker.notices, *of_gaps])
    return Result(
        status=speaker.status,
        reason=speaker.reason,
        warnings=[notice.text for notice in notices],
        notices=notices,
        learner=job.kind,
        settings={key: value for key, value in job.learner.items() if key != "kind"},
        details=speaker.details,
        parameters=list(speaker.parameters),
        estimate=None if speaker.estimate is None else speaker.estimate.tolist(),
        seconds=speaker.seconds,
        data=job.for_nodes().data,
        nodes=dict(nodes),
    )


def waiting_result(nodes: Mapping[str, NodeResult]) -> Result:
    """The result of a node that has not been told its job."""
    return Result(status="waiting", learner="", parameters=[], estimate=None, nodes=dict(nodes))


def network_result(
    job: Job, present: Sequence[Progress], nodes: Mapping[str, NodeResult]
) -> Result:
    """The result of the whole network. `present` is the progress of the nodes not lost."""
    parts = Counter((each.epoch, each.root) for each in present)
    # Where the network has split, its largest part speaks for it.
    speaker = max(present, key=lambda each: parts[each.epoch, each.root], default=Progress())
    statuses = {each.status for each in present}
    # A part that counts a member who has since gone is about to start again.
    settled = all(parts[each.epoch, each.root] == each.members for each in present)

    status: Status
    if statuses <= {"waiting"}:
        status = "waiting"
    elif statuses & {"waiting", "running"} or not (settled or "failed" in statuses):
        status = "running"
    elif speaker.status == "converged" and speaker.members < len(nodes):
        status = "partial"
    else:
        status = speaker.status
    reason = "" if status in ("waiting", "running") else speaker.reason
    notices = tuple(
        notice
        for each in present
        for notice in each.notices or (Notice(text, text) for text in each.warnings)
    )
    speaker = msgspec.structs.replace(speaker, status=status, reason=reason, notices=notices)
    return result_from(job, speaker, nodes)
