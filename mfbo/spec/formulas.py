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
from typing import Any, TypeVar

from mfbo.spec.rounding import Rounded, apply, rounded
from mfbo.spec.values import is_number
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


class Expression(ABC):
    """A parsed text. `names` holds the variables that it rests on, and `outputs` the outputs.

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
            case ast.Call(func=ast.Name(id=name), args=[_, *_] as args, keywords=[]) if (
                name in _OF_MANY
            ):
                return _extreme(_OF_MANY[name], [self._term(argument) for argument in args])
        functions = ", ".join([*_OF_ONE, *_OF_MANY])
        raise self._refusal(
            f"holds {ast.unparse(node)}, which is not arithmetic. Its functions may be {functions}."
        )

    def _derived(self, name: str, formula: "Formula") -> Term:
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
        # A slip would else show only after a run had been paid for.
        alike = get_close_matches(name, self._variables, n=1, cutoff=0.8)
        if alike and name not in self._quoted:
            raise self._refusal(
                f"names {name!r}. Did you mean the variable {alike[0]!r}? If it is an output, "
                f"write it in backticks: `{name}`."
            )
        self.outputs[name] = None
        return number_of(name)


def number_of(name: str) -> Term:
    return lambda numbers, xp: rounded(numbers[name] + numbers[ZERO], xp)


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
