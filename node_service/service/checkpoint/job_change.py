"""What a checkpoint is still good for, once the job's `[learner]` or `[data]` has changed."""

from typing import NamedTuple

from msgspec.structs import asdict, replace

from node_service.data.feeds.saved import SavedFeed, SavedSource
from node_service.learners.jobs import is_stream, learner_settings
from node_service.learners.registry import spec_of_job
from node_service.service.checkpoint.format import Checkpoint
from node_service.service.checkpoint.narrowing import with_fields_of, without_dropped_features
from protocol.errors import listed
from protocol.job import Job, SiteMapping

# These change neither the meaning of a row nor the rows that a file has given so far.
_ADJUSTABLE_DATA = {"data.silent_after", "data.range", "output.columns"}
# These change only how later lines are read, which matters if the earlier ones are read again.
_ADJUSTABLE_IF_LIVE = {"data.max_age", "data.format", "data.missing", "data.not_missing"}


class Carried(NamedTuple):
    checkpoint: Checkpoint
    # The keys that differ, for a message.
    changed: str = ""
    is_afresh: bool = False


def carry_over(saved: Checkpoint, job: Job, is_live: bool, mapping: SiteMapping | None) -> Carried:
    changed = _changed_keys(saved.assignment.job, job)
    if _meaning_of(saved.mapping) != _meaning_of(mapping):
        changed.append("its mapping")
    if not changed:
        return Carried(saved)
    adjustable = set()
    if (spec := spec_of_job(job)).input.is_feed:
        adjustable = {f"learner.{key}" for key in spec.adjustable} | _ADJUSTABLE_DATA
        adjustable |= _ADJUSTABLE_IF_LIVE if is_live else set()
    if adjustable.issuperset(changed):
        return Carried(with_fields_of(saved, job), listed(changed))
    if is_live and (narrowed := without_dropped_features(saved, job, set(changed) - adjustable)):
        return Carried(narrowed, listed(changed))
    feed = SavedFeed(_lasting_parts(saved.feed)) if saved.feed else None
    blank = Checkpoint(name=saved.name, assignment=saved.assignment, port=saved.port, feed=feed)
    return Carried(blank, listed(changed), is_afresh=True)


def _meaning_of(mapping: SiteMapping | None) -> SiteMapping:
    mapping = mapping or SiteMapping()
    return replace(mapping, units={key: "".join(x.split()) for key, x in mapping.units.items()})


def _changed_keys(old: Job, new: Job) -> list[str]:
    """A default that is written out is no change."""
    if old.learns_as(new):
        return []
    if old.kind != new.kind:
        return ["learner.kind"]
    if is_stream(old) != is_stream(new):
        return ["learner.live"]
    before = _values(old)
    return [key for key, value in _values(new).items() if before[key] != value]


def _values(job: Job) -> dict[str, object]:
    sections = {"learner": learner_settings(job), "data": replace(job.for_nodes().data, rate=None)}
    return {"output.columns": job.output.columns} | {
        f"{name}.{key}": value
        for name, section in sections.items()
        for key, value in asdict(section).items()
    }


def _lasting_parts(feed: SavedFeed) -> dict[str, SavedSource]:
    """Headers and MQTT sessions. A file is read from its start, and retained values are news."""
    return {
        name: SavedSource(
            source.headers, session=source.session and replace(source.session, topics=[])
        )
        for name, source in feed.sources.items()
        if source.place is None
    }
