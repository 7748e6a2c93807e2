"""What Arrow reads: Parquet files, and blocks of delimited text that hold no surprises."""

import json
import math
import re
from collections.abc import Callable, Iterator
from itertools import compress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from node_service.data.tables.columns import Coded, RawColumn
from node_service.data.tables.source import Chunk, Hints, TableSource
from protocol.errors import InputError, quoted
from protocol.limits import MAX_MAGNITUDE

_CELLS_AT_ONCE = 2**17
_SAMPLE_ROWS = 1_000
_QUOTE = ord('"')
_LINE_END = ord("\n")
# Arrow's own allocator keeps what it frees.
pa.set_memory_pool(pa.system_memory_pool())


def _numbers(array: Any, kind: type) -> np.ndarray:
    """Straight from the buffers, since Arrow's own conversion would import pandas."""
    validity, data = array.buffers()
    end = array.offset + len(array)
    values: np.ndarray = np.frombuffer(data or b"", kind, end)[array.offset :]
    if not array.null_count:
        return values
    is_valid = np.unpackbits(np.frombuffer(validity, np.uint8), count=end, bitorder="little")
    return np.where(is_valid[array.offset :], values, np.nan if kind is np.float64 else -1)


def _coded(array: Any) -> Coded:
    """Of a dictionary array. A missing value has the place -1, which is the last."""
    places = _numbers(array.indices, np.int32)
    cells = [*array.dictionary.to_pylist(), None]
    is_used = np.zeros(len(cells), bool)
    is_used[places] = True
    return Coded(list(compress(cells, is_used)), (is_used.cumsum() - 1)[places])


def _has_sound_quotes(text: np.ndarray, delimiter: str) -> bool:
    """Whether each quote opens or closes a whole cell, or is doubled inside one."""
    quotes = np.flatnonzero(text == _QUOTE)
    if len(quotes) % 2:
        return False
    padded = np.pad(text, 1, constant_values=_LINE_END)
    beside = np.concatenate([padded[quotes[::2]], padded[quotes[1::2] + 2]])
    return bool(((beside == ord(delimiter)) | (beside == _LINE_END) | (beside == _QUOTE)).all())


def parse_plain_block(
    block: str, delimiter: str, width: int, positions: list[int], hints: Hints
) -> tuple[list[RawColumn], int] | None:
    """The wanted columns and the number of rows, if each line is one full row that can be read."""
    from pyarrow import csv

    if delimiter == " " or delimiter == hints.decimal_mark or "\x1a" in block[-2:]:
        return None
    if "#" in block and (block.lstrip(" ").startswith("#") or "\n#" in block or " #" in block):
        return None
    content = block.encode(errors="replace")
    codes = np.frombuffer(content, np.uint8)
    if '"' in block and not _has_sound_quotes(codes, delimiter):
        return None
    # Until the decimal mark is known, only whole numbers can be read in just one way.
    number = pa.float64() if hints.decimal_mark else pa.int64()
    types = {str(position): number for position in positions}
    types |= {str(positions[at]): pa.dictionary(pa.int32(), pa.string()) for at in hints.wordy}
    try:
        table = csv.read_csv(
            pa.BufferReader(content),
            csv.ReadOptions(
                use_threads=False,
                block_size=2 * len(content),
                column_names=list(map(str, range(width))),
            ),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=list(hints.missing_words),
                decimal_point=hints.decimal_mark or ".",
            ),
        )
    except pa.ArrowException:
        return None
    has_hexadecimal = not hints.decimal_mark and (b"0x" in content or b"0X" in content)
    lines = np.count_nonzero(codes[:-1] == _LINE_END) + 1
    if has_hexadecimal or table.num_rows != lines:
        return None
    columns = [_text_column(table.column(str(position)).chunk(0)) for position in positions]
    is_empty = np.ones(table.num_rows, bool)
    for column in columns:
        if isinstance(column, Coded):
            is_empty &= np.array([not cell.strip() for cell in column.cells])[column.places]
        elif (np.abs(column) > MAX_MAGNITUDE).any():
            return None
        else:
            is_empty &= np.isnan(column)
    # A row that is empty throughout is no row, which only the careful parser can tell.
    if is_empty.any() and _has_empty_line(block, delimiter, np.flatnonzero(is_empty)):
        return None
    return list(columns), table.num_rows


def _has_empty_line(block: str, delimiter: str, candidates: np.ndarray) -> bool:
    lines = block.split("\n")
    return any(not lines[at].strip(f' "{delimiter}') for at in candidates)


def _text_column(array: Any) -> np.ndarray | Coded:
    if pa.types.is_dictionary(array.type):
        return _coded(array)
    if pa.types.is_floating(array.type):
        return _numbers(array, np.float64)
    values = _numbers(array, np.int64).astype(float)
    if array.null_count:
        validity = np.frombuffer(array.buffers()[0], np.uint8)
        values[np.unpackbits(validity, count=len(array), bitorder="little") == 0] = np.nan
    return values


class Parquet(TableSource):
    """One file, or a folder of parts. Only the wanted columns are ever read."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._parts = _parts_of(path) if path.is_dir() else [path]
        with self._open(self._parts[0]) as file:
            self._schema = file.schema_arrow
            self._fractions = _fractions_in(file.metadata)
        index = _pandas_index(self._schema)
        self.names = tuple(name for name in self._schema.names if name not in index)
        # A named index can be asked for, but is no feature by default.
        self.index_names = tuple(name for name in index if not name.startswith("__index_level_"))
        self._partitions = [_partition_of(part, path) for part in self._parts]
        keys = [key for key in self._partitions[0] if key not in self._schema.names]
        self.names += (*keys, *self.index_names)

    def _open(self, part: Path) -> Any:
        from pyarrow import parquet

        return parquet.ParquetFile(part, buffer_size=2**16, pre_buffer=False)

    def is_readable(self, position: int) -> bool:
        name = self.names[position]
        if name not in self._schema.names:
            return True
        kind = self._schema.types[self._schema.names.index(name)]
        unusable = (pa.types.is_nested, pa.types.is_binary, pa.types.is_large_binary)
        return not any(test(kind) for test in (*unusable, pa.types.is_fixed_size_binary))

    def known_fraction(self, position: int) -> float | None:
        return self._fractions.get(self.names[position])

    def chunks(self, positions: list[int], hints: Callable[[], Hints] | None) -> Iterator[Chunk]:
        names = [self.names[at] for at in positions]
        stored = [name for name in dict.fromkeys(names) if name in self._schema.names]
        size = max(_CELLS_AT_ONCE // max(len(names), 1), 500) if hints else _SAMPLE_ROWS
        clocks = hints().clocks if hints else ()
        row = 1
        for part, partition in zip(self._parts, self._partitions, strict=True):
            with self._open(part) as file:
                if missing := set(stored) - set(file.schema_arrow.names):
                    raise InputError(f"{part} has no column {quoted(min(missing))}")
                for batch in file.iter_batches(size, columns=stored, use_threads=False):
                    count = batch.num_rows
                    columns = [
                        _typed_column(batch.column(name), at in clocks)
                        if name in stored
                        else Coded([partition.get(name)], np.zeros(count, int))
                        for at, name in enumerate(names)
                    ]
                    yield Chunk(columns, range(row, row + count))
                    row += count


def _fractions_in(metadata: Any) -> dict[str, float]:
    """From the first row group's extremes. To read one value would unpack pages of thousands."""
    fractions = {}
    for at in range(metadata.num_columns if metadata.num_row_groups else 0):
        column = metadata.row_group(0).column(at)
        statistics = column.statistics
        if column.physical_type in ("FLOAT", "DOUBLE") and statistics and statistics.has_min_max:
            for value in (statistics.min, statistics.max):
                if math.isfinite(value) and value % 1:
                    fractions[column.path_in_schema] = value
    return fractions


def _typed_column(array: Any, keeps_zone: bool = False) -> RawColumn:
    kind = array.type
    if pa.types.is_dictionary(kind):
        return _typed_column(array.dictionary_decode(), keeps_zone)
    if kind == pa.float64():
        return _numbers(array, np.float64)
    if kind == pa.int64() and not array.null_count:
        return _numbers(array, np.int64)
    if kind == pa.float32():
        return _numbers(array.cast(pa.float64()), np.float64).astype(np.float32)
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        return _numbers(array.cast(pa.float64(), safe=False), np.float64)
    if pa.types.is_timestamp(kind):  # Python's times stop at microseconds
        array = array.cast(pa.timestamp("us", kind.tz if keeps_zone else None), safe=False)
    elif pa.types.is_time64(kind):
        array = array.cast(pa.time64("us"), safe=False)
    elif pa.types.is_duration(kind):
        array = array.cast(pa.duration("us"), safe=False)
    elif pa.types.is_null(kind):
        return np.full(len(array), np.nan)
    return _coded(array.dictionary_encode())


def _parts_of(folder: Path) -> list[Path]:
    def is_part(path: Path) -> bool:
        is_hidden = any(each[0] in "._" for each in path.relative_to(folder).parts)
        return path.is_file() and not is_hidden

    parts = sorted(filter(is_part, folder.rglob("*")), key=_natural_order)
    for part in parts:
        with part.open("rb") as file:
            if file.read(4) != b"PAR1":
                raise InputError(f"{folder} is a folder, but {part.name} in it is not Parquet")
    if not parts:
        raise InputError(f"{folder} is a folder with no Parquet parts")
    return parts


def _natural_order(path: Path) -> str:
    """So that part 10 follows part 9."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path))


def _partition_of(part: Path, folder: Path) -> dict[str, str | None]:
    """The columns that Hive keeps in the names of folders, such as `ward=north`."""
    pairs = (each.split("=", 1) for each in part.relative_to(folder).parent.parts if "=" in each)
    missing = "__HIVE_DEFAULT_PARTITION__"
    return {key: None if value == missing else unquote(value) for key, value in pairs}


def _pandas_index(schema: Any) -> list[str]:
    described = json.loads((schema.metadata or {}).get(b"pandas", "{}"))
    named = [each for each in described.get("index_columns", ()) if each in schema.names]
    return named or [name for name in schema.names if name.startswith("__index_level_")]
