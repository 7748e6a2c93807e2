"""What is particular to one site, and whether its sources suit a job."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from node_service.data.feeds.address import Address
from node_service.data.feeds.schema import Schema
from node_service.data.tables.columns import Roles
from node_service.learners.jobs import annotations_of, design_of, is_stream, learner_settings
from node_service.learners.registry import spec_of_job
from node_service.privacy.policy import Policy
from protocol.errors import InputError, quoted
from protocol.job import Job, SiteMapping
from protocol.limits import MAX_FEEDS
from protocol.notices import Notice


@dataclass(frozen=True)
class Site:
    """A node is told these on its own machine. It opens no path that it is sent."""

    name: str
    source: Address
    # The file that `learner.covariance`, `learner.routing` or `learner.case` names for this node.
    side_file: Path | None = None
    outputs: tuple[Address, ...] = ()
    # Folders for its keys and its checkpoints.
    keys: Path | None = None
    state: Path | None = None
    # Modules or files that define losses of the user's own.
    plugins: tuple[str, ...] = ()
    # On the choice of features, if that was made before the node started.
    feature_notices: tuple[Notice, ...] = ()
    # Live feeds whose fields are joined with those of `source`.
    more_feeds: tuple[Address, ...] = ()
    policy: Policy | None = None
    # The file in which it logs what leaves it.
    audit: Path | None = None
    # From its own names, units and codes to the job's.
    mapping: SiteMapping | None = None
    # A file of earlier rows, which it learns before its live feeds'.
    history: Path | None = None
    # Whether it knows that neighbours can work out rows that come slowly, and wants no warning.
    accepts_slow_rows: bool = False

    @property
    def sources(self) -> tuple[Address, ...]:
        return (self.source, *self.more_feeds)

    @property
    def is_live(self) -> bool:
        return self.source.scheme != "file"

    def view_of(self, job: Job) -> Job:
        """The job as this site reads its data."""
        return replace(job, data=job.data.mapped_by(self.mapping))


def check_source(job: Job, site: Site) -> None:
    live = [source for source in site.sources if source.scheme != "file"]
    if live and not is_stream(job):
        raise InputError(
            f"the learner {quoted(job.kind)} reads a whole file, not {live[0]}: "
            "for a live feed use rls or lms, logistic or poisson, or a tracker"
        )
    name = quoted(site.name)
    if site.more_feeds and len(live) < len(site.sources):
        raise InputError(
            f"node {name} has several feeds, so each must be live: for a file, use follow:PATH"
        )
    if site.history and not live:
        raise InputError(f"node {name} has a file of history, so needs a live feed to go on with")
    if site.history and not (site.state or site.history.exists()):  # a checkpoint may have read it
        raise InputError(f"no such file: {site.history}")
    if len(live) > MAX_FEEDS:
        raise InputError(f"node {name} has {len(live)} feeds, past the limit of {MAX_FEEDS}")
    for at, source in enumerate(live):
        if source in live[:at]:
            raise InputError(f"node {name} has the feed {source} twice")


def roles_of(job: Job) -> Roles:
    roles = Roles.of(design_of(job), learner_settings(job).time_column(), is_stream(job))
    has_labels = job.data.positive and spec_of_job(job).input.takes_positive
    return dataclasses.replace(roles, indicator=job.data.target) if has_labels else roles


def schema_of(job: Job, has_several_feeds: bool = False) -> Schema:
    """For a stream whose features have been chosen."""
    design = design_of(job)
    keeps_gaps = spec_of_job(job).input.keeps_gaps
    roles, annotations = roles_of(job), annotations_of(job)
    return Schema(
        job.data, design.inputs, roles, keeps_gaps, has_several_feeds, design, annotations
    )
