"""Class labels, which may be text or numbers, and which a site may hold only some of."""

import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import msgspec
import numpy as np

from node_service.data.design.categories import canonical, in_order, key_of, lookalikes
from node_service.network.totals import PerKey, Totals, Union, values_of
from protocol.errors import BadMessageError, InputError, RowError, listed, quoted, require_shape
from protocol.job import Data
from protocol.limits import MAX_CLASSES
from protocol.notices import Notice
from protocol.peer import Array

_TRUTH_PAIRS = ("0/1", "false/true", "no/yes", "n/y", "f/t", "off/on")
_LABELS_SHOWN = 12
_NOTICES_SHOWN = 3
_MOST_SPELLINGS = 1_000


class Coding(msgspec.Struct, frozen=True):
    """How one site spells a classifier's outcome."""

    # Such as "numbers" or "yes/no".
    kind: str
    site: str
    labels: tuple[str, ...]


class Classes:
    """One node's labels. Its target holds their numbers, which it gives in the order they come."""

    def __init__(
        self, data: Data, site: str | None, is_balanced: bool, names_only_classes: bool
    ) -> None:
        """Under masking there is no `site` to be named. A policy may allow only classes to be."""
        self._site = site
        self._is_balanced = is_balanced
        self._names_only_classes = names_only_classes
        self._positive = None if data.positive is None else set(map(key_of, data.positive))
        self._numbers: dict[str, int] = {}
        self._rows: Counter[str] = Counter()
        self._weights: dict[str, float] = {}
        # Its rows by their labels as those are spelt, before `data.positive` is applied.
        self._spellings: Counter[str] = Counter()
        self._weightless: Counter[str] = Counter()

    def add(self, labels: list[str], weights: Array) -> Array:
        """Returns each row's number. One with no weight has none that means anything."""
        spellings = {spelling: at for at, spelling in enumerate(dict.fromkeys(labels))}
        places = np.array([spellings[each] for each in labels], int)
        rows = np.bincount(places, weights > 0, len(spellings)).astype(int).tolist()
        totals = np.bincount(places, weights, len(spellings)).tolist()
        numbers = np.zeros(len(spellings))
        for spelling, at in spellings.items():
            label = class_of(spelling, self._positive)
            if not rows[at]:
                if len(self._weightless) < MAX_CLASSES and not self._names_only_classes:
                    self._weightless[label] += labels.count(spelling)
                continue
            if len(self._spellings) < _MOST_SPELLINGS:
                self._spellings[canonical(spelling)] += rows[at]
            self._rows[label] += rows[at]
            self._weights[label] = self._weights.get(label, 0.0) + totals[at]
            numbers[at] = self._numbers.setdefault(key_of(label), len(self._numbers))
            if len(self._numbers) > MAX_CLASSES:
                raise RowError(labels.index(spelling), f"past the limit of {MAX_CLASSES} classes")
        return numbers.take(places)

    def needs(self) -> Totals:
        weights = self._weights if self._is_balanced else None
        totals: Totals = {"classes": Union(dict(self._rows), weights)}
        # A policy's count is of classes, so it does not cover a rare label within one.
        spellings = self._spellings
        if self._names_only_classes:
            spellings = Counter() if self._positive else self._rows
        if self._site is None:
            return totals | {"spellings": Union(dict(spellings))}
        codings = [coding_of(self._site, spellings)] if spellings else []
        return totals | {
            "codings": PerKey({each.kind: msgspec.json.encode(each).decode() for each in codings}),
            "weightless": Union(dict(self._weightless)),
        }

    def fitted(self, totals: Totals) -> tuple[tuple[str, ...], Array | None, list[Notice]]:
        """The classes, the factor on the weight of each one's rows, and doubts about them."""
        pooled = values_of(totals)
        classes = in_order(pooled["classes"].counts)
        notices = self._coding_notices(pooled)
        if pair := lookalikes(classes):
            both = " and ".join(map(quoted, pair))
            text = f"the labels {both} look alike, but are taken as different classes"
            notices.append(Notice("labels", text))
        keys = list(map(key_of, classes))
        unused = in_order(pooled["weightless"].counts) if self._site is not None else ()
        weightless = [label for label in unused if key_of(label) not in keys]
        for label in weightless:
            text = f"the class {quoted(label)} is left out: none of its rows has weight"
            notices.append(Notice(f"class {label}", text))
        if len(classes) == 1:
            hint = "" if self._positive is None else ": check data.positive"
            hint = ", apart from rows with no weight" if weightless else hint
            raise InputError(f"every row at every node has the label {quoted(classes[0])}{hint}")
        if len(classes) > MAX_CLASSES:
            raise InputError(f"the target is past the limit of {MAX_CLASSES} classes")
        if not self._is_balanced:
            return classes, None, notices
        weights = np.zeros(len(classes))
        for label, weight in pooled["classes"].weights.items():
            weights[keys.index(key_of(label))] += weight
        return classes, weights.mean() / weights, notices

    def _coding_notices(self, pooled: Mapping[str, Any]) -> list[Notice]:
        if self._site is None:
            return check_codings(truth_codings(pooled["spellings"].counts), self._positive)
        try:
            sent = pooled["codings"].values()
            codings = [msgspec.json.decode(each, type=Coding) for each in sent]
        except msgspec.MsgspecError:
            raise BadMessageError("malformed") from None
        return check_codings(codings, self._positive)

    def places_in(self, classes: Sequence[str]) -> np.ndarray:
        """For each of its own numbers, the place of that class among the network's."""
        places = {key_of(label): at for at, label in enumerate(classes)}
        require_shape(len(classes) > 1 and self._numbers.keys() <= places.keys())
        return np.array([places[key] for key in self._numbers], int)


def _are_numbers(labels: Iterable[str]) -> bool:
    return all(key_of(label).lstrip("-").replace(".", "").isdecimal() for label in labels)


def coding_of(site: str, labels: Collection[str]) -> Coding:
    """`labels` are all those of one site, before `data.positive` is applied."""
    keys = set(map(key_of, labels))
    kind = next((pair for pair in _TRUTH_PAIRS if keys <= set(pair.split("/"))), None)
    if kind is None:
        many = "numbers" if _are_numbers(keys) else "words"
        kind = "/".join(sorted(keys)) if len(keys) <= 2 else many
    return Coding(kind, site, in_order(labels)[:_LABELS_SHOWN])


def truth_codings(labels: Collection[str]) -> tuple[Coding, ...]:
    """The spellings of true and false, from pooled labels that do not say who holds which."""
    kinds: dict[str, list[str]] = {}
    for label in labels:
        kinds.setdefault(coding_of("", [label]).kind, []).append(label)
    if len(set(map(key_of, labels))) <= 2 or not kinds.keys() <= set(_TRUTH_PAIRS):
        return ()
    return tuple(coding_of("(masked)", each) for each in kinds.values())


def class_of(spelling: str, positive: Collection[str | float] | None) -> str:
    label = canonical(spelling)
    return label if positive is None else str(int(key_of(label) in map(key_of, positive)))


def check_codings(codings: Sequence[Coding], positive: Collection[str] | None) -> list[Notice]:
    """Refuses sites that spell one truth value in two ways. Returns notices of lesser doubts.

    `positive` has the keys of `data.positive`, which settles it by naming a label of each.
    """

    def described(first: Coding, second: Coding) -> str:
        sites = (
            f"node {quoted(each.site)} has {listed([quoted(label) for label in each.labels])}"
            for each in (second, first)
        )
        return "the sites code the target differently: " + ", but ".join(sites)

    # Where no site has three classes, sites with different pairs more likely spell one pair.
    is_binary = all(len(each.labels) <= 2 for each in codings) and not _are_split_classes(codings)
    notices: list[Notice] = []
    for first, second in itertools.combinations(sorted(codings, key=lambda each: each.site), 2):
        kinds = {first.kind, second.kind}
        is_settled = positive and all(
            any(key_of(label) in positive for label in each.labels) for each in (first, second)
        )
        if is_settled:
            continue
        if kinds <= set(_TRUTH_PAIRS):
            raise InputError(f"{described(first, second)}; list both spellings in data.positive")
        are_two_pairs = is_binary and len(first.labels) == len(second.labels) == 2
        if are_two_pairs or _are_numbers(first.labels) != _are_numbers(second.labels):
            notices.append(Notice(f"coding {len(notices)}", described(first, second)))
    return notices[:_NOTICES_SHOWN]


def _are_split_classes(codings: Sequence[Coding]) -> bool:
    """Whether three or more sites each have numbers that none of the others has."""
    labels = [key_of(label) for each in codings for label in each.labels]
    return len(codings) > 2 and _are_numbers(labels) and len(set(labels)) == len(labels)


def best_labels(classes: Sequence[str], scores: Array) -> list[str | None]:
    """One score a row means two classes, and is positive for the second."""
    scores = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
    gaps = np.isnan(scores.sum(axis=1))
    best = scores.argmax(axis=1)
    return [None if gap else classes[at] for at, gap in zip(best, gaps, strict=True)]


def log_probabilities(scores: Array) -> Array:
    """A column for each class. One score a row means two classes, and is the second's log-odds."""
    if scores.ndim == 1:
        scores = np.column_stack([np.zeros(len(scores)), scores])
    return np.asarray(scores - np.logaddexp.reduce(scores, axis=1, keepdims=True))
