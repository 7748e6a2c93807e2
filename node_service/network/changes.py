"""What the core tells its driver of each change in its view of the network."""

import logging
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

Subject = Literal["neighbours", "parent", "members", "preconditioner", "verdict"]


class Change(NamedTuple):
    node: str
    subject: Subject
    value: str
    cause: str

    def __str__(self) -> str:
        return f"{self.node}: {self.subject} = {self.value}, because {self.cause}"


def log_change(change: Change) -> None:
    logging.getLogger("onehop").debug("%s", change)


# It is given the subject, its new value, and the cause.
Report: TypeAlias = Callable[[Subject, str, str], None]
