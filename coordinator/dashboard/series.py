"""Named time series in a round-robin store: each span of time has a fixed number of buckets."""

import hashlib
import sqlite3
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

# In seconds: five minutes, an hour, six hours, a day, a week and 30 days.
SPANS = (300, 3600, 6 * 3600, 86400, 7 * 86400, 30 * 86400)
BUCKETS = 300

# One series in one bucket. A bucket's records are sorted by `id`, which is a digest of the name.
_FIELDS = ("id", "count", "low", "mean", "high", "is_start_up")
_RECORD = np.dtype({"names": _FIELDS, "formats": ("<u8", "<u4", "<f8", "<f8", "<f8", "?")})
_STORED = np.dtype({"names": _FIELDS, "formats": ("<u8", "<u4", "<f4", "<f4", "<f4", "?")})
_LARGEST = float(np.finfo(np.float32).max)


class Sample(NamedTuple):
    low: float
    middle: float
    high: float
    # Whether the model was too young for this to set a chart's scale.
    is_start_up: bool = False


# A bucket's starting time, its least low, mean middle and greatest high, and `is_start_up`.
Point = tuple[float, float, float, float, bool]
# By span, and then by number, in the order in which they were last added to.
_Buckets = dict[int, dict[int, np.ndarray]]


def step_of(span: int) -> int:
    return span // BUCKETS


@lru_cache(maxsize=2**13)
def _id(name: str) -> int:
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest())


def _merged(*parts: np.ndarray) -> np.ndarray:
    """One record for each series. The extremes are kept, so that no spike is averaged away."""
    records = np.concatenate(parts, dtype=_RECORD)
    records = records[np.argsort(records["id"], kind="stable")]
    starts = np.flatnonzero(np.append(True, records["id"][1:] != records["id"][:-1]))
    merged = records[starts]
    merged["count"] = np.add.reduceat(records["count"], starts)
    merged["mean"] = np.add.reduceat(records["mean"] * records["count"], starts) / merged["count"]
    merged["low"] = np.minimum.reduceat(records["low"], starts)
    merged["high"] = np.maximum.reduceat(records["high"], starts)
    merged["is_start_up"] = np.logical_or.reduceat(records["is_start_up"], starts)
    return merged


def _decoded(blob: object) -> np.ndarray:
    if not isinstance(blob, bytes) or not blob or len(blob) % _STORED.itemsize:
        raise sqlite3.DatabaseError("a bucket is corrupt")
    return np.frombuffer(blob, _STORED)


class Series:
    """Those of one job. Samples wait in memory until they are written, and are read from both.

    Buckets are dropped in the order of their writing, and not by their time. So a clock that is
    wrong for a while, either way, costs only as many buckets as it fills.
    """

    def __init__(self, store: sqlite3.Connection, job: int) -> None:
        self._store = store
        self._job = job
        self._unsaved: _Buckets = {span: {} for span in SPANS}

    def add(self, samples: Mapping[str, Sample], time: float) -> None:
        records = np.array([(_id(name), 1, *each) for name, each in samples.items()], _RECORD)
        for field in ("low", "mean", "high"):
            records = records[np.isfinite(records[field])]
            records[field] = records[field].clip(-_LARGEST, _LARGEST)
        if not records.size:
            return
        for span, buckets in self._unsaved.items():
            number = int(time // step_of(span))
            buckets[number] = _merged(buckets.pop(number, records[:0]), records)
            if len(buckets) > BUCKETS + 1:
                del buckets[next(iter(buckets))]

    def write(self) -> None:
        """Within the caller's transaction, after which it calls `mark_saved`."""
        for span, buckets in self._unsaved.items():
            for number, records in buckets.items():
                whole = _merged(records, *self._stored(span, number, number).values())
                row = (self._job, span, number, whole.astype(_STORED).tobytes())
                self._store.execute("REPLACE INTO buckets VALUES (?, ?, ?, ?)", row)
            self._store.execute(
                "DELETE FROM buckets WHERE rowid IN "
                "(SELECT rowid FROM buckets WHERE span = ? ORDER BY rowid DESC LIMIT -1 OFFSET ?)",
                (span, BUCKETS + 1),
            )

    def mark_saved(self) -> None:
        self._unsaved = {span: {} for span in SPANS}

    def _stored(self, span: int, first: int, last: int) -> dict[int, np.ndarray]:
        rows = self._store.execute(
            "SELECT number, records FROM buckets "
            "WHERE span = ? AND job = ? AND number BETWEEN ? AND ?",
            (span, self._job, first, last),
        )
        return {number: _decoded(blob) for number, blob in rows}

    def read(
        self, names: Sequence[str], span: int, time: float, only_unsaved: bool = False
    ) -> dict[str, list[Point]]:
        """The span that ends at `time`."""
        step = step_of(span)
        last = int(time // step)
        buckets = {} if only_unsaved else self._stored(span, last - BUCKETS, last)
        for number, records in self._unsaved[span].items():
            if last - BUCKETS <= number <= last:
                buckets[number] = _merged(records, buckets.get(number, records[:0]))
        named = {_id(name): name for name in names}
        ids = np.array(list(named), np.uint64)
        points: dict[str, list[Point]] = {name: [] for name in names}
        for number, records in sorted(buckets.items()):
            nearest = records[np.searchsorted(records["id"], ids).clip(max=len(records) - 1)]
            for key, _, low, mean, high, is_start_up in nearest[nearest["id"] == ids].tolist():
                points[named[key]].append((number * step, low, mean, high, is_start_up))
        return points

    def has_any_before(self, time: float, span: int) -> bool:
        """Whether a bucket of this span was saved that had ended by `time`."""
        query = "SELECT 1 FROM buckets WHERE span = ? AND job = ? AND number < ?"
        found = self._store.execute(query, (span, self._job, int(time // step_of(span))))
        return found.fetchone() is not None

    def follows_another_job(self) -> bool:
        latest = self._store.execute("SELECT job FROM buckets ORDER BY rowid DESC LIMIT 1")
        return any(job != self._job for (job,) in latest)
