"""One site's own files, read into the job's learner."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from node_service.feeds.layout import simplified
from node_service.feeds.matrix import noise_root, read_covariance
from node_service.feeds.table import Block, Table
from node_service.learners import learner_settings, learner_type
from node_service.learners.base import Learner, Rows
from node_service.learners.weighting import Weighting
from protocol.errors import InputError, quoted
from protocol.job import Data, Job, check_features
from protocol.limits import MAX_COVARIANCE_ROWS, MAX_MAGNITUDE


@dataclass(frozen=True)
class Site:
    name: str
    data: Path
    # The file that `learner.covariance` names for this node. A node opens no path it is sent.
    covariance: Path | None = None


def weighting_of(job: Job) -> Weighting:
    settings = learner_settings(job)
    return settings if isinstance(settings, Weighting) else Weighting()


def default_features(job: Job, paths: Sequence[Path]) -> tuple[str, ...]:
    """The columns with no other role that are numeric in any of the files, in file order."""
    taken = _other_roles(job.data, weighting_of(job))
    found: list[str] = []
    for path in paths:
        table = Table(path, job.data, taken)
        others = {table.names[table.position(name)] for name in taken}
        numeric = [name for name in table.numeric_columns() if name not in others]
        # Spelling may differ from file to file. Within one file, `T` and `t` are two columns.
        known = set(map(simplified, found))
        found += [name for name in dict.fromkeys(numeric) if simplified(name) not in known]
    if not found and (job.data.target is None or not job.data.intercept):
        raise InputError(f"{paths[0]} has no numeric column to use as a feature")
    check_features(job.data, tuple(found))
    return tuple(found)


def load(job: Job, site: Site) -> tuple[Learner, int]:
    """The learner, holding the site's complete rows, and the number of rows skipped."""
    data, weighting = job.data, weighting_of(job)
    # Nodes that choose for themselves must all choose the same order.
    features = data.features
    if features is None:
        features = tuple(sorted(default_features(job, [site.data])))
        data = msgspec.structs.replace(data, features=features)
    learner = learner_type(job.kind)(learner_settings(job), data)
    columns = [*features, *_other_roles(data, weighting)]
    table = Table(site.data, data, columns)
    blocks = table.blocks(columns)

    noise = _noise_setting(weighting, site)
    if site.covariance is not None:
        blocks = _as_one_block(blocks, site)
    skipped = 0
    for block in blocks:
        complete = ~np.isnan(block.values).any(axis=1)
        skipped += int(np.sum(~complete))
        if not len(values := block.values[complete]):
            continue
        weights = root = None
        if weighting.column:
            _check_weights(block, weighting, site)
            weights = values[:, -1] if weighting.weight else 1 / values[:, -1]
        elif site.covariance is not None:
            covariance = read_covariance(site.covariance, len(block.lines), data)
            root = noise_root(site.covariance, covariance[np.ix_(complete, complete)])
        elif isinstance(noise, float):
            weights = np.full(len(values), 1 / noise)
        target = None if data.target is None else values[:, len(features)]
        learner.add(Rows(values[:, : len(features)], target, weights, root))
    return learner, skipped


def _other_roles(data: Data, weighting: Weighting) -> list[str]:
    return [name for name in (data.target, weighting.column) if name is not None]


def _noise_setting(weighting: Weighting, site: Site) -> float | str | None:
    noise = (weighting.covariance or {}).get(site.name)
    if weighting.covariance and noise is None:
        raise InputError(f"learner.covariance has no entry for the node {quoted(site.name)}")
    if isinstance(noise, str) and site.covariance is None:
        raise InputError(
            f"this job has a covariance file for {quoted(site.name)}: give --covariance"
        )
    if site.covariance is not None and not isinstance(noise, str):
        raise InputError(f"--covariance: learner.covariance names no file for {quoted(site.name)}")
    return noise


def _as_one_block(blocks: Iterable[Block], site: Site) -> Iterator[Block]:
    """Correlated rows can only be taken in together."""
    parts, lines = [], list[int]()
    for block in blocks:
        parts.append(block.values)
        lines += block.lines
        if len(lines) > MAX_COVARIANCE_ROWS:
            raise InputError(
                f"{site.data} is past the limit of {MAX_COVARIANCE_ROWS:,} rows for a covariance"
            )
    if parts:
        yield Block(np.vstack(parts), lines)


def _check_weights(block: Block, weighting: Weighting, site: Site) -> None:
    column = block.values[:, -1]
    bad = np.flatnonzero(column < (0 if weighting.weight else 1 / MAX_MAGNITUDE))
    if len(bad):
        rule = "a weight cannot be negative" if weighting.weight else "a variance must be positive"
        raise InputError(
            f"{site.data}, line {block.lines[bad[0]]}, column {quoted(str(weighting.column))}: "
            f"{rule}, but it is {column[bad[0]]:g}"
        )
