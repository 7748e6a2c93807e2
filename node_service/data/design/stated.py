"""The model that a job's `[data]` states: its formula, its filter and its local terms."""

from collections.abc import Iterator, Sequence

from msgspec import UNSET
from msgspec.structs import replace

from node_service.data.design.formula.expression import Expression
from node_service.data.design.formula.operators import Connective
from node_service.data.design.formula.parser import parse_expression
from node_service.data.design.formula.terms import (
    Formula,
    Term,
    key_of_term,
    name_of,
    parse_formula,
    parse_terms,
)
from node_service.data.design.formula.tokens import Tokens
from protocol.errors import InputError, naming, quoted, suggestion
from protocol.job import Data, check_features

INTERCEPT = "intercept"


def formula_of(data: Data) -> Formula | None:
    with naming("data.formula"):
        return None if data.formula is UNSET else parse_formula(data.formula)


def conditions_of(data: Data) -> tuple[Expression, ...]:
    """The parts of `data.where` that are joined by `and`."""
    if data.where is UNSET:
        return ()
    with naming("data.where"):
        condition = parse_expression(data.where)
        if not condition.columns or (condition.gives != "truth" and condition.column is None):
            raise InputError(f"{quoted(data.where)} is no condition on a column, as x > 0 is")
        for call in condition.pooled_calls():
            assert call.function is not None
            raise InputError(f"{quoted(call.text)} needs {call.function.lacks()}")
    return tuple(_conjuncts(condition))


def _conjuncts(condition: Expression) -> Iterator[Expression]:
    if condition.function == Connective(decisive=False):
        for operand in condition.operands:
            yield from _conjuncts(operand)
    else:
        yield condition


def bare_constants(data: Data) -> set[str]:
    """The names of those that it uses, and that a column could have too."""
    texts = (data.formula or "", data.where or "")
    return {token.text for text in texts for token in Tokens(text).all} & {"pi", "inf"}


def spelt_out(data: Data) -> Data:
    """With the target, the features and the intercept that its formula implies."""
    conditions_of(data)
    formula = formula_of(data)
    if formula is None:
        return data
    features = formula.features
    target = data.target
    if formula.target:
        own = [name for name in formula.target.columns if name not in features]
        if not own:
            raise InputError(f"data.formula has {quoted(formula.target.columns[0])} on both sides")
        target = own[0]
    if data.target not in (None, target) or data.features not in (None, features):
        key = "features" if data.target in (None, target) else "target"
        raise InputError(f"data.formula names the columns, so leave out data.{key}")
    data = replace(
        data, target=target, features=features, intercept=data.intercept and formula.intercept
    )
    with naming("data.formula"):
        check_features(data, features)
        for name in data.categories if not features else ():
            raise InputError(f"it does not use the category {quoted(name)}")
    return data


def local_terms(data: Data, terms: Sequence[Term]) -> tuple[str, ...]:
    """The names of those of the model's terms that `data.local` lists, and maybe `INTERCEPT`."""
    names = {key_of_term(term): name_of(term) for term in terms}
    known = [*names.values(), *([INTERCEPT] if data.intercept else ())]
    local = []
    for text in data.local or ():
        if text in known or (data.intercept and text in ("1", "Intercept")):
            local.append(text if text in known else INTERCEPT)
            continue
        with naming("data.local"):
            listed = list(map(key_of_term, parse_terms(text)))
            if not (listed and all(key in names for key in listed)):
                raise InputError(f"the model has no term {quoted(text)}: {suggestion(text, known)}")
        local += [names[key] for key in listed]
    return tuple(dict.fromkeys(local))
