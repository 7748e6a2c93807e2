"""The job description: what to learn, from which columns, over which network."""

import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal

import msgspec
from msgspec import UNSET, Meta, UnsetType

from protocol.errors import InputError, quoted, suggestion
from protocol.limits import MAX_NAME_LENGTH, MAX_NODES, MAX_PARAMETERS
from protocol.settings import (
    Count,
    NonNegative,
    Positive,
    Scale,
    Section,
    Seed,
    Share,
    parse_section,
)

CodePageNumber = Literal[
    874, 932, 936, 949, 950, 1250, 1251, 1252, 1253, 1254, 1255, 1256, 1257, 1258
]
Metric = Literal["auto", "full", "diagonal", "scalar"]
PayloadFormat = Literal["auto", "csv", "json", "senml", "influx", "value"]
Method = Literal[
    "admm",
    "newton",
    "gradient-descent",
    "dual-averaging",
    "incremental-gradient",
    "extra",
    "linearised-admm",
    "averaging",
    "diffusion",
    "printed",
    "alone",
]


Markers = tuple[str | float, ...]
# In a table of `data.missing`, this key is for every column.
EVERY_COLUMN = "*"


class SiteMapping(Section, frozen=True):
    """From one site's file to the job's columns. Every key is a name that the job uses."""

    # The site's own name for the column.
    names: dict[str, str] = {}
    # An expression in that column, which gives it in the job's units.
    units: dict[str, str] = {}
    # The job's code for each of the site's.
    codes: dict[str, dict[str, str | float]] = {}


class Data(Section, frozen=True):
    # Globs, relative to the job file. Each file is one node.
    files: tuple[str, ...] | str = ()
    # For a stream: each node's feed, or its several feeds, in place of a file.
    feeds: dict[str, str | tuple[str, ...]] = {}
    # Rows a second at which a stream replays files. None is flat out.
    rate: Positive | None = None
    target: str | None = None
    # None means the other numeric columns.
    features: tuple[str, ...] | None = None
    intercept: bool = True
    # Column names, for files with no header.
    columns: tuple[str, ...] | None = None
    # Markers of a missing value, beyond the usual spellings: for all columns, or by column.
    missing: Markers | dict[str, Markers | str | float] = ()
    # For a classifier: the labels that count as class 1. All others are class 0.
    positive: tuple[str | float, ...] | None = None
    # Needed only where a file leaves it open, as with 1,234.
    decimal: Literal["auto", ".", ","] = "auto"
    # For files that are not Unicode. None guesses 1252, and warns where that could matter.
    code_page: CodePageNumber | None = None
    # For workbooks that have several.
    sheet: str | None = None
    # The keys below are left out of messages and files while they are unset, so that earlier
    # releases can still read those.
    # Features whose values are codes, though they may look like numbers.
    categorical: tuple[str, ...] | UnsetType = UNSET
    # All the levels of a category. A stream needs them, and a batch job finds them.
    levels: dict[str, tuple[str | float, ...]] | UnsetType = UNSET
    # The level that gets no parameter, if not the first in sorted order.
    reference: dict[str, str | float] | UnsetType = UNSET
    # Words, such as "None", that are values and not markers of a missing one.
    not_missing: tuple[str, ...] | UnsetType = UNSET
    # Needed only where a file leaves it open, as with 01/02/2024.
    date_order: Literal["day-first", "month-first"] | UnsetType = UNSET
    # For a stream: the format of its payloads, if that is not to be told from each.
    format: PayloadFormat | UnsetType = UNSET
    # For a stream: the seconds for which a feature's latest value may complete a row.
    max_age: Positive | UnsetType = UNSET
    # For a stream: the seconds with no row after which a feed is silent, if not by its own pace.
    silent_after: Positive | UnsetType = UNSET
    # For rls and lms: a column's least and greatest possible values. None is no limit.
    range: dict[str, tuple[float | None, float | None]] | UnsetType = UNSET
    # The model's terms. It decides `target`, `features` and `intercept`.
    formula: str | UnsetType = UNSET
    # A condition that a row must meet to be used.
    where: str | UnsetType = UNSET
    # The terms for which each node has its own coefficients.
    local: tuple[str, ...] | UnsetType = UNSET
    # Categories whose `levels` keep the order in which they are listed.
    ordered: tuple[str, ...] | UnsetType = UNSET
    # Each node's mapping. A node takes it only from its own machine, as it does its path.
    sites: dict[str, SiteMapping] | UnsetType = UNSET
    # For a node on a live feed: a file of earlier rows, which it learns first.
    history: dict[str, str] | UnsetType = UNSET

    def mapped_by(self, mapping: SiteMapping | None) -> "Data":
        """As one site reads it. No node's name is empty, so that key holds the site's own."""
        return msgspec.structs.replace(self, sites={"": mapping} if mapping else UNSET)

    @property
    def mapping(self) -> SiteMapping:
        return (self.sites or {}).get("", SiteMapping())

    @property
    def markers(self) -> dict[str, Markers]:
        """`missing` as a table."""
        table = self.missing if isinstance(self.missing, dict) else {EVERY_COLUMN: self.missing}
        return {name: each if isinstance(each, tuple) else (each,) for name, each in table.items()}

    @property
    def categories(self) -> tuple[str, ...]:
        """The features that the job declares to be categories, in one way or another."""
        named = (*(self.categorical or ()), *(self.levels or ()), *(self.reference or ()))
        return tuple(dict.fromkeys(named))


class Network(Section, frozen=True):
    # Names, when the files are elsewhere or their own names will not do.
    nodes: tuple[str, ...] = ()
    # A shape, or an edge-list or GraphML file. None is `edges` if given, else an expander.
    topology: str | None = None
    edges: tuple[tuple[str, str], ...] | None = None
    # Where each node listens, for a network with no coordinator.
    addresses: dict[str, str] = {}
    # Seconds of silence before a neighbour is dropped. Keep it well above the link delay.
    peer_timeout: Annotated[float, Meta(ge=0.05, le=86_400)] = 10.0
    # Whether the coordinator may add links: to mend a split, and for a node not named here.
    # None means yes for a named shape, and no where the job lists its links.
    rewire: bool | None = None
    join: bool | None = None
    # The nodes that listen on no port. Unset, it is left out of messages and checkpoints.
    dial_only: tuple[str, ...] | UnsetType = UNSET


class Run(Section, frozen=True):
    mode: Literal["arrival", "lockstep"] = "arrival"
    # Relative distance from the pooled answer that counts as converged. 0 runs all steps.
    tolerance: Annotated[float, Meta(ge=0, lt=1)] = 1e-6
    # None steps for as long as the error keeps falling.
    max_steps: Count | None = None
    # Seconds before `onehop run` gives up.
    timeout: Positive | None = None
    metric: Metric = "auto"
    # The chapter's c, in units of the metric. None derives it from the graph.
    penalty: Scale | None = None
    # Alpha. 0.5 is plain ADMM; nearer 1 is faster, and at 1 convergence is lost.
    relaxation: Annotated[float, Meta(gt=0, lt=1)] = 0.9
    # Seeds random topologies and faults.
    seed: Seed = 0
    # Any but the first two is a baseline, for comparison. `step_size` is for those that descend.
    method: Method = "admm"
    step_size: Scale | None = None
    # The bits for each entry of an edge message. None sends float64.
    quantize: Annotated[int, Meta(ge=2, le=32)] | Literal["float32"] | None = None


class Faults(Section, frozen=True):
    # The share of messages lost.
    loss: Share = 0.0
    # Mean seconds that a message is held, drawn uniformly from zero to twice this.
    delay: Annotated[float, Meta(ge=0, le=3_600)] = 0.0
    # Variance of the Gaussian noise added to each entry of a neighbour's edge message.
    noise: NonNegative = 0.0
    # Mean seconds between restarts of a random node, which loses its memory and keeps its data.
    # Unset, it is left out of messages and checkpoints, which earlier releases can then still read.
    restart_every: Annotated[float, Meta(ge=0.001, le=86_400)] | UnsetType = UNSET


class Output(Section, frozen=True):
    # Where each node writes JSON lines: a path, "-" or an MQTT address. `{node}` is its name.
    to: tuple[str, ...] | str = ()
    # The least seconds between two estimates. 0 gives one for each round that takes in samples.
    estimate_interval: NonNegative = 0.0
    # For a stream: columns that each line about a row passes on. Unset, it is left out of messages.
    columns: Annotated[tuple[str, ...], Meta(max_length=MAX_PARAMETERS)] | UnsetType = UNSET


class Privacy(Section, frozen=True):
    # Whether the job runs on masked sums alone.
    masked: bool = False


MASKING_NEEDS_KEYS = "privacy.masked needs --keys, or anyone on the network could read the masks"


# The keys and sections that cannot change the answer. Neighbours must agree on all the others.
OUTSIDE_THE_FINGERPRINT = (
    # Where the rows are, how a site spells them, how fast they come, and when a feed is silent.
    "data.files",
    "data.sites",
    "data.feeds",
    "data.history",
    "data.rate",
    "data.silent_after",
    # Which links there are, and what becomes of the messages on them.
    "network",
    "run.seed",
    "faults.loss",
    "faults.delay",
    "faults.restart_every",
    # How long a command waits, and where lines are written.
    "run.timeout",
    "output",
)
_UNORDERED = ("data.missing", "data.not_missing", "data.categorical", "data.ordered")


class Job(msgspec.Struct, frozen=True):
    # `kind`, then settings that the learner of that kind checks.
    learner: dict[str, Any]
    data: Data = msgspec.field(default_factory=Data)
    network: Network = msgspec.field(default_factory=Network)
    run: Run = Run()
    faults: Faults = Faults()
    output: Output = Output()
    privacy: Privacy = Privacy()

    @property
    def kind(self) -> str:
        return str(self.learner["kind"])

    def for_nodes(self) -> "Job":
        """Without the graph, or any path or password: a node is told those on its own machine."""
        data = msgspec.structs.replace(self.data, files=(), feeds={}, sites=UNSET, history=UNSET)
        network = Network(peer_timeout=self.network.peer_timeout)
        output = msgspec.structs.replace(self.output, to=())
        return msgspec.structs.replace(self, data=data, network=network, output=output)

    def learns_as(self, other: "Job") -> bool:
        """Whether what was learnt under one job is still good under the other."""

        def essence(job: Job) -> object:
            data = msgspec.structs.replace(job.for_nodes().data, rate=None)
            return job.learner, job.privacy, data, job.output.columns

        return essence(self) == essence(other)

    def fingerprint(self) -> int:
        """A digest of the keys on which neighbours must agree for the answer to be right.

        A key at its default is left out, so that a new key does not change it for an old job.
        """
        defaults = msgspec.to_builtins(Job({}))
        shared = {
            f"{section}.{key}": value
            for section, table in msgspec.to_builtins(self).items()
            for key, value in table.items()
            if value != defaults[section].get(key)
            and {section, f"{section}.{key}"}.isdisjoint(OUTSIDE_THE_FINGERPRINT)
        }
        sets = {key: _sorted(shared[key]) for key in _UNORDERED if key in shared}
        return digest_of_settings(shared | sets)


def _sorted(value: object) -> object:
    if isinstance(value, dict):
        return {key: _sorted(each) for key, each in value.items()}
    return sorted(value, key=str) if isinstance(value, list | tuple) else [value]


def digest_of_settings(settings: object) -> int:
    digest = hashlib.sha256(msgspec.json.encode(settings, order="sorted")).digest()
    return int.from_bytes(digest[:7], "little")


def parse_job(document: Mapping[str, object]) -> Job:
    """Check a job as TOML gives it. Files and the learner's own settings are checked elsewhere."""
    tables: dict[str, dict[str, Any]] = {name: {} for name in Job.__struct_fields__}
    for name, table in document.items():
        if name not in tables:
            raise InputError(f"unknown section {quoted(name)}: {suggestion(name, tables)}")
        if not isinstance(table, dict):
            raise InputError(f"{name} must be a section, written [{name}]")
        tables[name] = table
    learner = {"kind": "least-squares", **tables["learner"]}
    if learner.get("C") == math.inf:  # JSON has no infinity, and checkpoints and results are JSON
        learner["C"] = "inf"
    job = Job(
        learner,
        _with_open_ranges(parse_section(Data, "data", tables["data"])),
        parse_section(Network, "network", tables["network"]),
        parse_section(Run, "run", tables["run"]),
        parse_section(Faults, "faults", tables["faults"]),
        parse_section(Output, "output", tables["output"]),
        parse_section(Privacy, "privacy", tables["privacy"]),
    )
    check_features(job.data, job.data.features or ())
    _refuse_repeats("data.columns names", job.data.columns or ())
    for name in set(job.data.ordered or ()).difference(job.data.levels or ()):
        raise InputError(f"data.ordered: list the levels of {quoted(name)} in data.levels")
    check_names(job.network.nodes)
    if job.network.edges is not None and job.network.topology is not None:
        raise InputError("give network.topology or network.edges, not both")
    return job


def _with_open_ranges(data: Data) -> Data:
    """JSON has no infinity, so a side with no limit becomes None."""
    if not data.range:
        return data
    ranges = {}
    for name, (low, high) in data.range.items():
        low = -math.inf if low is None else low
        high = math.inf if high is None else high
        if not low <= high or math.inf in (low, -high):
            raise InputError(f"data.range: {quoted(name)} must be [least, greatest]")
        ranges[name] = (None if math.isinf(low) else low, None if math.isinf(high) else high)
    return msgspec.structs.replace(data, range=ranges)


def check_features(data: Data, features: tuple[str, ...]) -> None:
    if len(features) > MAX_PARAMETERS:
        raise InputError(f"data.features: {len(features)} is past the limit of {MAX_PARAMETERS}")
    _refuse_repeats("data.features names", features)
    if data.target in features:
        raise InputError(f"data.features includes the target {quoted(str(data.target))}")
    for name in data.categories if features else ():
        if name not in features:
            raise InputError(
                f"the category {quoted(name)} is not among data.features: "
                f"{suggestion(name, features)}"
            )
    if data.intercept and "intercept" in features:
        raise InputError(
            "a feature is named 'intercept': leave it out of data.features, "
            "or set data.intercept = false"
        )


def check_names(names: tuple[str, ...]) -> None:
    if len(names) > MAX_NODES:
        raise InputError(f"{len(names)} nodes is past the limit of {MAX_NODES}")
    for name in names:
        if not (0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()):
            raise InputError(
                f"the node name {quoted(name)} must be 1 to {MAX_NAME_LENGTH} printable characters"
            )
    _refuse_repeats("duplicate node name: network.nodes has", names)


def _refuse_repeats(what: str, words: Iterable[str]) -> None:
    for word, count in Counter(words).items():
        if count > 1:
            raise InputError(f"{what} {quoted(word)} twice")
