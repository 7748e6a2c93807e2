"""What `doctor` says about one thing that it checked."""

from typing import Literal, TypeAlias

import msgspec

from onehop.deployment.probes import Fault

Check: TypeAlias = Literal[
    "invitation", "keys", "coordinator", "name", "clock", "port", "address", "data", "link", "job"
]


class Finding(msgspec.Struct, frozen=True):
    check: Check
    outcome: Literal["ok", "failed", "skipped"]
    detail: str
    # What to do about a failure.
    advice: str = ""


def ok(check: Check, detail: str) -> Finding:
    return Finding(check, "ok", detail)


def skipped(check: Check, why: str) -> Finding:
    return Finding(check, "skipped", why)


def failed(check: Check, detail: object, advice: str) -> Finding:
    return Finding(check, "failed", str(detail), advice)


def failed_by(check: Check, fault: Fault, subject: str = "") -> Finding:
    return failed(check, f"{subject}: {fault.detail}" if subject else fault.detail, fault.advice)
