"""A design that waits for what only all the nodes' rows can tell, such as a spline's knots."""

import dataclasses
from collections.abc import Iterator, Mapping

from node_service.data.design.design import Design
from node_service.data.design.formula.expression import Constants, Expression
from node_service.data.design.formula.operators import Number
from node_service.data.design.formula.terms import Formula


def open_calls(design: Design) -> list[Expression]:
    """Those whose constants can be looked for now. One that holds another must wait for it."""
    known = design.constants
    unknown = (call for call in design.pooled_calls() if call.text not in known)
    return [call for call in unknown if call.operands[0].is_known(known)]


def as_number(operand: Expression) -> Expression:
    """The factor that has its values in a `provisional` design."""
    if operand.column is None and operand.gives == "number":
        return operand
    return Expression(f"float({operand.text})", Number(), (operand,))


def provisional(design: Design) -> Design:
    """With all that can be computed so far, so that rows can be counted and checked by it."""
    model = design.model
    known = design.constants
    terms = [tuple(each for each in term if each.is_known(known)) for term in model.terms]
    waiting = [each for each in model.expressions if not each.is_known(known)]
    if not waiting:
        return design
    terms += [(part,) for each in waiting for part in _known_parts(each, known)]
    target = model.target
    if target and not target.is_known(known):
        target = next(_known_parts(target, known))
    offsets = tuple(each for each in model.offsets if each.is_known(known))
    formula = Formula(tuple(filter(None, terms)), target, model.intercept, offsets)
    factors = {each.text for each in formula.factors}
    return dataclasses.replace(
        design,
        formula=formula,
        levels={name: each for name, each in design.levels.items() if name in factors},
        has_classes=design.has_classes and target is model.target,
        local=(),
    )


def _known_parts(expression: Expression, known: Mapping[str, Constants]) -> Iterator[Expression]:
    if not expression.is_known(known):
        for operand in expression.operands:
            yield from _known_parts(operand, known)
    elif expression.columns:
        yield as_number(expression)
