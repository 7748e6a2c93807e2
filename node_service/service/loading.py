"""A site's data, made ready for the core: a whole file read in, or a feed opened."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from msgspec.structs import replace

from node_service.data.counts import RowCounts
from node_service.data.design.design import Design
from node_service.data.design.stated import spelt_out
from node_service.data.feeds.address import Address
from node_service.data.feeds.channel import Channel
from node_service.data.feeds.feed import Feed
from node_service.data.feeds.opening import Access
from node_service.data.feeds.saved import SavedFeed
from node_service.data.feeds.schema import Schema
from node_service.data.feeds.sources.file import is_table, open_replayed
from node_service.data.feeds.upgrade import followed_to
from node_service.data.tables.recoding import unused_key_notices
from node_service.data.ticks import Position
from node_service.learners.abstaining import AbstainingMinimiser, AbstainingProgram
from node_service.learners.jobs import (
    columns_read,
    design_of,
    is_program,
    label_of,
    learner_settings,
)
from node_service.learners.registry import spec_of_job
from node_service.learners.spec import Sends
from node_service.privacy.disclosure import Disclosure
from node_service.privacy.ledger import Ledger
from node_service.privacy.policy import RefusalError
from node_service.service.batch_file import BatchFile
from node_service.service.checkpoint.format import Checkpoint
from node_service.service.features import choose_features
from node_service.service.intake import Intake
from node_service.service.site import Site, check_source, roles_of, schema_of
from node_service.solve.deferred import Deferred, is_deferred
from node_service.solve.learner import Learner, Minimiser, Setup, WarmStart
from node_service.solve.row_buffer import RowBuffer
from node_service.solve.stream import Stream
from protocol.errors import InputError, quoted
from protocol.job import Job, Output
from protocol.notices import NODE, Notice


class Loaded(NamedTuple):
    learner: Learner
    warm_start: WarmStart | None
    # For a stream: where its rows come from, and where they wait.
    feed: Feed | None = None
    row_buffer: RowBuffer | None = None


def load(
    job: Job,
    site: Site,
    access: Access | None = None,
    saved: Checkpoint | None = None,
    still_open: Mapping[str, Channel] = {},
    ledger: Ledger | None = None,
) -> Loaded:
    """If the site refuses the job, the learner has a `refusal` and none of its data."""
    try:
        return _load(job, site, access or Access(), saved, still_open, ledger or Ledger())
    except RefusalError as error:
        refusal = f"node {quoted(site.name)} refuses the job: {error}"
        kind = AbstainingProgram if is_program(job) else AbstainingMinimiser
        return Loaded(kind(Setup(job, Design(()), site.name, refusal=refusal)), None)


def _load(
    job: Job,
    site: Site,
    access: Access,
    saved: Checkpoint | None,
    still_open: Mapping[str, Channel],
    ledger: Ledger,
) -> Loaded:
    job = site.view_of(replace(job, data=spelt_out(job.data)))
    policy = site.policy
    spec = spec_of_job(job)
    if policy:
        policy.check_learner(job, spec.sends in (Sends.MEANS, Sends.SUMS))
        policy.check_columns(columns_read(job))
    check_source(job, site)
    job, of_features = choose_features(job, [site], sort=True)
    if policy:
        policy.check_columns(columns_read(job), are_the_jobs=False)
    design = design_of(job)
    side_file = _side_file(job, site)
    setup = Setup(
        job, design, site.name, policy, side_file, accepts_slow_rows=site.accepts_slow_rows
    )
    if not (policy and policy.columns):  # these name columns that the job does not use
        setup.notices.set(*site.feature_notices, *of_features)
    setup.notices.set(*unused_key_notices(job.data, columns_read(job)))
    if job.data.where and spec.input.keeps_gaps and not (roles_of(job).time or label_of(job)):
        text = (
            "rows are matched between the nodes by their order, and one that data.where leaves out "
            "takes no place in that: to keep its place, make its values missing instead"
        )
        setup.notices.set(Notice("filtered ticks", text))
    if not spec.input.is_feed:
        learner = _read(setup, site, ledger)
        return Loaded(learner, saved.warm_start_for(learner) if saved else None)
    learner = spec.build(learner_settings(job), setup)
    assert isinstance(learner, Stream)
    schema = schema_of(job, has_several_feeds=bool(site.more_feeds))
    # A feed skips what it cannot read. A file that lacks a column would be skipped whole.
    if is_table(site.source, job.data):
        open_replayed(site.source, schema)
    if saved:
        saved.restore(learner)
    earlier = _feed_in(saved, site, schema)
    feed = Feed(site.sources, schema, setup.counts, setup.mentions, access, earlier, still_open)
    if learner.finds_stuck_sensors:
        feed.leave_stuck_sensors()
    if site.history:
        _begin_with_history(feed, site.history, setup, earlier)
    row_buffer = RowBuffer(learner, replay=feed.replay, rate=feed.rate)
    setup.notices.watch(feed.notices)
    if saved and feed.replay:
        feed.resume_at(saved.reached)
        row_buffer.position = saved.reached
    return Loaded(learner, saved.warm_start_for(learner) if saved else None, feed, row_buffer)


def _begin_with_history(feed: Feed, path: Path, setup: Setup, saved: SavedFeed | None) -> None:
    if saved and saved.has_read_history:
        return
    if saved and saved.history is None and setup.counts.rows:
        text = f"{NODE} does not read its file of history, since it has already learnt later rows"
        setup.notices.set(Notice("history", text))
        return
    if not path.exists():
        raise InputError(f"no such file: {path}")
    address = Address("file", path)
    # Its rows get no lines, and so pass nothing on.
    schema = schema_of(replace(setup.job, output=Output()))
    if is_table(address, schema.data):
        open_replayed(address, schema)
    history = Feed([address], schema, RowCounts(), setup.mentions, Access())
    feed.begin_with(history, (saved and saved.history) or Position())


def _side_file(job: Job, site: Site) -> Any:
    """What the site's side file holds, if the learner reads one itself."""
    key, _ = learner_settings(job).side_file(site.name) or (None, None)
    if site.side_file is None:
        if key:
            raise InputError(f"this job has a {key} file for {quoted(site.name)}: give --{key}")
        return None
    if key is None:
        raise InputError(f"{site.side_file}: the job names no such file for {quoted(site.name)}")
    read = spec_of_job(job).side_file
    return read(site.side_file, job.data) if read else None


def _read(setup: Setup, site: Site, ledger: Ledger) -> Learner:
    job = setup.job
    spec = spec_of_job(job)
    build = partial(spec.build, learner_settings(job))
    is_waiting = is_deferred(setup.design)
    if site.policy and not job.privacy.masked:
        site.policy.check_calls(setup.design.pooled_calls())
    first = None if is_waiting else build(setup)
    file = BatchFile(job, site, setup.design, keeps_blocks=is_waiting)
    disclosures: list[Disclosure] = []

    def read(learner: Learner) -> None:
        intake = Intake(file, learner)
        intake.run()
        try:
            _check_disclosure(intake.disclosure, learner, file)
        except RefusalError as error:
            if disclosures:  # the job is under way, so its failure must say this
                raise InputError(f"the site refuses the job: {error}") from None
            raise
        disclosures[:] = [intake.disclosure]

    learner = first or Deferred(setup, build, read)
    if first:
        read(first)
    if not job.privacy.masked:
        return learner
    from node_service.solve.programs.masked_fit import MaskedFit

    assert isinstance(learner, Minimiser)
    return MaskedFit(learner, lambda: disclosures[0], ledger)


def _check_disclosure(disclosure: Disclosure, learner: Learner, file: BatchFile) -> None:
    job = learner.setup.job
    spec = spec_of_job(job)
    disclosure.check_policy(len(learner.parameters))
    if job.privacy.masked:
        disclosure.check_maskable(file.levels)
    elif not file.site.policy and spec.sends is not Sends.ROWS:
        has_products = spec.sends is not Sends.MEANS
        learner.notices.set(*disclosure.exposure(has_products, spec.is_maskable))


def _feed_in(saved: Checkpoint | None, site: Site, schema: Schema) -> SavedFeed | None:
    if saved and not saved.feed and saved.reached.records and site.source.scheme == "follow":
        return followed_to(saved.reached, site.source, schema)
    return saved.feed if saved else None
