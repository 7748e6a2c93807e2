"""Finds each node's data and outputs from a job."""

import glob
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from node_service.data.feeds.address import Address, parse_address
from node_service.learners.jobs import learner_settings
from node_service.service.site import Site
from protocol.errors import InputError, quoted
from protocol.job import Job
from protocol.storage import path_safe


def feeds_of(job: Job, folder: Path, name: str) -> tuple[Address, ...]:
    """The feeds that the job lists for one node, if any."""
    texts = job.data.feeds.get(name, ())
    if isinstance(texts, str):
        texts = (texts,)
    return tuple(parse_address(text, folder) for text in texts)


def find_sources(job: Job, folder: Path) -> dict[str, tuple[Address, ...]]:
    """Each node's file or feeds, by name."""
    listed = job.network.nodes
    feeds = job.data.feeds
    if not (job.data.files or feeds):
        raise InputError(
            "the job has no data: give data.files or data.feeds, or network.nodes if it is remote"
        )
    files = _find_files(job, folder)
    names = [name for name in listed if name not in feeds] if listed else _names_of(files)
    if len(names) != len(files):
        raise InputError(f"network.nodes has {len(names)} names for {len(files)} files")
    # Where the names are the files' own, each keeps its file however they are listed.
    by_name = {_stem(path): path for path in files}
    if by_name.keys() != set(names):
        by_name = dict(zip(names, files, strict=True))
    sources: dict[str, tuple[Address, ...]] = {
        name: (Address("file", path),) for name, path in by_name.items()
    }
    for name in feeds:
        if name in sources:
            raise InputError(f"duplicate node name {quoted(name)}: it has a file and a feed")
        sources[name] = feeds_of(job, folder, name)
        if not sources[name]:
            raise InputError(f"data.feeds lists no feed for the node {quoted(name)}")
    if sum(source.scheme == "stdin" for each in sources.values() for source in each) > 1:
        raise InputError("data.feeds: only one node can read standard input")
    return sources


def site_of(job: Job, folder: Path, name: str, sources: Sequence[Address]) -> Site:
    _, path = learner_settings(job).side_file(name) or (None, None)
    side_file = None if path is None else folder / path.replace("{node}", path_safe(name))
    to = job.output.to
    outputs = outputs_of([to] if isinstance(to, str) else to, folder, name)
    mapping = (job.data.sites or {}).get(name)
    history = (job.data.history or {}).get(name)
    if history is not None and "\0" in history:
        raise InputError(f"data.history: {quoted(history)} is not a path")
    return Site(
        name,
        sources[0],
        side_file,
        outputs,
        more_feeds=tuple(sources[1:]),
        mapping=mapping,
        history=None if history is None else folder / history,
    )


def outputs_of(templates: Sequence[str], folder: Path, name: str) -> tuple[Address, ...]:
    safe = path_safe(name)
    outputs = []
    for template in templates:
        address = parse_address(template, folder)
        if address.scheme not in ("file", "stdin", "mqtt", "mqtts"):
            raise InputError(f"an output is a file, - or an MQTT topic, not {address}")
        path = str(address.path).replace("{node}", safe)
        topic = address.topic.replace("{node}", safe)
        outputs.append(replace(address, path=Path(path), topic=topic))
    return tuple(outputs)


def check_outputs(sites: Sequence[Site]) -> None:
    sources = [source for site in sites for source in site.sources]
    read = {source.path.resolve() for source in sources if source.scheme in ("file", "follow")}
    read |= {site.history.resolve() for site in sites if site.history}
    for site in sites:
        if site.audit and site.audit.resolve() in read:
            raise InputError(f"{site.audit} is a node's data, so it cannot be its --audit")
    for output in (output for site in sites for output in site.outputs):
        if output.scheme == "file" and output.path.resolve() in read:
            raise InputError(f"{output} is a node's data, so it cannot be an output")


def _find_files(job: Job, folder: Path) -> list[Path]:
    files: dict[Path, None] = {}
    for pattern in [job.data.files] if isinstance(job.data.files, str) else job.data.files:
        if "\0" in pattern:
            raise InputError(f"data.files: {quoted(pattern)} is not a path")
        # A name such as `a[1].csv` means itself, if there is such a file.
        literal = (folder / pattern).exists()
        matches = [pattern] if literal else glob.glob(pattern, root_dir=folder)  # noqa: PTH207
        if not matches:
            raise InputError(f"no such file: {folder / pattern}")
        files.update(dict.fromkeys(folder / match for match in matches))
    for path, count in Counter(path.resolve() for path in files).items():
        if count > 1:
            raise InputError(f"duplicate node: data.files reaches {path} by two paths")
    return sorted(files, key=lambda path: (path.name, path))


def _stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def _names_of(files: Sequence[Path]) -> list[str]:
    named: dict[str, Path] = {}
    for path in files:
        other = named.setdefault(_stem(path), path)
        if other != path:
            raise InputError(
                f"duplicate node name {quoted(_stem(path))}, from {other} and {path}: "
                "rename a file, or name the nodes in network.nodes"
            )
    return list(named)
