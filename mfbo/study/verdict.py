"""The answer of a study with tolerances, in the user's names and units."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mfbo.methods.tolerances.answer import best_designs, best_value, fitted_problem
from mfbo.methods.tolerances.problem import StudyProblem
from mfbo.reliability import Assessment
from mfbo.spec.front import compromise, front_of
from mfbo.spec.reliability import Interval, NominalDesign, Reliability, as_percent, in_words
from mfbo.study.planner import Planner

# Two top runs fit any cheap model, by its factor and its offset. A third shows what is left over.
_LEAST_TOP_RUNS = 3
_NEAR = 0.15  # of each range, beyond the scatter: how far from a design a run can confirm it


class Candidate(NamedTuple):
    design: NominalDesign
    assessment: Assessment
    doubt: str | None  # why its reliability is not claimed


class Verdict:
    """What the runs so far allow to say. Everything is worked out when it is first asked for."""

    def __init__(self, planner: Planner) -> None:
        self.settings, self.history = planner.trial_set.settings, planner.history()
        assert self.settings.tolerances is not None
        self.tolerances = self.settings.tolerances

    @property
    def can_model(self) -> bool:
        """Whether a top run has finished, and every output has been given."""
        runs = self.history.runs
        has_top = (runs.done & (runs.level == self.history.top)).any()
        return has_top and all(runs.has(output).any() for output in range(self.history.outputs))

    @cached_property
    def problem(self) -> StudyProblem:
        if not self.can_model:
            raise ValueError("A reliability needs a finished run at the top fidelity.")
        return fitted_problem(self.history)

    @cached_property
    def candidates(self) -> list[Candidate]:
        """The front of the designs that are known to hold, or if none is, the likeliest to."""
        if not self.can_model:
            return []
        designs = best_designs(self.problem)
        found = [Candidate(self.design_of(own), own, self._doubt(own)) for own in designs]
        sure = [own for own in found if own.doubt is None]
        if not sure:
            return [max(found, key=lambda own: own.design.reliability.joint.value)]
        return [sure[index] for index in front_of(self._values(sure))]

    @property
    def leader(self) -> Candidate | None:
        """The best design, or a compromise on the front."""
        values = self._values(self.candidates)
        return self.candidates[compromise(values, list(values))] if values else None

    @property
    def front(self) -> list[NominalDesign]:
        return [own.design for own in self.candidates if own.doubt is None]

    def reliability(self, x: Mapping[str, Any], samples: int) -> Reliability:
        """Return what `Study.reliability` does."""
        return self._in_names(self.assess(x, samples=samples))

    def assess(self, x: Mapping[str, Any], **options: int) -> Assessment:
        """Return the model's assessment of a nominal design."""
        designs = self.tolerances.designs
        for name in x.keys() & self.tolerances.conditions.keys() if isinstance(x, Mapping) else ():
            raise ValueError(f"{name!r} is a condition, which nobody chooses. Leave it out of x.")
        point = self.history.tensor(np.array(designs.encode(designs.numbers(x))))
        return self.problem.assess(point, **options)

    def design_of(self, assessment: Assessment) -> NominalDesign:
        objectives, reliability = self.settings.objectives, self._in_names(assessment)
        outputs = {name: interval.value for name, interval in reliability.objectives.items()}
        for name, excess in zip(reliability, assessment.limits[:, 0].tolist(), strict=False):
            limit = self._nearer_limit(name, assessment)
            outputs.setdefault(name, limit.bound + (excess if limit.upper else -excess))
        return NominalDesign(
            id=-1,
            x=self.tolerances.designs.decode(assessment.design.tolist()),
            fidelity=self.settings.fidelities.top,
            state="done",
            value=outputs[objectives.name],
            outputs=outputs,
            reliability=reliability,
        )

    def message(self) -> str:
        """Return the finding in a few sentences."""
        if (leader := self.leader) is None:
            return "There is no result, since no run at the top fidelity has given every output."
        objectives, design = self.settings.objectives, leader.design
        risk = {None: "mean", 1: "worst"}.get(quantile := self.tolerances.quantile)  # type: ignore[arg-type]
        values = ", and ".join(
            f"a {risk or f'{as_percent(quantile or 0)} quantile of'} {name} of {own.value:.6g}"
            + f" ({own.low:.6g} to {own.high:.6g})" * (f"{own.low:.6g}" != f"{own.high:.6g}")
            for name, own in design.reliability.objectives.items()
        )
        joint = f" Its yield is {in_words(design.reliability.joint)}." * bool(objectives.limits)
        if leader.doubt:
            return (
                f"No design is known to be reliable enough: {leader.doubt}. The likeliest has "
                f"{values}.{joint}"
            )
        subject = "The best design"
        if objectives.several:
            designs = "designs" if len(self.front) > 1 else "design"
            subject = f"The front has {len(self.front)} {designs}. A compromise on it"
        holds = " Each limit holds as reliably as required." * bool(objectives.limits)
        return f"{subject} has {values}.{holds}{joint}"

    @cached_property
    def possible_gain(self) -> float:
        """By how much a design may beat the leader, if the models err by one deviation."""
        assert self.leader is not None
        found = self.leader.assessment
        return max(float(found.objectives[0, 0]) - best_value(self.problem, found.design, 1.0), 0.0)

    def why_finished(self) -> str | None:
        """Return the reason to stop, if the design has reached the `target` or the `min_gain`."""
        settings = self.settings
        if (leader := self.leader) is None or leader.doubt:
            return None
        sign, interval = settings.objectives.sign, leader.design.reliability.objectives
        ends = [sign * end for end in interval[settings.objectives.name]]
        if settings.target is not None and max(ends) <= sign * settings.target:
            return "the target is reached"
        if settings.min_gain is None or (gain := self.possible_gain) >= settings.min_gain:
            return None
        return (
            f"the study has converged. If the models err by a deviation in its favour, a design "
            f"may be better by {gain:.2g}, which is less than min_gain={settings.min_gain:g}"
        )

    def _values(self, candidates: list[Candidate]) -> dict[int, list[float]]:
        signed = self.settings.objectives.signed
        return {index: signed(own.design.outputs) for index, own in enumerate(candidates)}

    def _in_names(self, assessment: Assessment) -> Reliability:
        shares = map(Interval._make, assessment.reliability.tolist())
        signs = self.settings.objectives.signs.items()
        objectives = {
            name: Interval(sign * value, *sorted(sign * end for end in ends))
            for (name, sign), (value, *ends) in zip(
                signs, assessment.objectives.tolist(), strict=True
            )
        }
        limits = dict(zip(self.tolerances.reliability, shares, strict=False))
        return Reliability(limits, Interval(*assessment.joint.tolist()), objectives)

    def _nearer_limit(self, name: str, assessment: Assessment) -> Any:
        """Return an output's limit, or of two, the one that is nearer to its usual value."""
        *lower, last = [own for own in self.settings.objectives.limits if own.output == name]
        if not lower:
            return last
        response = self.problem.limits[list(self.tolerances.reliability).index(name)]
        X = response.points(assessment.design, response.sample(assessment.design, 64))
        usual = response.view.from_normal(response.view.top_normal_mean(X[0]))[0]
        return last if usual > response.measure.low / 2 else lower[0]

    def _doubt(self, assessment: Assessment) -> str | None:
        """Return why a design is not known to be as reliable as required, or else None."""
        required, holds = self.tolerances.reliability, assessment.holds.tolist()
        found = self._in_names(assessment)
        for name in (name for name, own in zip(required, holds, strict=False) if not own):
            remedy = "more budget may settle that"
            if found[name].high < required[name]:
                remedy = "so the limits may be too tight for these bounds and this scatter"
            return (
                f"the limit on {name} holds for {in_words(found[name])} of the parts, where "
                f"{as_percent(required[name])} is required; {remedy}"
            )
        if not all(holds):
            return "the simulator is expected to fail on some of the parts"
        if required and self.history.learned and not self._is_confirmed(assessment):
            return "the budget did not suffice for top runs that confirm it"
        return None

    def _is_confirmed(self, assessment: Assessment) -> bool:
        """Return whether there are enough top runs, and one of them near the design's parts."""
        history, runs = self.history, self.history.runs
        top = history.tensor(runs.X[runs.done & (runs.level == history.top)])
        response = self.problem.limits[0]
        X = response.points(assessment.design, response.sample(assessment.design, 256)).flatten(
            0, 1
        )
        parts = history.domain.designs(X[:, :-1] if history.top else X)
        gaps = (top - top.clamp(parts.amin(0), parts.amax(0))).abs().amax(-1)
        return len(top) >= _LEAST_TOP_RUNS and bool(gaps.min() <= _NEAR)
