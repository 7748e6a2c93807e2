"""Which levels a factor has, and which of them is its reference."""

from collections.abc import Iterator, Mapping, Sequence

from node_service.data.design.categories import canonical, key_of, lookalikes
from node_service.data.design.columns import Levels
from node_service.data.design.formula.expression import Constants, Expression
from node_service.data.design.formula.grouping import Category
from protocol.errors import InputError, quoted, suggestion
from protocol.job import Data
from protocol.notices import Notice


def levels_of(
    factor: Expression, found: tuple[str, ...], declared: Levels, constants: Mapping[str, Constants]
) -> tuple[str, ...]:
    """Of the levels that a function can give, such as the hours, only those found are kept."""
    listed = {name: each for name, each in declared.items() if each}
    possible = tuple(factor.levels(listed, constants) or ())
    is_listed = not listed.keys().isdisjoint(factor.columns) and factor.gives != "truth"
    if isinstance(factor.function, Category) and factor.function.listed:
        is_listed = True
    if not possible or not found:
        return possible or found
    keys = set(map(key_of, found))
    return tuple(each for each in possible if is_listed or key_of(each) in keys)


def reference_of(factor: Expression, choices: Sequence[str], data: Data) -> str:
    """`data.reference` is for a column, and for `C` or `merge` of that column."""
    column = factor.operands[0].column if factor.gives == "labels" else factor.column
    key = "data.reference"
    given = (data.reference or {}).get(column or "", choices[0])
    if isinstance(factor.function, Category) and factor.function.reference is not None:
        key = "data.formula"
        given = factor.function.reference
    reference = canonical(given)
    if key_of(reference) not in map(key_of, choices):
        raise InputError(
            f"{key}: {quoted(factor.text)} has no level {quoted(reference)}: "
            f"{suggestion(reference, choices)}"
        )
    return reference


def level_notices(levels: Levels) -> Iterator[Notice]:
    for feature, each in levels.items():
        name = quoted(feature)
        if len(each) == 1:
            text = f"the category {name} has only the level {quoted(each[0])}"
            yield Notice(f"levels of {feature}", text)
        elif pair := lookalikes(each):
            both = " and ".join(map(quoted, pair))
            text = f"{both} look alike, but are different levels of {name}"
            yield Notice(f"levels of {feature}", text)
