"""A stream's checkpoint, for a job that reads fewer of its feed's columns, or others beside."""

from collections.abc import Set

from msgspec.structs import replace

from node_service.data.design.stated import spelt_out
from node_service.data.feeds.expansion import expanded_columns
from node_service.learners.jobs import columns_read, design_of, learner_settings
from node_service.learners.registry import spec_of_job
from node_service.learners.spec import Learnt, Narrowing
from node_service.linalg import column_places
from node_service.service.checkpoint.format import Checkpoint
from protocol.job import Job

# Dropping a feature may change these, and nothing else that gives a row its meaning.
_OF_FEATURES = {
    *(f"data.{key}" for key in ("features", "formula", "categorical", "levels", "reference")),
    "data.ordered",
    "learner.lags",
}


def _spelt_out(job: Job) -> Job:
    data = spelt_out(job.data)
    if data.features is None:
        data = replace(data, features=learner_settings(job).default_features())
    return replace(job, data=data)


def with_fields_of(saved: Checkpoint, job: Job) -> Checkpoint:
    """The latest joined values are kept by the numbers of their fields, which may have changed."""
    if saved.feed is None or None in (saved.assignment.job.data.features, job.data.features):
        return saved
    old, new = (columns_read(_spelt_out(each)) for each in (saved.assignment.job, job))
    numbers = {at: new.index(name) for at, name in enumerate(old) if name in new}
    senders = [
        replace(
            each,
            latest={numbers[at]: reading for at, reading in each.latest.items() if at in numbers},
            together=[numbers[at] for at in each.together if at in numbers],
            labels=tuple((numbers[at], label) for at, label in each.labels if at in numbers),
        )
        for each in saved.feed.senders
    ]
    return replace(saved, feed=replace(saved.feed, senders=senders))


def without_dropped_features(saved: Checkpoint, job: Job, changed: Set[str]) -> Checkpoint | None:
    """None unless the `changed` keys leave a model whose columns are all among the old one's."""
    narrow = spec_of_job(job).narrow
    if narrow is None or saved.learner is None or not changed <= _OF_FEATURES:
        return None
    old, new = _spelt_out(saved.assignment.job), _spelt_out(job)
    if old.data.features is None or new.data.features is None:
        return None
    before, after = design_of(old), design_of(new)
    places = column_places(expanded_columns(after), expanded_columns(before))
    is_alike = old.data.intercept == new.data.intercept and before.target_name == after.target_name
    if (places < 0).any() or not is_alike or len(before.model.offsets) != len(after.model.offsets):
        return None
    narrowing = Narrowing(
        learner_settings(old), before, learner_settings(new), after, new.data.intercept
    )
    work = narrow(Learnt(saved.learner, saved.parameters, saved.model), narrowing)
    if work is None:
        return None
    saved = with_fields_of(saved, job)
    feed = saved.feed and replace(
        saved.feed, waiting=[row and [row[at] for at in places] for row in saved.feed.waiting]
    )
    state, parameters, model = work
    return replace(
        saved, learner=state, parameters=parameters, model=model, edge_states={}, feed=feed
    )
