"""What is particular to one site, and the learner that a job asks of it."""

from dataclasses import dataclass
from pathlib import Path

from msgspec import UNSET
from msgspec.structs import replace

from node_service.data.design.categories import FixedCoding, listed_levels
from node_service.data.feeds.address import Address
from node_service.data.feeds.payloads.detection import names_its_fields
from node_service.data.tables.columns import Roles
from node_service.data.tables.table import signature_of
from node_service.data.tables.text import CodePage, read_lines
from node_service.learners import is_stream, learner_settings, learner_type
from node_service.learners.weighting import Weighting
from node_service.privacy.policy import Policy
from node_service.solve.learner import Learner
from protocol.errors import InputError, quoted
from protocol.job import Data, Job
from protocol.limits import MAX_FEEDS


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
    # Warnings about the choice of features, if that was made before the node started.
    feature_warnings: tuple[str, ...] = ()
    # Live feeds whose fields are joined with those of `source`.
    more_feeds: tuple[Address, ...] = ()
    policy: Policy | None = None
    # The file in which it logs what leaves it.
    audit: Path | None = None

    @property
    def sources(self) -> tuple[Address, ...]:
        return (self.source, *self.more_feeds)


def weighting_of(job: Job) -> Weighting:
    settings = learner_settings(job)
    return settings if isinstance(settings, Weighting) else Weighting()


def columns_of(job: Job) -> list[str]:
    """The numeric columns: the features, the target, the learner's extras, and the weight."""
    settings = learner_settings(job)
    target = job.data.target
    target = None if target == settings.label_column(job.data) else target
    roles = (target, *settings.extra_columns(), weighting_of(job).column)
    return [*(job.data.features or ()), *(name for name in roles if name is not None)]


def check_source(job: Job, site: Site) -> None:
    live = [source for source in site.sources if source.scheme != "file"]
    if live and not is_stream(job):
        raise InputError(
            f"the learner {quoted(job.kind)} reads a whole file, not {live[0]}: "
            "for a live feed use rls or lms, or a tracker"
        )
    name = quoted(site.name)
    if site.more_feeds and len(live) < len(site.sources):
        raise InputError(
            f"node {name} has several feeds, so each must be live: for a file, use follow:PATH"
        )
    if len(live) > MAX_FEEDS:
        raise InputError(f"node {name} has {len(live)} feeds, past the limit of {MAX_FEEDS}")
    for at, source in enumerate(live):
        if source in live[:at]:
            raise InputError(f"node {name} has the feed {source} twice")


def new_learner(job: Job) -> Learner:
    """For features with listed levels, it is given the columns that those become."""
    data = job.data
    if data.levels and data.features:
        data = replace(data, features=FixedCoding(data, listed_levels(data)).names)
    return learner_type(job.kind)(learner_settings(job), data)


def columns_with_label(job: Job) -> list[str]:
    """Every column that the job reads: `columns_of`, and then the label if there is one."""
    label = learner_settings(job).label_column(job.data)
    return [*columns_of(job), *filter(None, [label])]


def roles_of(job: Job) -> Roles:
    return Roles(job.data.categories, listed_levels(job.data), learner_settings(job).time_column())


def is_table(source: Address, data: Data) -> bool:
    """Whether this is a file that can be looked at beforehand, and holds no payloads."""
    if source.scheme != "file" or source.path.is_fifo():
        return False
    if signature_of(source.path):
        return True
    if data.format not in (UNSET, "auto"):
        return data.format == "csv"
    lines = filter(str.strip, read_lines(source.path, CodePage(data.code_page)))
    return not names_its_fields(next(lines, ""))
