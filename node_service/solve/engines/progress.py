"""What a node tells of itself."""

from node_service.solve.engines.base import Engine
from node_service.solve.history import curve_of
from protocol.control import Progress, Status


def _counts(engine: Engine) -> tuple[int, int]:
    """The nodes that the model pools, and those that the job has."""
    listed = engine.context.assignment.nodes
    if engine.members is None:
        return 0, listed
    # Others may have heard of a newcomer first.
    return len(engine.members.ids), max(listed, engine.members.expected)


def status_of(engine: Engine) -> Status:
    if engine.verdict is None:
        return "running" if engine.members else "waiting"
    members, expected = _counts(engine)
    outcome = engine.verdict.outcome
    return "partial" if outcome == "converged" and members < expected else outcome


def progress_of(engine: Engine, epoch: int) -> Progress:
    """All but the counters."""
    learner = engine.learner
    verdict = engine.verdict
    status = status_of(engine)
    members, expected = _counts(engine)
    root = engine.overlay.tree.root
    # A verdict outlives the tree on which it was reached.
    if verdict and engine.overlay.decisions.latest.members:
        epoch = engine.overlay.decisions.latest.number
        root = ""
    reason = ""
    warnings = learner.data_warnings + engine.warnings()
    if expected > 1:
        warnings += learner.exposure_warnings
    if engine.row_buffer:
        warnings += engine.row_buffer.warnings()
    if verdict:
        reason = verdict.reason
        warnings = warnings + verdict.warnings
    if status == "partial":
        reason = f"the model pools {members} of the {expected} nodes"
    errors = engine.row_buffer.learner.errors if engine.row_buffer else None
    shown = engine.model_output()
    if shown and verdict:
        warnings += shown.warnings
    return Progress(
        status=status,
        reason=reason,
        warnings=warnings,
        parameters=shown.parameters if shown else learner.parameters,
        estimate=shown.estimate if shown else None,
        details=(shown.details if shown else {}) | (verdict.details if verdict else {}),
        own=shown.own if shown else {},
        curve=(errors and curve_of(errors, "row", "mean squared prediction error"))
        or engine.curve(),
        members=members,
        epoch=epoch,
        root=root,
        steps=engine.steps,
        rows=learner.rows,
        skipped=learner.skipped,
        set_aside=getattr(learner, "set_aside", 0),
        skipped_by=learner.skipped_by_cause(),
        mse=engine.row_buffer.learner.recent_error if engine.row_buffer else None,
    )
