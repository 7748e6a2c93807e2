"""The masked sums that a node has taken part in, so that no later one differs by too little."""

import hmac
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from node_service.privacy.policy import RefusalError
from protocol.errors import listed, quoted
from protocol.job import Job, digest_of_settings
from protocol.limits import MIN_MASKED_SITES

# Each member's name, with a token that changes with its data and with the job.
Entry: TypeAlias = Mapping[str, str]


class Ledger:
    def __init__(
        self,
        secret: bytes = b"",
        entries: Sequence[Entry] = (),
        save: Callable[[Sequence[Entry]], None] = lambda entries: None,
    ) -> None:
        """`secret` keeps others from testing a guess at the data against its token."""
        self._secret = secret
        self._entries = list(entries)
        self._save = save

    def token(self, job: Job, data_digest: int) -> str:
        """Stored ledgers are compared with it, so its recipe must not change.

        It is not made from the job's fingerprint: each key that changes the tokens is a way to
        make a sum look unlike an earlier one.
        """
        data = job.data
        run = job.run
        of_data = (data.target, data.intercept, data.positive)
        of_levels = (data.levels or None, data.reference or None)
        of_run = (run.mode, run.metric, run.tolerance, run.method, job.privacy.masked)
        settings = digest_of_settings((job.learner, *of_data, *of_levels, *of_run))
        parts = (settings, [*(data.features or ()), str(data.target)], data_digest)
        return hmac.digest(self._secret, b"onehop roll " + repr(parts).encode(), "sha256")[:8].hex()

    def enter(self, entry: Entry) -> None:
        """Before the first sum over these members. Raises `RefusalError` if there must be none."""
        for earlier in self._entries:
            changed = {name for name, _ in entry.items() ^ earlier.items()}
            for odd in (entry.keys() ^ earlier.keys(), changed):
                if 0 < len(odd) < MIN_MASKED_SITES:
                    raise RefusalError(
                        "it has taken part in a masked sum that differed only in "
                        f"{listed(sorted(map(quoted, odd)))}, whose data another would give away"
                    )
        if entry not in self._entries:
            self._save([*self._entries, entry])
            self._entries.append(entry)
