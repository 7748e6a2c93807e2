"""A site's policy, from its TOML file."""

from pathlib import Path

from node_service.learners.registry import spec_of
from node_service.privacy.policy import Policy
from onehop.jobs.job_file import read_document
from protocol.errors import InputError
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
