"""Finds the job's columns in records, and never guesses between two fields that both fit."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from node_service.data.feeds.payloads.names import Fit, Names, dotted, words_of
from node_service.data.feeds.payloads.record import FieldPath, Origin
from protocol.errors import listed, quoted
from protocol.limits import MAX_FIELDS, MAX_ORIGINS

_MOST_FIELDS_CACHED = 5 * MAX_FIELDS
_MOST_RIVALS = 8


class Binding(NamedTuple):
    """Where the columns are, in records of one origin and shape."""

    origin: Origin
    paths: tuple[FieldPath, ...]
    # A list for each row that such a record holds. A column that is absent has None.
    places: list[list[int | None]]


class _Match(NamedTuple):
    fit: Fit
    place: int
    path: FieldPath


class Binder:
    def __init__(
        self, columns: Sequence[str], target: int | None, warn: Callable[[str], None]
    ) -> None:
        self._columns = columns
        self._target = target
        self._warn = warn
        self._names = Names(columns)
        self._bindings: dict[tuple[Origin, tuple[FieldPath, ...]], Binding] = {}
        self._fields_cached = 0
        # For each origin and column, the fields that have fitted best in any record so far.
        self._rivals: dict[tuple[Origin, int], tuple[Fit, dict[object, str]]] = {}

    def bind(self, origin: Origin, paths: tuple[FieldPath, ...]) -> Binding:
        binding = self._bindings.get((origin, paths))
        if binding is None:
            if self._fields_cached > _MOST_FIELDS_CACHED:
                self._forget_bindings()
            binding = Binding(origin, paths, self._places(origin, paths))
            self._bindings[origin, paths] = binding
            self._fields_cached += len(paths) + 1
        return binding

    def _forget_bindings(self) -> None:
        self._bindings.clear()
        self._fields_cached = 0

    def _places(self, origin: Origin, paths: tuple[FieldPath, ...]) -> list[list[int | None]]:
        matches: dict[int, list[_Match]] = {}
        for place, path in enumerate(paths):
            for column, fit in self._names.columns_for(origin, path):
                matches.setdefault(column, []).append(_Match(fit, place, path))
        for column, found in matches.items():
            best = min(match.fit for match in found)
            matches[column] = [match for match in found if match.fit == best]
        rows = []
        for item in self._items(matches):
            columns = range(len(self._columns))
            places = [self._choose(origin, column, item.get(column, [])) for column in columns]
            if any(place is not None for place in places):
                rows.append(places)
        return rows

    def _items(self, matches: dict[int, list[_Match]]) -> list[dict[int, list[_Match]]]:
        """If the target is in the items of an array, each item is a row, with what is around it.

        An array that holds only features gives no more rows, or the target would count twice.
        """
        leading = matches.get(-1 if self._target is None else self._target) or [
            match for found in matches.values() for match in found
        ]
        arrays = {_array_around(match) for match in leading} - {None}
        if len(arrays) != 1 or (array := arrays.pop()) is None:
            return [matches]
        shared: dict[int, list[_Match]] = {}
        items: dict[str | int, dict[int, list[_Match]]] = {}
        for column, found in matches.items():
            for match in found:
                is_inside = _array_around(match) == array
                holder = items.setdefault(match.path[len(array)], {}) if is_inside else shared
                holder.setdefault(column, []).append(match)
        return [shared | items[number] for number in sorted(items)]

    def _choose(self, origin: Origin, column: int, found: list[_Match]) -> int | None:
        if not found:
            return None
        # Records that differ only in the case of a key have the same field.
        fit = max(found[0].fit, Fit.WHOLE_PATH)
        if len(self._rivals) > MAX_ORIGINS * len(self._columns):
            self._rivals.clear()
        best, rivals = self._rivals.setdefault((origin, column), (fit, {}))
        if fit > best:
            return None
        if fit < best:
            self._complain(column, [*rivals.values(), dotted(found[0].path)])
            rivals = {}
            self._rivals[origin, column] = (fit, rivals)
            self._forget_bindings()
        for match in found[:_MOST_RIVALS]:
            keys = words_of(*(part for part in match.path if isinstance(part, str)))
            if keys not in rivals and len(rivals) < _MOST_RIVALS:
                if rivals:
                    self._forget_bindings()
                rivals[keys] = dotted(match.path)
        if len(found) == 1 and len(rivals) == 1:
            return found[0].place
        paths = [dotted(match.path) for match in found[:_MOST_RIVALS]]
        self._complain(column, paths if len(found) > 1 else list(rivals.values()))
        return None

    def _complain(self, column: int, paths: list[str]) -> None:
        self._warn(
            f"the column {quoted(self._columns[column])} could be any of the fields "
            f"{listed(list(map(quoted, paths)), 4)}: give its whole path"
        )


def _array_around(match: _Match) -> FieldPath | None:
    """The path of the outermost array of objects, if the column has not named one item of it."""
    if match.fit >= Fit.END_OF_PATH:
        for depth, part in enumerate(match.path[:-1]):
            if isinstance(part, int):
                return match.path[:depth]
    return None
