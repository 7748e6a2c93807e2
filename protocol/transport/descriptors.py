"""The limit on open files, which a node with many neighbours would otherwise run into."""

import resource

from protocol.errors import InputError

# For the interpreter, the data, the outputs, and those who ask for status.
_SPARE = 64
# A socket that is replaced is closed in the background, so for a moment there are two.
_HEADROOM = 4


def reserve_descriptors(count: int, purpose: str) -> None:
    """Raise this process's limit to make room for `count` more, or refuse if it cannot be."""
    needed = count + _SPARE
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _HEADROOM * needed
    if hard != resource.RLIM_INFINITY:
        wanted = min(wanted, hard)
    if wanted < needed:
        raise InputError(
            f"{purpose} needs {needed:,} open files, but the limit is {hard:,}: "
            "raise it with `ulimit -n`, or LimitNOFILE in a systemd unit"
        )
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
