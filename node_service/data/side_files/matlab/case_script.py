"""Follows the assignments in a MATPOWER case file, in order. Any other statement is refused."""

from collections.abc import Collection
from contextlib import suppress

import numpy as np

from node_service.data.side_files.matlab.expressions import Evaluator, Variable, Workspace
from node_service.data.side_files.matlab.tokens import LineError, Token, statements
from protocol.errors import quoted


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What MATPOWER's functions return, in order. `define_constants` sets them all by these names.
_COLUMN_NUMBERS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
# After any of these, MATLAB would run no more of the case's function.
_ENDS = (["end"], ["endfunction"], ["return"])
_EMPTY_STRUCTS = (["struct"], ["struct", "(", ")"])


def case_fields(text: str, wanted: Collection[str]) -> dict[str, Variable]:
    """Those of the `wanted` fields that the case has. Its others may hold anything."""
    workspace = Workspace()
    struct = ""
    for count, tokens in enumerate(statements(text)):
        words = [token.text for token in tokens]
        if words in _ENDS or (words[0] == "function" and count):
            break
        if words[0] == "function":
            struct = next((each.text for each in tokens[1:] if each.kind == "name"), "")
            continue
        with np.errstate(all="ignore"):
            _follow(tokens, words, workspace, wanted)
    structs = [struct, "mpc", *(name.partition(".")[0] for name in workspace.variables)]
    for struct in structs:
        fields = {each: workspace.variables.get(f"{struct}.{each}") for each in wanted}
        if any(fields.values()):
            return {name: each for name, each in fields.items() if each}
    return {}


def _follow(
    tokens: list[Token], words: list[str], workspace: Workspace, wanted: Collection[str]
) -> None:
    line = tokens[0].line
    if words == ["define_constants"]:
        for numbers in _COLUMN_NUMBERS.values():
            _set_numbers(workspace, numbers, line)
    elif words[0] == "[" and words[-3:-1] == ["]", "="] and words[-1] in _COLUMN_NUMBERS:
        names = [each for each in words[1:-3] if each != ","]
        returned = _COLUMN_NUMBERS[words[-1]].values()
        _set_numbers(workspace, dict(zip(names, returned, strict=False)), line)
    elif tokens[0].kind == "name" and words[1:2] in (["="], ["("], ["{"]) and "=" in words:
        _assign(tokens, words, workspace, wanted)
    else:
        raise LineError(
            line,
            f"{quoted(' '.join(words[:8]))} is no assignment, and code is not run here. "
            "Save the case again from MATPOWER, with savecase",
        )


def _set_numbers(workspace: Workspace, numbers: dict[str, int], line: int) -> None:
    for name, number in numbers.items():
        workspace.spend(1, line)
        workspace.variables[name] = Variable(np.array([[float(number)]]), np.array([line]))


def _assign(
    tokens: list[Token], words: list[str], workspace: Workspace, wanted: Collection[str]
) -> None:
    """What is not a number is forgotten, so that any later use of it is refused."""
    name = words[0]
    field = name.partition(".")[2]
    is_text = len(tokens) == 3 and tokens[2].kind == "text"
    value = None
    if field and field not in wanted:
        with suppress(LineError):
            value = _new_value(tokens, workspace)
    elif field or not (is_text or words[2:] in _EMPTY_STRUCTS):
        value = _new_value(tokens, workspace)
    for each in (name, *(f"{name}.{field}" for field in wanted)):
        workspace.variables.pop(each, None)
    if value:
        workspace.variables[name] = value


def _new_value(tokens: list[Token], workspace: Workspace) -> Variable:
    evaluator = Evaluator(tokens, workspace)
    line = tokens[0].line
    if tokens[1].text == "=":
        evaluator.expect(tokens[0].text)
        return evaluator.assigned_value()
    target = evaluator.variable()
    rows, columns = evaluator.subscripts(target.values.shape)
    values = evaluator.assigned_value().values
    shape = (rows.size, columns.size)
    # A row fits a column of the same length.
    if values.size != 1 and values.squeeze().shape != tuple(n for n in shape if n != 1):
        raise LineError(line, "the two sides of '=' differ in size")
    target.values[rows, columns] = values if values.size == 1 else values.reshape(shape)
    target.lines[rows[~np.isfinite(target.values[rows, columns]).all(axis=1)]] = line
    return target
