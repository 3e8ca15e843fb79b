"""What the scatter does to the outputs of a design, as arrays in the user's units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from mfbo.models.tensors import download
from mfbo.reliability import Assessment
from mfbo.reliability.assessment import deciding_points
from mfbo.reliability.response import Response
from mfbo.spec.reliability import NominalDesign
from mfbo.study.verdict import Verdict

_PARTS = 4096


class Spread(NamedTuple):
    """One limited output of S parts, each in its worst case."""

    values: np.ndarray  # S
    weights: np.ndarray  # S, which sum to 1
    drivers: dict[
        str, float
    ]  # each random input's share of the scatter, where the limit is decided
    case: dict  # the one that most often decides


@torch.no_grad()
def spread_of(verdict: Verdict, assessment: Assessment, name: str) -> Spread:
    """Return how a limited output is distributed at a design, by the model's mean."""
    tolerances, design = verdict.tolerances, assessment.design
    response = verdict.problem.limits[list(tolerances.reliability).index(name)]
    sample = response.sample(design, _PARTS)
    X = response.points(design, sample)
    worst = response.excess(X).argmax(-1, keepdim=True)
    columns = response.view.from_normal(response.view.top_normal_mean(X.flatten(0, 1)))
    deciding = deciding_points(response, design, sample)[1].view(sample.cases.shape)
    # The squared slopes by the normals are the importance factors of first-order reliability.
    squares = deciding.sum(-1) @ response.sensitivity(design, sample.normals).gradient.square()
    parts = columns.view(X.shape[:2]).gather(-1, worst), sample.weights, squares, deciding
    column, weights, drivers, by_case, cases = download(*parts, sample.cases)
    limit = [own for own in verdict.settings.objectives.limits if own.output == name][-1]
    case = np.bincount(cases.astype(int).ravel(), by_case.ravel()).argmax()
    return Spread(
        limit.bound + column.ravel() * (1 if limit.upper else -1),
        weights,
        dict(zip(tolerances.random, (drivers / (drivers.sum() or 1)).tolist(), strict=True)),
        tolerances.cases[case],
    )


@torch.no_grad()
def nominal_optimum(verdict: Verdict, start: torch.Tensor) -> NominalDesign:
    """Return the design that would be best without any scatter, as it fares with the scatter.

    Conditions are at their medians then, and the limits must still hold in every case.
    """
    problem, responses = verdict.problem, verdict.problem.responses
    uncertainty = responses[0].uncertainty

    def as_built(design: torch.Tensor, normals: torch.Tensor, case: torch.Tensor) -> torch.Tensor:
        medians = normals.new_zeros(*normals.shape[:-1], len(uncertainty.root))
        return uncertainty.as_built(design, medians, case)

    exact = replace(uncertainty, as_built=as_built, root=uncertainty.root[:0, :0])
    plain = problem.with_responses([Response(own.view, own.measure, exact) for own in responses])
    point = plain.refine(start, problem.aim).point
    return verdict.design_of(problem.assess(point))
