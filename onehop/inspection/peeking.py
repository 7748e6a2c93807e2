"""Listens to feeds for a while, and drafts the job's lines for what they send."""

import math
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

from node_service.data.feeds.address import Address
from node_service.data.feeds.opening import Access, by_source, open_source
from node_service.data.feeds.payloads.assembly import Assembler
from node_service.data.feeds.saved import SavedSource
from node_service.data.feeds.schema import Schema
from node_service.data.feeds.sources.base import Lines, Source
from node_service.data.feeds.survey import Field, Survey
from node_service.data.tables.table import signature_of
from protocol.errors import InputError, listed, quoted, suggestion
from protocol.job import Data

_ENOUGH_LINES = 200
# Once a line has come, the listening ends after this many seconds with no other.
_QUIET_SECONDS = 3.0


def listen(
    addresses: Sequence[Address], survey: Survey, access: Access, seconds: float, until_quiet: bool
) -> None:
    news = threading.Event()
    end = latest_end = time.monotonic() + seconds
    with ExitStack() as stack:
        groups = by_source(addresses).values()
        sources = [stack.enter_context(closing(_open(group, access))) for group in groups]
        for source in sources:
            source.start(news.set)
        while time.monotonic() < end and not all(each.has_ended for each in sources):
            if until_quiet and survey.lines >= _ENOUGH_LINES:
                break
            news.clear()
            ready = [each for each in sources if each.inbox.next_at < math.inf]
            for source in ready:
                lines = source.take(time.time())
                assert isinstance(lines, Lines)
                survey.read(lines)
            if not ready:
                news.wait(end - time.monotonic())
            elif until_quiet and survey.lines:
                end = min(latest_end, time.monotonic() + _QUIET_SECONDS)
        if not survey.lines:
            raise InputError(_why_nothing(sources, seconds))


def _open(group: list[Address], access: Access) -> Source:
    address = group[0]
    if address.scheme == "file" and not address.path.exists():
        raise InputError(f"no such file: {address}")
    if address.scheme == "file" and signature_of(address.path):
        raise InputError(f"{address} is a table: onehop check shows its columns")
    # Under a node's client id, this would end that node's session.
    group = [replace(each, client_id=None) for each in group]
    return open_source(group, SavedSource(), access, Assembler(Schema(Data(), ())))


def _why_nothing(sources: Sequence[Source], seconds: float) -> str:
    for source in sources:
        for warning in source.faults():
            return warning
    names = listed([str(source.address) for source in sources])
    if all(source.has_ended for source in sources):
        return f"{names} is empty"
    advice = sources[0].advice or "give it more --seconds"
    return f"nothing came from {names} in {seconds:g} s: {advice}"


def draft(survey: Survey, target: str | None) -> dict[str, object]:
    """The keys of `[data]`. The features are the other numbers that were seen to vary."""
    fields = survey.fields()
    usable = [name for name, each in fields.items() if each[0].holds in ("numbers", "on or off")]
    if target is not None and target not in usable:
        raise InputError(
            f"--target: no numeric field {quoted(target)}: {suggestion(target, usable)}"
        )
    varying = [name for name in usable if _may_vary(fields[name])] or usable
    if not varying:
        return {}
    numbers = [name for name in varying if fields[name][0].holds == "numbers"]
    target = target or (numbers or varying)[-1]
    features = [name for name in varying if name != target]
    data: dict[str, object] = {"target": target, "features": features}
    if survey.made_up:
        data["columns"] = list(survey.made_up)
    return data


def _may_vary(fields: list[Field]) -> bool:
    return any(field.varies or field.count < 3 for field in fields)
