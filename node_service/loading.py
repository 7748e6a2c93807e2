"""A site's data, made ready for the core: a whole file read in, or a feed opened."""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec.structs import replace

from node_service.batch_file import read_batch_file
from node_service.categories import FixedCoding, listed_levels
from node_service.checkpoint.format import Checkpoint
from node_service.config import (
    Site,
    check_source,
    columns_of,
    is_table,
    new_learner,
    roles_of,
)
from node_service.consensus import RowBuffer, WarmStart
from node_service.features import choose_features, takes_categories
from node_service.feeds.channel import Channel
from node_service.feeds.feed import Feed
from node_service.feeds.formats.table import Table
from node_service.feeds.opening import Access
from node_service.feeds.payloads.assembly import Schema
from node_service.feeds.saved import SavedFeed
from node_service.feeds.upgrade import followed_to
from node_service.learners import learner_settings
from node_service.learners.base import Learner, Minimiser
from node_service.learners.categorical import Categorical
from node_service.learners.stream import StreamLearner
from protocol.errors import quoted
from protocol.job import Job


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
) -> Loaded:
    check_source(job, site)
    job, warnings, has_empty_feature = choose_features(job, [site.source], sort=True)
    learner = _new_learner(job, site, has_empty_feature)
    learner.data_warnings = site.feature_warnings + warnings
    columns = columns_of(job)
    if not isinstance(learner, StreamLearner):
        read_batch_file(job, site, learner)
        return Loaded(learner, saved.warm_start_for(learner) if saved else None)
    # A feed skips what it cannot read. A file that lacks a column would be skipped whole.
    if is_table(site.source, job.data):
        table = Table(site.source.path, job.data, columns)
        for name in columns:
            table.position(name)
    if saved:
        saved.restore(learner)
    schema = Schema(job.data, columns, roles_of(job), learner.keeps_gaps, bool(site.more_feeds))
    feed = Feed(site.sources, schema, access or Access(), _feed_in(saved, site, schema), still_open)
    row_buffer = RowBuffer(learner, replay=feed.replay, rate=feed.rate)
    row_buffer.feed_warnings = lambda: tuple(
        f"node {quoted(site.name)}: {warning}" for warning in feed.warnings()
    )
    if saved and feed.replay:
        feed.resume_at(saved.position)
        row_buffer.position = saved.position
    return Loaded(learner, saved.warm_start_for(learner) if saved else None, feed, row_buffer)


def _feed_in(saved: Checkpoint | None, site: Site, schema: Schema) -> SavedFeed | None:
    if saved and not saved.feed and saved.position.records and site.source.scheme == "follow":
        return followed_to(saved.position, site.source, schema)
    return saved.feed if saved else None


def _new_learner(job: Job, site: Site, has_empty_feature: bool) -> Learner:
    learner = new_learner(job)
    learner.site = site.name
    data = job.data
    has_open_levels = any(name not in (data.levels or {}) for name in data.categories)
    if not (takes_categories(job) and (has_open_levels or has_empty_feature)):
        return learner
    assert isinstance(learner, Minimiser)
    # Columns whose levels are listed reach it as plain features.
    features = FixedCoding(data, listed_levels(data)).names
    return Categorical(learner, learner_settings(job), replace(data, features=features))
