"""A site's own TOML files: its policy, and its mapping."""

from pathlib import Path

from node_service.data.tables.recoding import check_mapping
from node_service.learners.registry import spec_of
from node_service.privacy.policy import Policy
from onehop.jobs.job_file import read_document
from protocol.errors import InputError, naming
from protocol.job import SiteMapping
from protocol.settings import parse_section


def read_policy(path: Path | None) -> Policy | None:
    if path is None:
        return None
    document = read_document(path)
    try:
        policy = parse_section(Policy, "policy", document)
        for kind in policy.learners or ():
            spec_of(kind)
    except InputError as error:
        raise InputError(f"{path}: {error}".replace("learner.kind", "policy.learners")) from None
    return policy


def read_mapping(path: Path | None) -> SiteMapping | None:
    if path is None:
        return None
    document = read_document(path)
    with naming(str(path)):
        mapping = parse_section(SiteMapping, "mapping", document)
        check_mapping(mapping)
    return mapping
