"""Rules on the inputs, and the conditions of variables: comparisons of arithmetic."""

import ast
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

from mfbo.spec.derived import Derived
from mfbo.spec.formulas import (
    LONGEST,
    ZERO,
    Expression,
    Formula,
    Term,
    constant,
    looked_up,
    number_of,
)
from mfbo.spec.rounding import apply
from mfbo.spec.values import nearly, suggestion
from mfbo.spec.variables import Choice, Variable

Condition = Callable[[Mapping[Any, Any], Any], Any]  # as a term, but to an array of slacks
_MARGIN, _ACTIVE = 1, 2  # further keys that a condition is given
_EQUAL = 1e6  # rounding errors, within which real sides are equal: to about nine digits


class Requirement(NamedTuple):
    """A comparison of reals that must always hold. Its `gap` is 0, or else at most 0, if so."""

    gap: Condition
    is_equality: bool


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
        self.requirements: list[Requirement] = []
        self._known = derived or Derived(None, variables)
        if not isinstance(text, str) or len(text) > LONGEST:
            raise ValueError(
                f"{'A rule' if of is None else f'The condition of {of!r}'} is a text of up to "
                f"{LONGEST} characters, such as 'a * b <= 16'."
            )
        super().__init__(text, variables, self._known.formulas.get)
        form = "a comparison of arithmetic, such as 'a * b <= 16'"
        self._slack = self._parsed(lambda node: self._condition(node, required=of is None), form)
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
        slack = self._slack(self._arguments(numbers, active, xp, margin), xp)
        return xp.nan_to_num(slack, nan=1e30, posinf=1e30, neginf=-1e30)

    def gaps(
        self, numbers: Mapping[str, Any], active: Mapping[str, Any], xp: Any, margin: float
    ) -> list[Any]:
        """Return the gap of each of the `requirements`. The arguments are those of `slack`."""
        arguments = self._arguments(numbers, active, xp, margin)
        return [requirement.gap(arguments, xp) for requirement in self.requirements]

    def _arguments(
        self, numbers: Mapping[str, Any], active: Mapping[str, Any], xp: Any, margin: float
    ) -> dict[Any, Any]:
        like = xp.zeros_like(numbers[next(iter(self.names))])
        return {**numbers, ZERO: like, _MARGIN: margin, _ACTIVE: active}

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

    def _condition(self, node: ast.expr, *, required: bool) -> Condition:
        """Return a node's slack. It is `required` unless the rule can hold without it."""
        if isinstance(node, ast.BoolOp):
            is_and = isinstance(node.op, ast.And)
            parts = [self._condition(value, required=required and is_and) for value in node.values]
            return _fold("maximum" if is_and else "minimum", parts)
        if not isinstance(node, ast.Compare):
            raise SyntaxError
        sides = [node.left, *node.comparators]
        signs = [ast.Eq()] if _is_closed_chain(sides, node.ops) else node.ops
        comparisons = zip(sides, signs, sides[1:], strict=False)
        return _fold("maximum", [self._comparison(*own, required) for own in comparisons])

    def _comparison(
        self, left: ast.expr, sign: ast.cmpop, right: ast.expr, required: bool
    ) -> Condition:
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
        if real and isinstance(sign, ast.Eq) and not required:
            raise self._refusal(
                "equates real numbers. That works only in a rule that must always hold, and so "
                "neither in a `when` nor beside `or`."
            )

        def slack(numbers: Mapping[Any, Any], xp: Any) -> Any:
            low = a(numbers, xp)
            high = b(numbers, xp)
            gap, error = apply(operator.sub, [low, high], xp)
            if isinstance(sign, ast.Eq):
                # The search keeps a margin here too, so that decoding its point breaks no rule.
                return xp.abs(gap) - real * error * (_EQUAL / 2 if numbers[_MARGIN] else _EQUAL)
            if isinstance(sign, ast.NotEq):
                return (gap == 0) + numbers[ZERO]
            if real:  # equal sides need no margin, which would bar a bound that is the limit
                gap = gap + (xp.abs(low.value) + xp.abs(high.value)) * numbers[_MARGIN] * (gap != 0)
            return gap + 1e-300 if isinstance(sign, ast.Lt | ast.Gt) else gap

        def difference(numbers: Mapping[Any, Any], xp: Any) -> Any:
            return a(numbers, xp).value - b(numbers, xp).value

        def where_active(condition: Condition) -> Condition:
            def masked(numbers: Mapping[Any, Any], xp: Any) -> Any:
                value = condition(numbers, xp)
                for name in numbers[_ACTIVE].keys() & names:
                    value = xp.where(numbers[_ACTIVE][name], value, float(self.of is not None))
                return value

            return masked

        if real and required and not isinstance(sign, ast.NotEq):
            gap = where_active(difference if equality else slack)
            self.requirements.append(Requirement(gap, equality))
        return where_active(slack)

    def _choice_test(self, left: ast.expr, right: ast.expr) -> tuple[Term, Term] | None:
        for name_node, option in ((left, right), (right, left)):
            text = option.value if isinstance(option, ast.Constant) else None
            if isinstance(text, str) and (found := self._column(name_node)):
                codes, texts = self._variables[found[0]].codes(found[1])  # type: ignore[union-attr]
                if text not in texts:
                    raise self._refusal(
                        f"compares {found[1]!r} with {text!r}. {suggestion(text, texts)}"
                    )
                self.names.add(found[0])
                return looked_up(found[0], codes), constant(texts.index(text))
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


def _is_closed_chain(sides: list[ast.expr], signs: list[ast.cmpop]) -> bool:
    """Return whether a chain is like `1 <= a + b <= 1`, which says `1 == a + b`."""
    kinds = [type(sign) for sign in signs]
    first, last = (getattr(side, "value", ast.dump(side)) for side in (sides[0], sides[-1]))
    return kinds in ([ast.LtE] * 2, [ast.GtE] * 2) and first == last


def _listed(value: Any, options: Sequence[Any]) -> Any:
    """Return the option that a number stands for, such as 0.30000000000000004 for 0.3."""
    return value if value in options else next((o for o in options if nearly(o, value)), value)


def _fold(function: str, conditions: list[Condition]) -> Condition:
    return lambda numbers, xp: reduce(getattr(xp, function), (c(numbers, xp) for c in conditions))
