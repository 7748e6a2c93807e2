"""Works out MATLAB's arithmetic on real matrices, within limits of size and depth.

    expression = sum [":" sum [":" sum]]
    sum        = product {("+" | "-") product}
    product    = signed {("*" | "/" | ".*" | "./") signed}
    signed     = {"+" | "-"} operand {"'" | ("^" | ".^") {"+" | "-"} operand}
    operand    = number | name ["(" subscripts ")"] | function "(" expression ")"
               | "(" expression ")" | "[" rows "]"

Every value has two dimensions.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from node_service.data.side_files.matlab.tokens import LineError, Token
from protocol.errors import quoted
from protocol.peer import Array

_DEEPEST = 32
_MOST_NUMBERS = 10**7
# However small its operands, an operation takes about as long as this many numbers do.
_OVERHEAD = 20
_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "abs": np.abs,
    "acos": np.arccos,
    "acosd": lambda x: np.degrees(np.arccos(x)),
    "asin": np.arcsin,
    "atan": np.arctan,
    "cos": np.cos,
    "cosd": lambda x: np.cos(np.radians(x)),
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sin": np.sin,
    "sind": lambda x: np.sin(np.radians(x)),
    "sqrt": np.sqrt,
    "tan": np.tan,
    "tand": lambda x: np.tan(np.radians(x)),
}
_OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_SIGNS = ("+", "-")


class Variable(NamedTuple):
    values: Array
    # For each row, the line to name if it is unsound.
    lines: np.ndarray


class Workspace:
    """What a file has assigned so far, by names such as `Vbase` and `mpc.bus`."""

    def __init__(self) -> None:
        self.variables: dict[str, Variable] = {}
        self._numbers = 0

    def spend(self, numbers: float, line: int) -> None:
        """Called before that many are made."""
        if not self._numbers + numbers <= _MOST_NUMBERS:
            raise LineError(line, f"past the limit of {_MOST_NUMBERS:,} numbers worked out")
        self._numbers += int(numbers) + _OVERHEAD


class Evaluator:
    """Reads one statement's tokens from left to right."""

    def __init__(self, tokens: list[Token], workspace: Workspace) -> None:
        self._tokens = [*tokens, *[Token("symbol", "", tokens[-1].line, True)] * 2]
        self._at = 0
        self._workspace = workspace
        # The open brackets. Directly within a square one, a space may part two values.
        self._brackets: list[str] = []
        # What `end` stands for, in each subscript that is being read.
        self._ends: list[int] = []
        self._row_lines: list[int] = []

    def assigned_value(self) -> Variable:
        """From the `=` to the end of the statement."""
        line = self.expect("=").line
        values = self._expression()
        self.expect("")
        self._spend(values.size + len(values))
        lines = self._row_lines if len(self._row_lines) == len(values) else [line] * len(values)
        return Variable(values.copy(), np.array(lines, int))

    def subscripts(self, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
        """Rows and columns in parentheses, as NumPy takes them."""
        with self._within("(", ")"):
            rows = self._subscript(shape[0])
            self.expect(",")
            columns = self._subscript(shape[1])
        self._spend(len(rows) * len(columns))
        return np.ix_(rows, columns)

    def variable(self) -> Variable:
        token = self._take()
        if token.text not in self._workspace.variables:
            raise LineError(
                token.line,
                f"{quoted(token.text)} is neither a number set above nor a function known here",
            )
        return self._workspace.variables[token.text]

    def expect(self, text: str) -> Token:
        if self._next.text != text:
            raise self._unexpected()
        return self._take()

    @property
    def _next(self) -> Token:
        return self._tokens[self._at]

    def _take(self) -> Token:
        self._at += 1
        return self._tokens[self._at - 1]

    def _unexpected(self) -> LineError:
        found = quoted(self._next.text) if self._next.text else "the end of the statement"
        return LineError(self._next.line, f"did not expect {found} in plain arithmetic")

    def _spend(self, numbers: float) -> None:
        self._workspace.spend(numbers, self._next.line)

    @contextmanager
    def _within(self, opening: str, closing: str) -> Iterator[None]:
        line = self.expect(opening).line
        if len(self._brackets) == _DEEPEST:
            raise LineError(line, f"past the limit of {_DEEPEST} brackets within each other")
        self._brackets.append(opening)
        yield
        self._brackets.pop()
        self.expect(closing)

    def _begins_an_element(self, at: int) -> bool:
        """In square brackets, `a -b` and `a (b)` are two values, but `a - b` is one."""
        token = self._tokens[at]
        if not (token.follows_space and self._brackets[-1:] == ["["]):
            return False
        if token.text in _SIGNS:
            return not self._tokens[at + 1].follows_space
        return token.kind != "symbol" or token.text in ("(", "[")

    def _goes_on_with(self, *symbols: str) -> bool:
        return self._next.text in symbols and not self._begins_an_element(self._at)

    def _expression(self) -> Array:
        parts = [self._sum()]
        while len(parts) < 3 and self._goes_on_with(":"):
            self._take()
            parts.append(self._sum())
        if len(parts) == 1:
            return parts[0]
        if any(each.size != 1 or each.item() % 1 for each in parts):
            raise LineError(self._next.line, "a range must be of single whole numbers")
        first = parts[0].item()
        step = parts[1].item() if len(parts) == 3 else 1.0
        count = max((parts[-1].item() - first) // step + 1, 0) if step else 0
        self._spend(count)
        return np.asarray(first + step * np.arange(count, dtype=float)[None])

    def _sum(self) -> Array:
        value = self._product()
        while self._goes_on_with(*_SIGNS):
            value = self._operate(value, self._take(), self._product())
        return value

    def _product(self) -> Array:
        value = self._signed(self._power)
        while self._goes_on_with("*", "/", ".*", "./"):
            value = self._operate(value, self._take(), self._signed(self._power))
        return value

    def _signed(self, read: Callable[[], Array]) -> Array:
        is_negative = False
        while self._next.text in _SIGNS:
            is_negative ^= self._take().text == "-"
        value = read()
        return self._apply(np.negative, value) if is_negative else value

    def _power(self) -> Array:
        value = self._operand()
        while self._goes_on_with("^", ".^", "'", ".'"):
            operator = self._take()
            if operator.text.endswith("'"):
                value = value.T
            else:
                value = self._operate(value, operator, self._signed(self._operand))
        return value

    def _apply(self, function: Callable[[Array], Array], value: Array) -> Array:
        self._spend(value.size)
        return function(value)

    def _operate(self, left: Array, operator: Token, right: Array) -> Array:
        """Entry by entry. Products, quotients and powers of whole matrices are not that."""
        is_of_matrices = {
            "*": left.size != 1 and right.size != 1,
            "/": right.size != 1,
            "^": left.size != 1 or right.size != 1,
        }
        if is_of_matrices.get(operator.text):
            raise LineError(operator.line, f"{quoted(operator.text)} of matrices is not known here")
        try:
            shape = np.broadcast_shapes(left.shape, right.shape)
        except ValueError:
            raise LineError(
                operator.line, f"the two sides of {quoted(operator.text)} differ in size"
            ) from None
        self._spend(math.prod(shape))
        return np.asarray(_OPERATIONS[operator.text[-1]](left, right))

    def _operand(self) -> Array:
        token = self._next
        if token.kind == "number":
            return np.array([[_number(self._take())]])
        if token.text == "[":
            return self._matrix()
        if token.text == "(":
            return self._parenthesised()
        if token.kind == "name":
            return self._named()
        raise self._unexpected()

    def _parenthesised(self) -> Array:
        with self._within("(", ")"):
            return self._expression()

    def _named(self) -> Array:
        name = self._next.text
        if name not in self._workspace.variables:
            if name in _FUNCTIONS:
                self._take()
                return self._apply(_FUNCTIONS[name], self._parenthesised())
            if name in _CONSTANTS:
                return np.array([[_CONSTANTS[self._take().text]]])
            if name == "end" and self._ends:
                self._take()
                return np.array([[float(self._ends[-1])]])
        values = self.variable().values
        if self._goes_on_with("("):
            values = values[self.subscripts(values.shape)]
        return values

    def _subscript(self, length: int) -> np.ndarray:
        line = self._next.line
        if self._next.text == ":":
            self._take()
            self._spend(length)
            return np.arange(length)
        self._ends.append(length)
        places = self._expression().ravel(order="F")
        self._ends.pop()
        self._spend(len(places))
        if not ((places >= 1) & (places <= length) & (places % 1 == 0)).all():
            raise LineError(line, f"a subscript must be a whole number from 1 to {length}")
        return np.asarray(places.astype(int) - 1)

    def _matrix(self) -> Array:
        blocks: list[Array] = []
        lines: list[int] = []
        with self._within("[", "]"):
            while self._next.text != "]":
                if self._next.text == ";":
                    self._take()
                    continue
                line = self._next.line
                block = self._row()
                if not block.size:
                    continue
                if blocks and block.shape[1] != blocks[0].shape[1]:
                    raise LineError(
                        line,
                        f"expected {blocks[0].shape[1]} numbers, as in the rows above, "
                        f"but found {block.shape[1]}",
                    )
                blocks.append(block)
                lines += [line] * len(block)
        self._row_lines = lines
        return np.vstack(blocks) if blocks else np.zeros((0, 0))

    def _row(self) -> Array:
        """Elements side by side, which may themselves be matrices."""
        line = self._next.line
        parts: list[Array] = []
        while self._next.text not in (";", "]"):
            # Nearly all are plain numbers, and take this shorter way.
            is_plain = self._next.kind == "number" and self._begins_an_element(self._at + 1)
            parts.append(self._operand() if is_plain else self._expression())
            if self._next.text == ",":
                self._take()
            elif self._next.text not in (";", "]") and not self._begins_an_element(self._at):
                raise self._unexpected()
        parts = [each for each in parts if each.size]
        if len({len(each) for each in parts}) > 1:
            raise LineError(line, "matrices side by side must have the same number of rows")
        self._spend(sum(each.size for each in parts))
        return np.concatenate(parts, axis=1) if parts else np.zeros((0, 0))


def _number(token: Token) -> float:
    return float(token.text.lower().replace("d", "e"))
