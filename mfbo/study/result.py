"""What a study has found."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mfbo.study.trial import Trial

if TYPE_CHECKING:
    import pandas

    from mfbo.study.study import Study


@dataclass(frozen=True, kw_only=True)
class Result:
    """
    Attributes:
        x: The best design that was run at the top fidelity; never a prediction or a cheap run.
            Under noise it has the best model mean. If no run was feasible it is the nearest miss,
            and with no top run at all it is None.
        value: Its objective, as observed.
        outputs: All its outputs.
        feasible: Whether it meets every constraint.
        cost: What the study has spent.
        stop_reason: Why the run ended.
        message: All this in a sentence, with the cause if there is no feasible design.
    """

    x: dict[str, Any] | None
    value: float | None
    outputs: dict[str, Any] | None
    feasible: bool
    cost: float
    stop_reason: str | None
    message: str
    trials: list[Trial] = field(repr=False)
    study: Study = field(repr=False)

    def to_dataframe(self) -> pandas.DataFrame:
        """One row for each trial. Needs the `pandas` extra."""
        return self.study.to_dataframe()

    def _repr_html_(self) -> str:
        from mfbo.study.summary import summary_html

        return summary_html(self)


def summarize(study: Study, best: Trial | None, stop_reason: str | None) -> Result:
    ledger, goal = study._book.ledger, study._settings.goal
    shown = best or ledger.leader
    if best is not None:
        message = f"The best {goal.name} is {best.value:.6g}, in trial {best.id}."
    elif shown is not None:
        excesses = zip(goal.limits, goal.vector(shown.outputs)[1:], strict=True)
        broken = ", ".join(str(limit) for limit, g in excesses if not g <= 0)
        message = f"No feasible design was found. The nearest, trial {shown.id}, breaks {broken}."
    else:
        top = study._settings.top
        errors = [t.error for t in ledger.trials if t.fidelity == top and t.error]
        where = "" if top is None else f" at the top fidelity {top!r}"
        cause = f": {len(errors)} failed, the first with {errors[0]}" if errors else ""
        message = f"There is no result, since no allowed run{where} has finished{cause}."
    return Result(
        x=None if shown is None else dict(shown.x),
        value=None if shown is None else shown.value,
        outputs=None if shown is None else dict(shown.outputs),
        feasible=best is not None,
        cost=ledger.spent,
        stop_reason=stop_reason,
        message=message + (f" Stopped: {stop_reason}." if stop_reason else ""),
        trials=list(ledger.trials),
        study=study,
    )
