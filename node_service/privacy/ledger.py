"""The masked sums that a node has taken part in, so that no later one differs by too little."""

import hmac
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from node_service.privacy.policy import RefusalError
from protocol.errors import listed, quoted
from protocol.limits import MIN_MASKED_SITES

# Each member's name, with a token that changes with its data and with the job.
Roll: TypeAlias = Mapping[str, str]


class Ledger:
    def __init__(
        self,
        secret: bytes = b"",
        rolls: Sequence[Roll] = (),
        save: Callable[[Sequence[Roll]], None] = lambda rolls: None,
    ) -> None:
        """`secret` keeps others from testing a guess at the data against its token."""
        self._secret = secret
        self._rolls = list(rolls)
        self._save = save

    def token(self, *parts: object) -> str:
        return hmac.digest(self._secret, b"onehop roll " + repr(parts).encode(), "sha256")[:8].hex()

    def enter(self, roll: Roll) -> None:
        """Before the first sum over these members. Raises `RefusalError` if there must be none."""
        for earlier in self._rolls:
            changed = {name for name, _ in roll.items() ^ earlier.items()}
            for odd in (roll.keys() ^ earlier.keys(), changed):
                if 0 < len(odd) < MIN_MASKED_SITES:
                    raise RefusalError(
                        "it has taken part in a masked sum that differed only in "
                        f"{listed(sorted(map(quoted, odd)))}, whose data another would give away"
                    )
        if roll not in self._rolls:
            self._save([*self._rolls, roll])
            self._rolls.append(roll)
