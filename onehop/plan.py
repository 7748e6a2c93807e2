"""A checked job, with its files found, its nodes named and its graph built."""

import glob
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from coordinator.topology import SHAPES, Topology, build_topology
from node_service.site import Site, default_features, weighting_of
from onehop.edge_file import read_edges
from onehop.job_file import Document, override, read_document
from protocol.addresses import check_reachable
from protocol.errors import InputError, quoted, suggestion
from protocol.job import Job, check_names, parse_job


@dataclass(frozen=True)
class Plan:
    job: Job
    topology: Topology
    # Relative paths in the job start here.
    folder: Path
    # Empty when the files are on other machines.
    sites: list[Site]


def plan_from_file(path: Path, settings: Sequence[str] = (), *, local: bool = True) -> Plan:
    document = read_document(path)
    override(document, settings)
    try:
        job = _checked(document)
    except InputError as error:
        raise InputError(f"{path}{' with --set' if settings else ''}: {error}") from None
    return _plan(job, path.parent, local)


def plan_from_document(document: Document, folder: Path, *, local: bool = True) -> Plan:
    """`local` says that the data files are here and will be read."""
    return _plan(_checked(document), folder, local)


def covariance_file(job: Job, folder: Path, name: str) -> Path | None:
    noise = (weighting_of(job).covariance or {}).get(name)
    return folder / noise if isinstance(noise, str) else None


def _checked(document: Document) -> Job:
    job = parse_job(document)
    weighting_of(job)
    for name, address in job.network.addresses.items():
        try:
            check_reachable(address)
        except InputError as error:
            raise InputError(f"network.addresses, node {quoted(name)}: {error}") from None
    return job


def _plan(job: Job, folder: Path, local: bool) -> Plan:
    names = job.network.nodes or (() if local else tuple(job.network.addresses))
    files = _find_files(job, folder) if local or not names else []
    names = names or _names_of(files)
    check_names(names)
    if local and len(names) != len(files):
        raise InputError(f"network.nodes has {len(names)} names for {len(files)} files")
    _check_per_node("network.addresses", job.network.addresses, names)
    _check_per_node("learner.covariance", weighting_of(job).covariance or {}, names)

    network = replace(job.network, nodes=names)
    if network.topology is not None and network.topology not in SHAPES:
        edges = read_edges(_topology_file(network.topology, folder), names)
        network = replace(network, topology=None, edges=edges)
    job = replace(job, network=network)
    topology = build_topology(job)
    if not local:
        return Plan(job, topology, folder, [])
    if job.data.features is None:
        job = replace(job, data=replace(job.data, features=default_features(job, files)))
    sites = [
        Site(name, path, covariance_file(job, folder, name))
        for name, path in zip(names, _in_order_of(names, files), strict=True)
    ]
    return Plan(job, topology, folder, sites)


def _find_files(job: Job, folder: Path) -> list[Path]:
    patterns = [job.data.files] if isinstance(job.data.files, str) else job.data.files
    if not patterns:
        raise InputError(
            "the job has no nodes: give data.files, or network.nodes if they are remote"
        )
    files: dict[Path, None] = {}
    for pattern in patterns:
        if "\0" in pattern:
            raise InputError(f"data.files: {quoted(pattern)} is not a path")
        # A name such as `a[1].csv` means itself, if there is such a file.
        matches = [pattern] if (folder / pattern).exists() else glob.glob(pattern, root_dir=folder)  # noqa: PTH207
        if not matches:
            raise InputError(f"no such file: {folder / pattern}")
        files.update(dict.fromkeys(folder / match for match in matches))
    if repeated := _first_repeat([path.resolve() for path in files]):
        raise InputError(f"duplicate node: data.files reaches {repeated} by two paths")
    return sorted(files, key=lambda path: (path.name, path))


def _first_repeat(paths: list[Path]) -> Path | None:
    seen: set[Path] = set()
    for path in paths:
        if path in seen:
            return path
        seen.add(path)
    return None


def _stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def _names_of(files: Sequence[Path]) -> tuple[str, ...]:
    named: dict[str, Path] = {}
    for path in files:
        if (other := named.setdefault(_stem(path), path)) != path:
            raise InputError(
                f"duplicate node name {quoted(_stem(path))}, from {other} and {path}: "
                "rename a file, or name the nodes in network.nodes"
            )
    return tuple(named)


def _in_order_of(names: Sequence[str], files: list[Path]) -> list[Path]:
    """Where the names are the files' own, each keeps its file however they are listed."""
    by_stem = {_stem(path): path for path in files}
    return [by_stem[name] for name in names] if by_stem.keys() == set(names) else files


def _check_per_node(key: str, table: Iterable[str], names: Sequence[str]) -> None:
    for name in table:
        if name not in names:
            raise InputError(f"{key}: there is no node {quoted(name)}: {suggestion(name, names)}")


def _topology_file(topology: str, folder: Path) -> Path:
    if "\0" not in topology and (path := folder / topology).is_file():
        return path
    raise InputError(
        f"network.topology: {quoted(topology)} is neither a shape nor a file: "
        f"{suggestion(topology, SHAPES)}"
    )
