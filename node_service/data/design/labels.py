"""Class labels, which may be text or numbers, and which a site may hold only some of."""

import itertools
from collections.abc import Collection, Iterable, Sequence
from unicodedata import normalize

import numpy as np

from node_service.data.design.categories import canonical, in_order, key_of
from protocol.errors import InputError, listed, quoted
from protocol.peer import Array, Coding

_TRUTH_PAIRS = ("0/1", "false/true", "no/yes", "n/y", "f/t", "off/on")
_LABELS_SHOWN = 12
_WARNINGS_SHOWN = 3


def lookalikes(labels: Iterable[str]) -> tuple[str, str] | None:
    """Two labels that differ only in inner spacing, width or a final full stop."""
    seen: dict[str, str] = {}
    for label in labels:
        bare = "".join(normalize("NFKC", label).casefold().split()).removesuffix(".")
        first = seen.setdefault(bare, label)
        if first != label:
            return first, label
    return None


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


def check_codings(codings: Sequence[Coding], positive: Collection[str] | None) -> list[str]:
    """Refuses sites that spell one truth value in two ways. Returns warnings for lesser doubts.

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
    warnings = []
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
            warnings.append(described(first, second))
    return warnings[:_WARNINGS_SHOWN]


def _are_split_classes(codings: Sequence[Coding]) -> bool:
    """Whether three or more sites each have numbers that none of the others has."""
    labels = [key_of(label) for each in codings for label in each.labels]
    return len(codings) > 2 and _are_numbers(labels) and len(set(labels)) == len(labels)


def best_labels(classes: Sequence[str], scores: Array) -> list[str | None]:
    """One score a row means two classes, and is positive for the second."""
    scores = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
    gaps = np.isnan(scores.sum(axis=1))
    return [
        None if gap else classes[at] for at, gap in zip(scores.argmax(axis=1), gaps, strict=True)
    ]
