"""What a node tells of itself."""

from node_service.consensus.agenda import Agenda
from protocol.control import Progress, Status


def status_of(agenda: Agenda) -> Status:
    if agenda.verdict is None:
        return "running" if agenda.agreement else "waiting"
    outcome = agenda.verdict.outcome
    return "partial" if outcome == "converged" and agenda.members < agenda.expected else outcome


def progress_of(agenda: Agenda) -> Progress:
    """All but the counters."""
    learner, verdict = agenda.learner, agenda.verdict
    status, members, reason = status_of(agenda), agenda.members, ""
    warnings = agenda.warnings()
    if verdict:
        reason, warnings = verdict.reason, warnings + verdict.warnings
    if status == "partial":
        reason = f"the model pools {members} of the {agenda.expected} nodes"
    shown = agenda.presentation()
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
        members=members,
        root=agenda.tree.root,
        steps=agenda.steps,
        rows=learner.rows,
        skipped=learner.skipped,
        mse=agenda.intake.learner.recent_error if agenda.intake else None,
    )
