"""Rules on the inputs, and the conditions of variables: comparisons of arithmetic."""

import ast
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

from mfbo.spec.derived import Derived
from mfbo.spec.formulas import LONGEST, ZERO, Expression, Formula, Term, constant, number_of
from mfbo.spec.rounding import apply
from mfbo.spec.values import nearly, suggestion
from mfbo.spec.variables import Choice, Variable

Condition = Callable[[Mapping[Any, Any], Any], Any]  # as a term, but to an array of slacks
_MARGIN, _ACTIVE = 1, 2  # further keys that a condition is given


class Rule(Expression):
    """A comparison of variables, whose slack is at most 0 where it holds and grows beyond.

    Beside arithmetic it may use comparisons, `and`, `or`, and `choice == "option"`.
    Sides that differ by rounding alone are equal. A comparison of an inactive variable holds,
    unless this is the `when` of the variable `of`.
    """

    def __init__(
        self,
        text: str,
        variables: Mapping[str, Variable],
        derived: Derived | None = None,
        of: str | None = None,
    ) -> None:
        self.of = of
        self._known = derived or Derived(None, variables)
        if not isinstance(text, str) or len(text) > LONGEST:
            raise ValueError(
                f"{'A rule' if of is None else f'The condition of {of!r}'} is a text of up to "
                f"{LONGEST} characters, such as 'a * b <= 16'."
            )
        super().__init__(text, variables, self._known.formulas.get)
        form = "a comparison of arithmetic, such as 'a * b <= 16'"
        self._slack = self._parsed(self._condition, form)
        if not self.names:
            raise self._refusal("names no variable.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Rule, (self.text, self._variables, self._known, self.of)

    def slack(
        self, numbers: Mapping[str, Any], active: Mapping[str, Any], xp: Any, margin: float = 0.0
    ) -> Any:
        """Return the slack for arrays of the variables' numbers.

        `active` has a mask for each conditional one. Real inequalities hold by a relative `margin`.
        """
        like = xp.zeros_like(numbers[next(iter(self.names))])
        slack = self._slack({**numbers, ZERO: like, _MARGIN: margin, _ACTIVE: active}, xp)
        return xp.nan_to_num(slack, nan=1e30, posinf=1e30, neginf=-1e30)

    def _refusal(self, why: str) -> ValueError:
        return ValueError(
            f"The rule {self.text!r} {why}"
            if self.of is None
            else f"The condition of {self.of!r}, {self.text!r}, {why}"
        )

    def _unknown(self, name: str) -> Term:
        known = [*self._variables, *self._known.exact]
        raise self._refusal(f"names {name!r}, which is no variable. {suggestion(name, known)}")

    def _derived(self, name: str, formula: Formula) -> Term:
        if formula.outputs:
            raise self._refusal(
                f"names {name!r}, which is known only after a run. Limit it in constraints."
            )
        return super()._derived(name, formula)

    def _condition(self, node: ast.expr) -> Condition:
        if isinstance(node, ast.BoolOp):
            combine = "maximum" if isinstance(node.op, ast.And) else "minimum"
            return _fold(combine, [self._condition(value) for value in node.values])
        if not isinstance(node, ast.Compare):
            raise SyntaxError
        sides = [node.left, *node.comparators]
        return _fold("maximum", list(map(self._comparison, sides, node.ops, sides[1:])))

    def _comparison(self, left: ast.expr, sign: ast.cmpop, right: ast.expr) -> Condition:
        if isinstance(sign, ast.Gt | ast.GtE):
            left, right = right, left
        elif not isinstance(sign, ast.Lt | ast.LtE | ast.Eq | ast.NotEq):
            raise SyntaxError
        equality = isinstance(sign, ast.Eq | ast.NotEq)
        choice_test = self._choice_test(left, right) if equality else None
        a, b = choice_test or (self._term(left), self._term(right))
        names = [self._name(n) for side in (left, right) for n in ast.walk(side)]
        names += [n for own in filter(None, map(self._formula_of, names)) for n in own.names]
        real = any(n in self._variables and self._variables[n]._count() == math.inf for n in names)
        if real and isinstance(sign, ast.Eq):
            raise self._refusal(
                "equates real numbers, which no search can hit. Solve it for one variable."
            )

        def slack(numbers: Mapping[Any, Any], xp: Any) -> Any:
            low = a(numbers, xp)
            high = b(numbers, xp)
            gap = apply(operator.sub, [low, high], xp).value
            if isinstance(sign, ast.Eq):
                return xp.abs(gap)
            if isinstance(sign, ast.NotEq):
                return (gap == 0) + numbers[ZERO]
            if real:  # equal sides need no margin, which would bar a bound that is the limit
                gap = gap + (xp.abs(low.value) + xp.abs(high.value)) * numbers[_MARGIN] * (gap != 0)
            return gap + 1e-300 if isinstance(sign, ast.Lt | ast.Gt) else gap

        def where_active(numbers: Mapping[Any, Any], xp: Any) -> Any:
            value = slack(numbers, xp)
            for name in numbers[_ACTIVE].keys() & names:
                value = xp.where(numbers[_ACTIVE][name], value, float(self.of is not None))
            return value

        return where_active

    def _choice_test(self, left: ast.expr, right: ast.expr) -> tuple[Term, Term] | None:
        for name_node, option in ((left, right), (right, left)):
            name = self._name(name_node)
            variable = self._variables.get(name)
            if isinstance(variable, Choice) and isinstance(option, ast.Constant):
                try:
                    index = variable._number(_listed(option.value, variable.options))
                except ValueError as error:
                    raise self._refusal(f"compares {name!r}. {error}") from None
                self.names.add(name)
                return number_of(name), constant(index)
        return None


def _listed(value: Any, options: Sequence[Any]) -> Any:
    """Return the option that a number stands for, such as 0.30000000000000004 for 0.3."""
    return value if value in options else next((o for o in options if nearly(o, value)), value)


def _fold(function: str, conditions: list[Condition]) -> Condition:
    return lambda numbers, xp: reduce(getattr(xp, function), (c(numbers, xp) for c in conditions))
