"""A formula's terms, and the columns that each gets, as in statsmodels.

Sources: Wilkinson and Rogers, "Symbolic description of factorial models for analysis of variance",
1973; and for the coding of categories, the patsy manual's "How formulas work".
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import combinations
from typing import TypeAlias

from node_service.data.design.formula import parser
from node_service.data.design.formula.expression import Expression
from node_service.data.design.formula.functions import Offset
from node_service.data.design.formula.tokens import Tokens
from protocol.errors import InputError, quoted
from protocol.limits import MAX_FACTORS_IN_A_TERM, MAX_TERMS

# A product of factors. The intercept has none.
Term: TypeAlias = tuple[Expression, ...]
# The categories in one part of a term, each with whether it keeps a column for every level.
Coding: TypeAlias = dict[str, bool]

_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "**": 4, "^": 4}
# The most products that one formula may try, whether or not they give new terms.
_MOST_PRODUCTS = 50 * MAX_TERMS


@dataclass(frozen=True)
class Formula:
    terms: tuple[Term, ...]
    target: Expression | None = None
    intercept: bool = True
    offsets: tuple[Expression, ...] = ()

    @cached_property
    def factors(self) -> tuple[Expression, ...]:
        return tuple({each.text: each for term in self.terms for each in term}.values())

    @property
    def features(self) -> tuple[str, ...]:
        """The columns that its right side reads."""
        right = (*self.factors, *self.offsets)
        return tuple(dict.fromkeys(column for each in right for column in each.columns))

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return (*self.factors, *self.offsets, *filter(None, [self.target]))


def name_of(term: Term) -> str:
    return ":".join(each.text for each in term)


def key_of_term(term: Term) -> frozenset[str]:
    return frozenset(each.text for each in term)


@dataclass
class _Sum:
    terms: dict[frozenset[str], Term]
    # Whether it adds the intercept or removes it, if it does either.
    intercept: bool | None = None


class _TermReader:
    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self._products = 0

    def read(self, above: int = 0) -> _Sum:
        tokens = self._tokens
        with tokens.nested():
            left = self._first()
            while (precedence := _PRECEDENCE.get(tokens.peek().text, 0)) > above:
                sign = tokens.take().text
                if sign in ("**", "^"):
                    left = self._power(left)
                else:
                    left = self._combined(sign, left, self.read(precedence))
                if len(left.terms) > MAX_TERMS:
                    raise _too_many()
        return left

    def _first(self) -> _Sum:
        tokens = self._tokens
        if sign := tokens.skip("+", "-"):
            operand = self.read(_PRECEDENCE[":"])
            if sign == "-" and operand.terms:
                raise InputError("a minus sign must follow the terms from which it removes one")
            return self._combined(sign, _Sum({}), operand)
        if tokens.skip("("):
            inner = self.read()
            if tokens.peek().text == "|":
                raise InputError(
                    "it has no random effects: for each site's own terms, use data.local"
                )
            tokens.expect(")")
            if inner.intercept is False:  # R would remove it, and statsmodels would not
                raise InputError("to remove the intercept, write - 1 outside the brackets")
            return inner
        factor = parser.atom(tokens)
        if factor.text in ("0", "1"):
            return _Sum({}, factor.text == "1")
        if not factor.columns:
            raise InputError(f"{quoted(factor.text)} is no term: write arithmetic inside I(...)")
        return _sum_of([(_named(factor),)])

    def _combined(self, sign: str, left: _Sum, right: _Sum) -> _Sum:
        self._spend(len(right.terms))
        if sign in ("+", "-"):
            if sign == "-" and right.terms and left.terms.keys().isdisjoint(right.terms):
                absent = name_of(next(iter(right.terms.values())))
                raise InputError(f"it has no term {quoted(absent)} to remove")
            for key, term in right.terms.items():
                left.terms.setdefault(key, term) if sign == "+" else left.terms.pop(key, None)
            if right.intercept is not None:
                left.intercept = right.intercept == (sign == "+")
            return left
        if left.intercept is not None or right.intercept is not None:
            raise InputError(
                f"0 and 1 cannot go with {quoted(sign)}: write arithmetic inside I(...)"
            )
        lefts, rights = list(left.terms.values()), list(right.terms.values())
        if sign == "/":
            whole = tuple(factor for term in lefts for factor in term)
            return _sum_of([*lefts, *self._products_of([whole], rights)])
        return _sum_of(
            [*(lefts + rights if sign == "*" else ()), *self._products_of(lefts, rights)]
        )

    def _power(self, base: _Sum) -> _Sum:
        exponent = self._tokens.peek().text
        if not (exponent.isascii() and exponent.isdecimal() and exponent.strip("0")):
            raise self._tokens.unexpected("a whole number above 0")
        self._tokens.take()
        if len(base.terms) < 2 or base.intercept is not None:
            raise InputError("** crosses the terms of a sum: for a power, write I(x ** 2)")
        terms = list(base.terms.values())
        power = base
        for _ in range(int(min(float(exponent), len(terms))) - 1):
            lower = list(power.terms.values())
            power = _sum_of([*lower, *self._products_of(terms, lower)])
        return power

    def _products_of(self, lefts: Sequence[Term], rights: Sequence[Term]) -> Iterator[Term]:
        self._spend(len(lefts) * (len(rights) + 1))
        for left in lefts:
            for right in rights:
                term = tuple({each.text: each for each in left + right}.values())
                if len(term) > MAX_FACTORS_IN_A_TERM:
                    raise InputError(f"a term is past the limit of {MAX_FACTORS_IN_A_TERM} factors")
                yield term

    def _spend(self, products: int) -> None:
        self._products += products
        if self._products > _MOST_PRODUCTS:
            raise _too_many()


def _too_many() -> InputError:
    return InputError(f"it expands past the limit of {MAX_TERMS:,} terms")


def _sum_of(terms: Iterable[Term]) -> _Sum:
    distinct: dict[frozenset[str], Term] = {}
    for term in terms:
        distinct.setdefault(key_of_term(term), term)
    return _Sum(distinct)


def _named(factor: Expression) -> Expression:
    """A column's parameter has the column's own name, however the formula quotes it."""
    return factor if factor.column is None else replace(factor, text=factor.column)


def parse_terms(text: str) -> list[Term]:
    """Of a right side alone."""
    tokens = Tokens(text)
    terms = _TermReader(tokens).read().terms
    tokens.expect("")
    return list(terms.values())


@lru_cache(maxsize=16)
def parse_formula(text: str) -> Formula:
    """Raises `InputError`."""
    tokens = Tokens(text)
    target = None if tokens.peek().text == "~" else _named(parser.atom(tokens))
    if tokens.peek().text in _PRECEDENCE:
        raise InputError("it needs one target and then ~: write arithmetic on that inside I(...)")
    tokens.expect("~")
    right = _TermReader(tokens).read()
    tokens.expect("")
    if target and (target.gives == "columns" or not target.columns or _is_offset(target)):
        raise InputError(f"{quoted(target.text)} cannot be the target")
    terms = []
    offsets = []
    for term in right.terms.values():
        if not any(map(_is_offset, term)):
            terms.append(term)
        elif len(term) == 1:
            offsets.append(term[0])
        else:
            raise InputError(f"an offset cannot be in a product, as in {quoted(name_of(term))}")
    return Formula(tuple(terms), target, right.intercept is not False, tuple(offsets))


def _is_offset(factor: Expression) -> bool:
    return isinstance(factor.function, Offset)


def coded_terms(
    terms: Sequence[Term], categories: Collection[str], intercept: bool
) -> Iterator[tuple[Term, Coding]]:
    """Each part of each term, in the order of their columns.

    Terms with the same numeric factors go together, with fewer factors first. A term spans all the
    products of some of its categories. It gets columns for those that no earlier term has spanned.
    """
    groups: dict[frozenset[str], list[Term]] = {frozenset(): []}
    for term in terms:
        groups.setdefault(key_of_term(term).difference(categories), []).append(term)
    for numeric, group in groups.items():
        spanned: set[frozenset[str]] = {frozenset()} if intercept and not numeric else set()
        for term in sorted(group, key=len):
            names = [each.text for each in term if each.text in categories]
            subsets = (each for size in range(len(names) + 1) for each in combinations(names, size))
            new = [each for each in subsets if frozenset(each) not in spanned]
            spanned.update(map(frozenset, new))
            parts = [dict.fromkeys(each, False) for each in new]
            while _join_two(parts):
                pass
            yield from ((term, part) for part in parts)


def _join_two(parts: list[Coding]) -> bool:
    """A part, and the same part times a category less one level, are that part times all of it."""
    for at, short in enumerate(parts):
        for long in parts[at + 1 :]:
            if len(long) == len(short) + 1 and short.items() <= long.items():
                (added,) = long.keys() - short.keys()
                if not long[added]:
                    long[added] = True
                    del parts[at]
                    return True
    return False
