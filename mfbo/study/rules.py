"""Rules on the inputs: comparisons of arithmetic, which are parsed and never run as code."""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

from mfbo.study.values import is_number, suggestion
from mfbo.study.variables import Choice, Integer, Variable

# From each variable's numbers, and numpy or torch, to an array.
Term = Callable[[Mapping[Any, Any], Any], Any]

_LONGEST = 2000
# A term is also given these two, under keys that are no text and so no variable's name.
_ZERO, _MARGIN = 0, 1
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_OF_ONE = ("abs", "sqrt", "exp", "log", "log2", "log10", "sin", "cos", "tan", "floor", "ceil")
_OF_MANY = {"min": "minimum", "max": "maximum"}


class Rule:
    """Its slack is at most 0 where it holds, and grows with the violation.

    A rule may use numbers, `pi`, variables (in backticks if the name is no identifier),
    + - * / // % ** ^, common functions, comparisons, `and`, `or`, and `choice == "option"`.
    """

    def __init__(self, text: str, variables: Mapping[str, Variable]) -> None:
        if not isinstance(text, str) or len(text) > _LONGEST:
            raise ValueError(
                f"A rule is a text of up to {_LONGEST} characters, such as 'a * b <= 16'."
            )
        self.text, self.names = text, set[str]()
        self._variables, self._quoted = variables, list[str]()
        source = re.sub(r"""`([^`]*)`|"[^"]*"|'[^']*'|[\^≤≥]""", self._respell, text.strip())
        try:
            self._slack = self._condition(ast.parse(source, mode="eval").body)
        except (SyntaxError, RecursionError, MemoryError, OverflowError):
            raise self._refusal(
                "is not a comparison of arithmetic, such as 'a * b <= 16'."
            ) from None
        if not self.names:
            raise self._refusal("names no variable.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Rule, (self.text, self._variables)

    def slack(self, numbers: Mapping[str, Any], xp: Any, margin: float = 0.0) -> Any:
        """For arrays of the variables' numbers. Real inequalities hold by a relative `margin`."""
        like = xp.zeros_like(numbers[next(iter(self.names))])
        slack = self._slack({**numbers, _ZERO: like, _MARGIN: margin}, xp)
        return xp.nan_to_num(slack, nan=1e30, posinf=1e30, neginf=-1e30)

    def _respell(self, match: re.Match[str]) -> str:
        if match[1] is None:
            return {"^": "**", "≤": "<=", "≥": ">="}.get(match[0], match[0])
        self._quoted.append(match[1])
        return f"__quoted{len(self._quoted) - 1}"

    def _refusal(self, why: str) -> ValueError:
        return ValueError(f"The rule {self.text!r} {why}")

    def _condition(self, node: ast.expr) -> Term:
        if isinstance(node, ast.BoolOp):
            combine = "maximum" if isinstance(node.op, ast.And) else "minimum"
            return _fold(combine, [self._condition(value) for value in node.values])
        if not isinstance(node, ast.Compare):
            raise SyntaxError
        sides = [node.left, *node.comparators]
        return _fold("maximum", list(map(self._comparison, sides, node.ops, sides[1:])))

    def _comparison(self, left: ast.expr, sign: ast.cmpop, right: ast.expr) -> Term:
        if isinstance(sign, ast.Gt | ast.GtE):
            left, right = right, left
        elif not isinstance(sign, ast.Lt | ast.LtE | ast.Eq | ast.NotEq):
            raise SyntaxError
        equality = isinstance(sign, ast.Eq | ast.NotEq)
        choice_test = self._choice_test(left, right) if equality else None
        a, b = choice_test or (self._term(left), self._term(right))
        names = [self._name(n) for side in (left, right) for n in ast.walk(side)]
        real = any(
            n in self._variables and not isinstance(self._variables[n], Integer | Choice)
            for n in names
        )
        if real and isinstance(sign, ast.Eq):
            raise self._refusal(
                "equates real numbers, which no search can hit. Solve it for one variable."
            )

        def slack(numbers: Mapping[Any, Any], xp: Any) -> Any:
            low, high = a(numbers, xp), b(numbers, xp)
            if isinstance(sign, ast.Eq):
                return xp.abs(low - high)
            if isinstance(sign, ast.NotEq):
                return (low == high) + numbers[_ZERO]
            gap = low - high + real * numbers[_MARGIN] * (xp.abs(low) + xp.abs(high))
            return gap + 1e-300 if isinstance(sign, ast.Lt | ast.Gt) else gap

        return slack

    def _choice_test(self, left: ast.expr, right: ast.expr) -> tuple[Term, Term] | None:
        for name_node, option in ((left, right), (right, left)):
            name = self._name(name_node)
            variable = self._variables.get(name)
            if isinstance(variable, Choice) and isinstance(option, ast.Constant):
                try:
                    index = variable._number(option.value)
                except ValueError as error:
                    raise self._refusal(f"compares {name!r}. {error}") from None
                self.names.add(name)
                return (lambda numbers, _: numbers[name]), _constant(index)  # noqa: B023
        return None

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
                return _constant(value)
            case ast.Name():
                return self._variable(self._name(node))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                inner, factor = self._term(operand), -1 if isinstance(sign, ast.USub) else 1
                return lambda numbers, xp: factor * inner(numbers, xp)
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _ARITHMETIC:
                a, b, apply = self._term(left), self._term(right), _ARITHMETIC[type(sign)]
                return lambda numbers, xp: apply(a(numbers, xp), b(numbers, xp))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _OF_ONE:
                inner = self._term(argument)
                return lambda numbers, xp: getattr(xp, name)(inner(numbers, xp))
            case ast.Call(func=ast.Name(id=name), args=[_, *_] as args, keywords=[]) if (
                name in _OF_MANY
            ):
                return _fold(_OF_MANY[name], [self._term(argument) for argument in args])
        functions = ", ".join([*_OF_ONE, *_OF_MANY])
        raise self._refusal(
            f"holds {ast.unparse(node)}, which is not arithmetic. Its functions may be {functions}."
        )

    def _variable(self, name: str) -> Term:
        variable = self._variables.get(name)
        if variable is None:
            if name == "pi":
                return _constant(math.pi)
            raise self._refusal(
                f"names {name!r}, which is no variable. {suggestion(name, self._variables)}"
            )
        self.names.add(name)
        if not isinstance(variable, Choice):
            return lambda numbers, _: numbers[name]
        options = variable.options
        if not all(map(is_number, options)):
            raise self._refusal(
                f"computes with the choice {name!r}. Compare it: {name} == {options[0]!r}."
            )
        return lambda numbers, _: sum(
            ((numbers[name] == index) + numbers[_ZERO]) * option
            for index, option in enumerate(options)
        )


def _constant(value: float) -> Term:
    # As an array of floats, so that 9**9**9 overflows at once and 1/0 raises nothing.
    number = float(value)
    return lambda numbers, _: numbers[_ZERO] + number


def _fold(function: str, terms: list[Term]) -> Term:
    return lambda numbers, xp: reduce(getattr(xp, function), (t(numbers, xp) for t in terms))
