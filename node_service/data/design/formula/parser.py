"""Reads an expression, with Python's operators and their precedence, into a tree.

The parsers of patsy and formulaic hand each factor to `eval`. Python's own cannot read `PM2.5`.
"""

import math
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
from typing import Any

from node_service.data.design.dates import seconds_of
from node_service.data.design.formula import functions, operators
from node_service.data.design.formula.expression import Expression, Frame, Function, as_numbers
from node_service.data.design.formula.functions import Option, constant_of
from node_service.data.design.formula.tokens import Tokens, check_depth
from protocol.errors import InputError, quoted
from protocol.limits import MAX_FORMULA_CALLS

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)
# As in pandas' queries, `&` and `|` are `and` and `or`. As in R, `^` is a power.
_PRECEDENCE = {
    **{"or": _OR, "|": _OR, "and": _AND, "&": _AND, "+": _SUM, "-": _SUM},
    **dict.fromkeys(("==", "!=", "in", "not", *operators.ORDERS), _COMPARISON),
    **dict.fromkeys(("*", "/", "//", "%"), _PRODUCT),
    **{"**": _POWER, "^": _POWER},
}
_NUMBERS = {
    f"{library}{name}": value
    for name, value in (("pi", math.pi), ("inf", math.inf))
    for library in ("", "np.", "math.")
}
_WORDS = {"True": True, "False": False, "true": True, "false": False, "None": None}


@lru_cache(maxsize=64)
def parse_expression(text: str) -> Expression:
    """Raises `InputError`."""
    tokens = Tokens(text)
    tree = expression(tokens)
    tokens.expect("")
    return tree


def expression(tokens: Tokens, above: int = 0) -> Expression:
    """As far as its operators bind more tightly than `above`."""
    with tokens.nested():
        left = _prefixed(tokens)
        while (precedence := _PRECEDENCE.get(tokens.peek().text, 0)) > above:
            if precedence == _COMPARISON:
                left = _comparisons(tokens, left)
                continue
            sign = tokens.take().text
            right = expression(tokens, _SIGN - 1 if precedence == _POWER else precedence)
            function: Function = operators.Arithmetic(sign.replace("^", "**"))
            if precedence in (_OR, _AND):
                function = operators.Connective(decisive=precedence == _OR)
            left = _call(f"{left.text} {sign} {right.text}", function, left, right)
        return left


def _prefixed(tokens: Tokens) -> Expression:
    if sign := tokens.skip("not", "~"):
        operand = expression(tokens, _NOT)
        return _call(f"{'not ' if sign == 'not' else sign}{operand.text}", operators.Not(), operand)
    if sign := tokens.skip("-", "+"):
        operand = expression(tokens, _SIGN)
        function = operators.Arithmetic("negative") if sign == "-" else operators.Number()
        return _call(sign + operand.text, function, operand)
    if tokens.skip("("):
        inner = expression(tokens)
        tokens.expect(")")
        return _renamed(inner, f"({inner.text})")
    return atom(tokens)


def atom(tokens: Tokens) -> Expression:
    """A constant, a column or a call."""
    kind, text, _ = tokens.peek()
    if kind not in ("number", "text", "quoted", "name") or text == "None":
        raise tokens.unexpected("a column, a number or a function")
    tokens.take()
    if kind == "number":
        is_code = text.isdecimal() and len(text) > 15  # it has more digits than a float
        return Expression(text, constant=text if is_code else float(text))
    if kind == "text":
        return Expression(text, constant=text[1:-1])
    if kind == "quoted":
        return Expression(text, column=text[1:-1])
    if tokens.peek().text == "(":
        return _named_call(tokens, text)
    if text in _NUMBERS or text in _WORDS:
        return Expression(text, constant=float(_NUMBERS.get(text) or _WORDS[text] or 0))
    return Expression.of_column(text)


def _named_call(tokens: Tokens, name: str) -> Expression:
    text, arguments, keywords = _arguments(tokens, name)
    if name == "Q":
        column = constant_of(arguments[0]) if len(arguments) == 1 and not keywords else None
        if not (isinstance(column, str) and column):
            raise InputError('Q takes the name of one column, as in Q("body mass")')
        return Expression(text, column=column)
    function, operands = functions.bound(name, arguments, keywords)
    if isinstance(function, functions.Identity):
        return _renamed(operands[0], text)
    return _call(text, function, *operands)


def _arguments(tokens: Tokens, name: str) -> tuple[str, list[Expression | Option], dict[str, Any]]:
    """The text of the whole call, and its arguments by position and by name."""
    texts = []
    arguments = []
    keywords: dict[str, Any] = {}
    tokens.expect("(")
    for _ in tokens.items_until(")"):
        key = ""
        if tokens.peek().kind == "name" and tokens.peek(1).text == "=":
            key = tokens.take().text
            tokens.take()
        argument = _argument(tokens)
        if key in keywords or (keywords and not key):
            raise InputError(f"in {name}, named arguments must come last, and each once")
        if key:
            keywords[key] = constant_of(argument)
        else:
            arguments.append(argument)
        texts.append(f"{key}={argument.text}" if key else argument.text)
    return f"{name}({', '.join(texts)})", arguments, keywords


def _argument(tokens: Tokens) -> Expression | Option:
    text = tokens.peek().text
    with tokens.nested():
        if text in ("[", "{"):
            return _list(tokens) if text == "[" else _table(tokens)
        if text in _WORDS and tokens.peek(1).text in (",", ")"):
            return Option(tokens.take().text, _WORDS[text])
        if text == "Treatment" and tokens.peek(1).text == "(":
            text, arguments, keywords = _arguments(tokens, tokens.take().text)
            given = [*map(constant_of, arguments), *keywords.values()]
            if len(given) > 1 or keywords.keys() - {"reference"}:
                raise InputError("Treatment takes only its reference level")
            return Option(text, given[0] if given else None)
    return expression(tokens)


def _list(tokens: Tokens) -> Option:
    opening = tokens.skip("[", "(")
    if not opening:
        raise tokens.unexpected("a list, such as [1, 2],")
    closing = "]" if opening == "[" else ")"
    items = [expression(tokens) for _ in tokens.items_until(closing)]
    cells = [_cell(each) for each in items]
    return Option(f"[{', '.join(each.text for each in items)}]", cells)


def _cell(item: Expression) -> Any:
    """`True` stays a word, since it may be a category's level."""
    return item.text if item.text in _WORDS else constant_of(item)


def _table(tokens: Tokens) -> Option:
    texts = []
    table = {}
    tokens.expect("{")
    for _ in tokens.items_until("}"):
        key = atom(tokens)
        tokens.expect(":")
        cells = _list(tokens)
        table[str(constant_of(key))] = cells.value
        texts.append(f"{key.text}: {cells.text}")
    return Option(f"{{{', '.join(texts)}}}", table)


def _comparisons(tokens: Tokens, left: Expression) -> Expression:
    """A chain such as `0 < x <= 1` holds if each of its links does."""
    text = left.text
    links = []
    while _PRECEDENCE.get(tokens.peek().text) == _COMPARISON:
        sign = tokens.take().text
        if sign == "not":
            tokens.expect("in")
            sign = "not in"
        if sign.endswith("in"):
            cells = _list(tokens)
            text += f" {sign} {cells.text}"
            link = _call(text, operators.Among(tuple(cells.value)), left)
        else:
            right = expression(tokens, _COMPARISON)
            text += f" {sign} {right.text}"
            link = _comparison(text, sign, left, right)
            left = right
        links.append(_call(text, operators.Not(), link) if sign in ("!=", "not in") else link)
        check_depth(len(links))
    return _call(text, operators.Connective(decisive=False), *links) if links[1:] else links[0]


def _comparison(text: str, sign: str, left: Expression, right: Expression) -> Expression:
    if sign in operators.ORDERS:
        dates = [_date(each.constant) for each in (left, right) if isinstance(each.constant, str)]
        if not dates:
            return _call(text, operators.Order(sign), left, right)
        seconds = seconds_of(dates[0])
        sides = (
            each if each.columns else replace(each, constant=seconds) for each in (left, right)
        )
        return _call(text, operators.Order(sign, "instant" if dates[0].tzinfo else "clock"), *sides)
    for side, other in ((left, right), (right, left)):
        if other.constant is not None:
            return _call(text, operators.Among((other.constant,)), side)
    return _call(text, operators.Equal(), left, right)


def _date(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"{quoted(text)} is no date such as '2026-03-14', and other text has no order"
        ) from None


def _call(text: str, function: Function, *operands: Expression) -> Expression:
    """A call on constants alone becomes a constant."""
    for operand in operands:
        if operand.gives == "columns" or isinstance(operand.function, functions.Offset):
            raise InputError(f"{quoted(operand.text)} cannot be used inside {quoted(text)}")
        if isinstance(operand.constant, str):
            raise InputError(f"in {quoted(text)}, the text {operand.text:.60} is no number")
        if operand.gives == "labels" and function.reading() not in ("text", "any", "presence"):
            raise InputError(f"in {quoted(text)}, a category is used as a number")
    depth = 1 + max(each.depth for each in operands)
    check_depth(depth)
    size = 1 + sum(each.size for each in operands)
    if size > MAX_FORMULA_CALLS:
        raise InputError(f"an expression is past the limit of {MAX_FORMULA_CALLS:,} operations")
    call = Expression(text, function, operands, depth=depth, size=size)
    if call.columns:
        return call
    if function.lacks() or function.gives in ("labels", "columns"):
        raise InputError(f"{quoted(text)} uses no column")
    value = as_numbers(call.evaluate(Frame({}, 1))).item()
    if math.isnan(value):
        raise InputError(f"{quoted(text)} is undefined")
    return Expression(text, constant=value)


def _renamed(tree: Expression, text: str) -> Expression:
    """A call that has constants is known by its text, so that one stays as it is."""
    return tree if tree.function and tree.function.lacks() else replace(tree, text=text)
