"""What has become of a node's rows."""

import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from node_service.data.design.design import Batch

# Causes of a skipped row.
EMPTY_ROW = "an empty row"
NOT_A_ROW = "a line that is no row"
_OTHER_CAUSE = "a missing, unreadable or late value"


@dataclass
class RowCounts:
    """The reader of the rows makes these. A learner says which rows it could not use."""

    rows: int = 0
    skipped: int = 0
    # Rows that held a wild reading. They count as neither `rows` nor `skipped`.
    set_aside: int = 0
    # Rows that a quarantine has kept out of the shared model, or taken back. Nor do these.
    quarantined: int = 0
    # Rows that `data.where` left out. Nor do these.
    filtered: int = 0
    # Rows with no target that a stream has predicted. They may be among the skipped too.
    predicted: int = 0
    # Those of the skipped rows whose cause is known.
    skipped_by: Counter[str] = field(default_factory=Counter)
    # Changes with any of a table's rows, so that a verdict on other data is not taken for its own.
    digest: int = 0

    def skip(self, count: int, cause: str = "") -> None:
        self.skipped += count
        if cause:
            self.skipped_by[cause] += count

    def reject(self, count: int, cause: str = "") -> None:
        """Of rows that have been counted as usable."""
        self.rows -= count
        self.skip(count, cause)

    def become(self, other: "RowCounts") -> None:
        """Of another pass over the same rows, so the digest stays."""
        self.rows = other.rows
        self.skipped = other.skipped
        self.filtered = other.filtered
        self.skipped_by = other.skipped_by

    def by_cause(self) -> dict[str, int]:
        others = self.skipped - self.skipped_by.total()
        return dict(self.skipped_by + Counter({_OTHER_CAUSE: others}))

    def add(self, batch: Batch, levels: Iterable[str] = ()) -> None:
        """`levels` are what the batch's codes stand for.

        Masking ledgers hold tokens that are made from the digest, so its recipe must not change.
        """
        self.rows += len(batch.features)
        for array in (batch.features, batch.target, batch.weights, batch.noise_root, batch.extra):
            if array is not None:
                self.digest = zlib.crc32(array.tobytes(), self.digest)
        texts = "\0".join([*batch.labels, *levels])
        self.digest = zlib.crc32(texts.encode(errors="replace"), self.digest)
