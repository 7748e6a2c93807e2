"""A site's data, made ready for the core: a whole file read in, or a feed opened."""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec.structs import replace

from node_service.data.design.categories import FixedCoding, listed_levels
from node_service.data.feeds.channel import Channel
from node_service.data.feeds.feed import Feed
from node_service.data.feeds.opening import Access
from node_service.data.feeds.payloads.assembly import Schema
from node_service.data.feeds.saved import SavedFeed
from node_service.data.feeds.upgrade import followed_to
from node_service.data.tables.table import Table
from node_service.learners import learner_settings, learner_type
from node_service.learners.abstaining import AbstainingMinimiser, AbstainingProgram
from node_service.learners.categorical import Categorical
from node_service.learners.statistics.supervised import Supervised
from node_service.privacy.ledger import Ledger
from node_service.privacy.policy import RefusalError
from node_service.service.batch_file import read_batch_file
from node_service.service.checkpoint.format import Checkpoint
from node_service.service.features import choose_features, takes_categories
from node_service.service.site import (
    Site,
    check_source,
    columns_of,
    columns_with_label,
    is_table,
    new_learner,
    roles_of,
)
from node_service.solve.admm.iteration import WarmStart
from node_service.solve.learner import Learner, Minimiser
from node_service.solve.programs.program import Program
from node_service.solve.row_buffer import RowBuffer
from node_service.solve.stream import StreamLearner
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
    ledger: Ledger | None = None,
) -> Loaded:
    """If the site refuses the job, the learner has a `refusal` and none of its data."""
    try:
        return _load(job, site, access or Access(), saved, still_open, ledger or Ledger())
    except RefusalError as error:
        is_program = job.privacy.masked or issubclass(learner_type(job.kind), Program)
        kind = AbstainingProgram if is_program else AbstainingMinimiser
        learner = kind(Learner.Settings(), job.data)
        learner.refusal = f"node {quoted(site.name)} refuses the job: {error}"
        return Loaded(learner, None)


def _load(
    job: Job,
    site: Site,
    access: Access,
    saved: Checkpoint | None,
    still_open: Mapping[str, Channel],
    ledger: Ledger,
) -> Loaded:
    policy = site.policy
    if policy:
        policy.check_learner(job)
        policy.check_columns(columns_with_label(job))
    check_source(job, site)
    job, warnings, has_empty_feature = choose_features(job, [site.source], sort=True)
    learner = _new_learner(job, site, has_empty_feature)
    if policy:
        policy.check_columns(columns_with_label(job), are_the_jobs=False)
    # These name columns that the job does not use.
    learner.data_warnings = () if policy and policy.columns else site.feature_warnings + warnings
    if not isinstance(learner, StreamLearner):
        learner = _read(job, site, learner, ledger)
        return Loaded(learner, saved.warm_start_for(learner) if saved else None)
    if policy:
        learner.obey(policy)
    columns = columns_of(job)
    # A feed skips what it cannot read. A file that lacks a column would be skipped whole.
    if is_table(site.source, job.data):
        table = Table(site.source.path, job.data, columns)
        for name in columns:
            table.position(name)
    if saved:
        saved.restore(learner)
    schema = Schema(job.data, columns, roles_of(job), learner.keeps_gaps, bool(site.more_feeds))
    feed = Feed(site.sources, schema, access, _feed_in(saved, site, schema), still_open)
    row_buffer = RowBuffer(learner, replay=feed.replay, rate=feed.rate)
    row_buffer.feed_warnings = lambda: tuple(
        f"node {quoted(site.name)}: {warning}" for warning in feed.warnings()
    )
    if saved and feed.replay:
        feed.resume_at(saved.position)
        row_buffer.position = saved.position
    return Loaded(learner, saved.warm_start_for(learner) if saved else None, feed, row_buffer)


def _read(job: Job, site: Site, learner: Learner, ledger: Ledger) -> Learner:
    disclosure = read_batch_file(job, site, learner)
    if site.policy:
        disclosure.check(site.policy, learner)
    if not job.privacy.masked:
        learner.exposure_warnings = () if site.policy else disclosure.warnings()
        return learner
    from node_service.solve.masked.program import MaskedFit

    assert isinstance(learner, Minimiser)
    return MaskedFit(job, learner, disclosure.census, disclosure.levels(), ledger)


def _feed_in(saved: Checkpoint | None, site: Site, schema: Schema) -> SavedFeed | None:
    if saved and not saved.feed and saved.position.records and site.source.scheme == "follow":
        return followed_to(saved.position, site.source, schema)
    return saved.feed if saved else None


def _new_learner(job: Job, site: Site, has_empty_feature: bool) -> Learner:
    learner = new_learner(job)
    learner.site = site.name
    learner.policy = site.policy
    if isinstance(learner, Supervised) and site.policy and not job.privacy.masked:
        learner.hides_scores = site.policy.min_group_rows > 1
    data = job.data
    has_open_levels = any(name not in (data.levels or {}) for name in data.categories)
    if not (takes_categories(job) and (has_open_levels or has_empty_feature)):
        return learner
    assert isinstance(learner, Minimiser)
    # Columns whose levels are listed reach it as plain features.
    features = FixedCoding(data, listed_levels(data)).names
    return Categorical(learner, learner_settings(job), replace(data, features=features))
