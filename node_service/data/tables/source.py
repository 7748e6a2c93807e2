"""What every kind of file gives to the one reader: its column names, and chunks of raw columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from node_service.data.tables.columns import RawColumn


class Chunk(NamedTuple):
    columns: list[RawColumn]
    # The line of the file on which each row ends, or its row if the file has no lines.
    lines: Sequence[int]
    # Rows of empty cells that were passed over, between others.
    empty_rows: int = 0
    # In a replay, the places of lines that are no rows. Their cells are empty.
    broken: list[int] = []


class Hints(NamedTuple):
    """What a source of text may be told, so that it can parse numbers in bulk."""

    # Among the wanted columns, those that must be given as text.
    wordy: frozenset[int]
    decimal_mark: str | None
    missing_words: Sequence[str]
    # Among the wanted columns, those whose times must keep their zones.
    clocks: frozenset[int] = frozenset()


class TableSource(ABC):
    names: tuple[str, ...]
    # Those of them that only label the rows, and are no features unless asked for.
    index_names: tuple[str, ...] = ()
    # What a message calls it, if it is no file.
    label = "the data frame"
    # What a place in it is called.
    unit = "row"
    # Whether a row of empty cells is a row of gaps, as it must be where a row is a time.
    keeps_empty_rows = False
    # Whether a last row that is labelled as a total is an error. If not, it is left out.
    refuses_a_total = True
    ended_in_a_total = False
    # Whether its text is not Unicode, and its code page was only guessed.
    is_code_page_guessed = False

    @abstractmethod
    def chunks(self, positions: list[int], hints: Callable[[], Hints] | None) -> Iterator[Chunk]:
        """Those columns. With no `hints`, only a sample is wanted, so chunks should be small."""

    def is_readable(self, position: int) -> bool:
        """False for a column that can hold no number, label or time, such as one of images."""
        return True

    def known_fraction(self, position: int) -> float | None:
        """A value of that column that is no whole number, if one is known without reading it."""
        return None
