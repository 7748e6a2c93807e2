"""Loads a job at a daemon, going on from its checkpoint or from the job that it ran before."""

from collections.abc import Mapping
from typing import NamedTuple

from node_service.data.feeds.channel import Channel
from node_service.data.feeds.opening import Access
from node_service.privacy.ledger import Ledger
from node_service.service.checkpoint.format import Checkpoint
from node_service.service.checkpoint.job_change import carry_over
from node_service.service.checkpoint.store import StateFolder
from node_service.service.loading import Loaded, load
from node_service.service.site import Site
from protocol.errors import InputError
from protocol.job import MASKING_NEEDS_KEYS, Job
from protocol.notices import NODE, Notice
from protocol.transport.keys import Keyring


class Earlier(NamedTuple):
    """What a node has from before."""

    checkpoint: Checkpoint | None = None
    channels: Mapping[str, Channel] = {}


def resume(
    job: Job,
    site: Site,
    keyring: Keyring | None,
    state: StateFolder | None,
    ledger: Ledger,
    earlier: Earlier,
) -> Loaded:
    if job.privacy.masked and keyring is None:
        raise InputError(MASKING_NEEDS_KEYS)
    access = Access(keyring, state.client_id if state else None, site.outputs)
    saved = earlier.checkpoint
    if saved is None:
        return load(job, site, access, ledger=ledger)
    carried = carry_over(saved, job, site.is_live, site.mapping)
    loaded = load(job, site, access, carried.checkpoint, earlier.channels, ledger)
    is_blank = saved.model is None and saved.learner is None
    if is_blank or loaded.learner.refusal or not carried.changed:
        return loaded
    # Only now, so that a job that cannot be loaded leaves the checkpoint in its place.
    if carried.is_afresh and state:
        outcome = f"starts afresh, and its checkpoint is set aside as {state.set_aside(saved)}"
    elif carried.is_afresh:
        outcome = "starts afresh" if saved.learner else ""
    else:
        outcome = "goes on from what it had learnt"
    if outcome:
        text = f"{carried.changed} changed, so {NODE} {outcome}"
        loaded.learner.notices.set(Notice("job changed", text))
    return loaded
