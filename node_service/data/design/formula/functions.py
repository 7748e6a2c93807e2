"""The functions that a formula may call, and how a call's arguments are bound to each."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from msgspec import defstruct
from msgspec.structs import fields

from node_service.data.design.categories import canonical
from node_service.data.design.formula import bases, clock, grouping, operators
from node_service.data.design.formula.expression import Expression, Function
from protocol.errors import InputError, counted, naming, quoted, suggestion
from protocol.settings import parse_section


class Identity(Function, frozen=True):
    """`I` only keeps its operand's signs from the formula, so the parser leaves no call of it."""


class Offset(operators.Number, frozen=True):
    """A term whose coefficient is 1."""


class Option(NamedTuple):
    """An argument that cannot be an operand: a list, a table, `True`, `False` or `None`."""

    text: str
    value: Any


_FUNCTIONS: dict[str, Any] = {
    **{"I": Identity, "offset": Offset, "float": operators.Number, "where": operators.Choose},
    **{"round": operators.Round, "clip": operators.Clip},
    **{"complete": operators.Complete, "isna": operators.Lacking, "notna": operators.Complete},
    **{"C": grouping.Category, "merge": grouping.Merge, "cut": grouping.Cut},
    **{"center": bases.Center, "standardize": bases.Standardize, "scale": bases.Standardize},
    **{"poly": bases.Poly, "bs": bases.Splines, "cycle": clock.Cycle},
    **{
        name: defstruct(name, [], bases=(clock.TimePart,), namespace={"name": name}, frozen=True)
        for name in clock.PARTS
    },
}
_OTHER_NAMES = {"min": "minimum", "max": "maximum", "pow": "power", "isnan": "isna", "factor": "C"}
_LIBRARIES = ("np.", "numpy.", "pd.", "math.")
_NAMES = sorted(name for name in (*_FUNCTIONS, *operators.OF_ONE, *operators.OF_TWO) if name > "A")


def bound(
    name: str, arguments: Sequence[Expression | Option], keywords: Mapping[str, Any]
) -> tuple[Function, tuple[Expression, ...]]:
    """The function with its options set, and its operands. Raises `InputError`."""
    given = name
    for library in _LIBRARIES:
        name = name.removeprefix(library)
    name = _OTHER_NAMES.get(name, name)
    if name not in _NAMES:
        raise InputError(f"there is no function {quoted(given)}: {suggestion(name, _NAMES)}")
    kind = _FUNCTIONS.get(name)
    fewest, most = kind.arity if kind else (1, 1) if name in operators.OF_ONE else (2, 2)
    operands = tuple(each for each in arguments[:most] if isinstance(each, Expression))
    if len(operands) < max(fewest, len(arguments[:most])):
        raise InputError(f"{name} needs {counted(fewest, 'column')} or expression first")
    options = list(map(constant_of, arguments[most:]))
    if kind is None:
        if options or keywords:
            raise InputError(f"{name} takes only {counted(most, 'argument')}")
        return operators.Arithmetic(name), operands
    function = parse_section(kind, name, _table(name, kind, options, keywords))
    with naming(name):
        function.check()
    return function, operands


def constant_of(argument: Expression | Option) -> Any:
    if isinstance(argument, Option):
        return argument.value
    value = argument.constant
    if value is None:
        raise InputError(f"{quoted(argument.text)} must be a constant here")
    return (
        int(value) if isinstance(value, float) and abs(value) < 2**53 and value % 1 == 0 else value
    )


def _table(
    name: str, kind: type[Function], options: list[Any], keywords: Mapping[str, Any]
) -> dict[str, Any]:
    if kind is grouping.Merge:
        return {"groups": _groups(options, keywords)}
    # A field cannot have the name of a method.
    renamed = {"levels": "listed", "ref": "reference"} if kind is grouping.Category else {}
    keys = kind.__struct_fields__
    if len(options) > len(keys) or (keywords and not keys):
        raise InputError(f"{name} has too many arguments")
    table = dict(zip(keys, options, strict=False))
    for key, value in keywords.items():
        if renamed.get(key, key) in table:
            raise InputError(f"{name} is given {quoted(key)} twice")
        table[renamed.get(key, key)] = value
    for field in fields(kind):
        if field.required and field.name not in table:
            raise InputError(f"{name} needs its {field.name}")
    return table


def _groups(options: list[Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
    groups = dict(keywords)
    for option in options:
        if isinstance(option, list):
            option = {"+".join(map(canonical, option)): option}
        if not isinstance(option, dict):
            raise InputError("merge takes lists of levels, as in merge(x, [1, 2], high=[3, 4])")
        groups |= option
    return groups
