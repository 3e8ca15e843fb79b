"""The one parser of users' arithmetic, for rules, conditions and derived outputs.

A text is parsed into functions of arrays, and is never run as code.
"""

import ast
import math
import operator
import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mfbo.spec.rounding import Rounded, apply, rounded
from mfbo.spec.rows import Rows
from mfbo.spec.values import is_number, suggestion
from mfbo.spec.variables import Choice, Variable

# From each name's numbers, and numpy or torch, to an array.
Term = Callable[[Mapping[Any, Any], Any], Rounded]
Built = TypeVar("Built")

LONGEST, _MOST_NESTED = 2000, 200
ZERO = 0  # a term is also given zeros of its shape, under a key that is no text and so no name
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_OF_ONE = ("abs", "sqrt", "exp", "log", "log2", "log10", "sin", "cos", "tan", "floor", "ceil")
_OF_MANY = {"min": "minimum", "max": "maximum"}
_OF_ENTRIES = {"min": "amin", "max": "amax", "mean": "mean", "sum": "sum"}
# A largest entry has a kink where another peak takes over. So it is modelled as the largest of so
# many stretches of the curve, each of which is smooth for longer.
_STRETCHES = 4


class Part(NamedTuple):
    """What a model predicts in the place of an output: `width` numbers, which `term` gives."""

    width: int
    term: Term


class Expression(ABC):
    """A parsed text. `names` holds the variables that it rests on, and `outputs` the outputs.

    Where it has outputs, every array has a last axis for their entries, which is of length 1 for a
    single number. `parts` then holds the outputs that it takes as they are, and its reductions.

    It may use numbers, `pi`, names (in backticks if one is no identifier), + - * / // % ** ^ and
    common functions. `formula_of` gives the formula of a derived name, or None for any other.
    """

    def __init__(
        self,
        text: str,
        variables: Mapping[str, Variable],
        formula_of: Callable[[str], "Formula | None"],
    ) -> None:
        self.text = text
        self.names = set[str]()
        self.outputs = dict[str, None]()
        self.parts = dict[Any, Part]()
        self._variables = variables
        self._formula_of = formula_of
        self._quoted = list[str]()

    @abstractmethod
    def _refusal(self, why: str) -> ValueError: ...

    @abstractmethod
    def _unknown(self, name: str) -> Term:
        """Return the term of a name that is neither a variable's nor derived, or refuse it."""

    def _parsed(self, build: Callable[[ast.expr], Built], form: str) -> Built:
        source = re.sub(r"""`([^`]*)`|"[^"]*"|'[^']*'|[\^≤≥]""", self._respell, self.text.strip())
        try:
            with warnings.catch_warnings(action="ignore"):  # Python's advice on its own syntax
                tree = ast.parse(source, mode="eval")
            return build(tree.body)
        except (SyntaxError, UnicodeError, RecursionError, MemoryError, OverflowError):
            raise self._refusal(f"is not {form}.") from None

    def _respell(self, match: re.Match[str]) -> str:
        if match[1] is None:
            return {"^": "**", "≤": "<=", "≥": ">="}.get(match[0], match[0])
        self._quoted.append(match[1])
        return f"__quoted{len(self._quoted) - 1}"

    def _name(self, node: ast.AST) -> str:
        if not isinstance(node, ast.Name):
            return ""
        quoted = re.fullmatch(r"__quoted(\d+)", node.id)
        if quoted and int(quoted[1]) < len(self._quoted):
            return self._quoted[int(quoted[1])]
        return node.id

    def _term(self, node: ast.expr) -> Term:
        if found := self._column(node):
            return self._numeric_column(*found)
        match node:
            case ast.Constant(value=int() | float() as value):
                return constant(value)
            case ast.Name():
                return self._variable(self._name(node))
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return _applied(operator.neg, self._term(operand))
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self._term(operand)
            case ast.BinOp(left=left, op=ast.FloorDiv(), right=right):
                return _call("floor", _applied(operator.truediv, *map(self._term, (left, right))))
            case ast.BinOp(left=left, op=ast.Mod(), right=right):
                return _remainder(self._term(left), self._term(right))
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _ARITHMETIC:
                return _applied(_ARITHMETIC[type(sign)], self._term(left), self._term(right))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _OF_ONE:
                return _call(name, self._term(argument))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if (
                name in _OF_ENTRIES
            ):
                return self._reduction(node, argument, _OF_ENTRIES[name])
            case ast.Subscript(value=argument, slice=index):
                return self._entries(node, argument, index)
            case ast.Call(func=ast.Name(id=name), args=[_, *_] as args, keywords=[]) if (
                name in _OF_MANY
            ):
                return _extreme(_OF_MANY[name], [self._term(argument) for argument in args])
        functions = ", ".join([*_OF_ONE, *_OF_ENTRIES])
        raise self._refusal(
            f"holds {ast.unparse(node)}, which is not arithmetic. Its functions may be {functions}."
        )

    def _column(self, node: ast.expr) -> tuple[str, str] | None:
        """Return the variable and the column that a node names, if it names one of a table."""
        tables = {name: own for name, own in self._variables.items() if isinstance(own, Rows)}
        if isinstance(node, ast.Attribute) and (name := self._name(node.value)) in tables:
            column = self._name(ast.Name(node.attr))
            if column not in tables[name].columns:
                hint = suggestion(column, tables[name].columns)
                raise self._refusal(f"names {column!r}, which is no column of {name!r}. {hint}")
            return name, column
        column = self._name(node)
        whole = (name for name, own in tables.items() if own.is_whole and column in own.columns)
        return next(((name, column) for name in whole), None)

    def _numeric_column(self, name: str, column: str) -> Term:
        values = self._variables[name].columns[column]  # type: ignore[union-attr]
        if values.dtype != float:
            raise self._refusal(
                f"computes with the texts of {column!r}. Compare them: {column} == {values[0]!r}."
            )
        if not np.isfinite(values).all():
            raise self._refusal(f"names the column {column!r}, which has empty cells.")
        self.names.add(name)
        return looked_up(name, values)

    def _reduction(self, node: ast.expr, argument: ast.expr, function: str) -> Term:
        """Return the term of one number that is made of all entries."""
        term, has_outputs = self._inner(argument)
        if not has_outputs:
            return term

        def by_stretch(numbers: Mapping[Any, Any], xp: Any) -> Rounded:
            values, reduce = term(numbers, xp).value, getattr(xp, function)
            pieces = [own if len(own) else values for own in xp.array_split(values, width)]
            return rounded(xp.array([reduce(piece) for piece in pieces]), xp)

        width = _STRETCHES if function in ("amin", "amax") else 1
        part = self._part(node, Part(width, by_stretch))
        return lambda numbers, xp: rounded(
            getattr(xp, function)(part(numbers, xp).value, -1)[..., None], xp
        )

    def _entries(self, node: ast.expr, argument: ast.expr, index: ast.expr) -> Term:
        """Return the term of one entry, or of a slice."""
        term, has_outputs = self._inner(argument)
        ends = [index.lower, index.upper, index.step] if isinstance(index, ast.Slice) else [index]
        try:
            whole = [None if own is None else operator.index(ast.literal_eval(own)) for own in ends]
        except (ValueError, TypeError):
            whole = []
        if not (has_outputs and whole):
            raise self._refusal(
                f"holds {ast.unparse(node)}. Only an output has entries, and an index is a whole "
                "number, as in gain[0] or gain[10:20]."
            )
        chosen = slice(*whole) if isinstance(index, ast.Slice) else whole

        def taken(numbers: Mapping[Any, Any], xp: Any) -> Rounded:
            return rounded(term(numbers, xp).value[..., chosen], xp)

        return self._part(node, Part(1, taken))

    def _inner(self, node: ast.expr) -> tuple[Term, bool]:
        """Return a term whose own parts are not modelled, and whether it rests on an output."""
        outer, self.parts = self.parts, {}
        term, has_outputs = self._term(node), bool(self.parts)
        self.parts = outer
        return term, has_outputs

    def _part(self, node: ast.expr, part: Part) -> Term:
        """Return a part's term. It takes the part's own values if it is given them."""
        key = ast.unparse(node), *self._quoted
        self.parts[key] = part
        return lambda numbers, xp: (
            rounded(numbers[key], xp) if key in numbers else part.term(numbers, xp)
        )

    def _derived(self, name: str, formula: "Formula") -> Term:
        self.parts |= formula.parts
        self.names |= formula.names
        self.outputs |= formula.outputs
        return formula.term

    def _variable(self, name: str) -> Term:
        variable = self._variables.get(name)
        if variable is None:
            if formula := self._formula_of(name):
                return self._derived(name, formula)
            return constant(math.pi) if name == "pi" else self._unknown(name)
        self.names.add(name)
        if not isinstance(variable, Choice):
            return number_of(name)
        options = variable.options
        if not all(map(is_number, options)):
            raise self._refusal(
                f"computes with the choice {name!r}. Compare it: {name} == {options[0]!r}."
            )
        return lambda numbers, xp: rounded(
            sum(
                ((numbers[name] == index) + numbers[ZERO]) * option
                for index, option in enumerate(options)
            ),
            xp,
        )


class Formula(Expression):
    """The arithmetic of a derived name. A name in it that is not otherwise known is an output's."""

    def __init__(
        self,
        name: str,
        text: Any,
        variables: Mapping[str, Variable],
        formula_of: Callable[[str], "Formula | None"],
    ) -> None:
        if not isinstance(text, str) or len(text) > LONGEST:
            raise ValueError(
                f"The formula of {name!r} is a text of up to {LONGEST} characters, such as "
                "'width * height'."
            )
        super().__init__(text, variables, formula_of)
        self.name, self.size = name, 1
        self.term = self._parsed(self._term, "arithmetic, such as 'width * height'")
        for other in sorted(other for other in self.names if variables[other].when is not None):
            raise self._refusal(f"has no value where the variable {other!r} is inactive.")

    def _refusal(self, why: str) -> ValueError:
        return ValueError(f"The formula of {self.name!r}, {self.text!r}, {why}")

    def _derived(self, name: str, formula: "Formula") -> Term:
        self.size += formula.size  # formulas that each name the last one twice would never end
        if self.size > _MOST_NESTED:
            raise self._refusal(f"is built from more than {_MOST_NESTED} others.")
        return super()._derived(name, formula)

    def _unknown(self, name: str) -> Term:
        # A misspelt name would otherwise show only after a run had been paid for.
        alike = get_close_matches(name, self._variables, n=1, cutoff=0.8)
        if alike and name not in self._quoted:
            raise self._refusal(
                f"names {name!r}. Did you mean the variable {alike[0]!r}? If it is an output, "
                f"write it in backticks: `{name}`."
            )
        self.outputs[name], self.parts[name] = None, Part(1, number_of(name))
        return number_of(name)


def number_of(name: str) -> Term:
    return lambda numbers, xp: rounded(numbers[name] + numbers[ZERO], xp)


def looked_up(name: str, values: np.ndarray) -> Term:
    """Return the term of a table's column, given its value in each row."""

    def term(numbers: Mapping[Any, Any], xp: Any) -> Rounded:
        index = numbers[name] + numbers[ZERO]
        if xp is np:
            return rounded(values[np.asarray(index, int)], xp)
        return rounded(index.new_tensor(values[index.detach().long().cpu().numpy()]), xp)

    return term


def constant(value: float) -> Term:
    # As an array of floats, so that 9**9**9 overflows at once and 1/0 raises nothing.
    number = float(value)
    return lambda numbers, xp: rounded(numbers[ZERO] + number, xp)


def _applied(function: Callable[..., Any], *terms: Term) -> Term:
    return lambda numbers, xp: apply(function, [term(numbers, xp) for term in terms], xp)


def _call(name: str, term: Term) -> Term:
    if name in ("floor", "ceil"):  # exact, since a value next to a whole number has become it
        return lambda numbers, xp: rounded(getattr(xp, name)(term(numbers, xp).value), xp)
    return lambda numbers, xp: apply(getattr(xp, name), [term(numbers, xp)], xp)


def _remainder(dividend: Term, divisor: Term) -> Term:
    def remainder(numbers: Mapping[Any, Any], xp: Any) -> Rounded:
        a = dividend(numbers, xp)
        b = divisor(numbers, xp)
        times = rounded(xp.floor(apply(operator.truediv, [a, b], xp).value), xp)
        return apply(operator.sub, [a, apply(operator.mul, [times, b], xp)], xp)

    return remainder


def _extreme(function: str, terms: list[Term]) -> Term:
    return lambda numbers, xp: reduce(
        lambda a, b: apply(getattr(xp, function), [a, b], xp), (t(numbers, xp) for t in terms)
    )
