"""The designs that a study with tolerances returns. They follow from its runs alone."""

import torch

from mfbo.methods.history import History
from mfbo.methods.parts.failures import learn_failures
from mfbo.methods.tolerances.problem import StudyProblem, front_shares
from mfbo.reliability import Assessment
from mfbo.reliability.problem import CAUTION

_RECENT = 64  # runs, from whose best design a descent begins


@torch.no_grad()
def fitted_problem(history: History) -> StudyProblem:
    """Return the problem on new fits, with random numbers that no pending run changes."""
    problem = StudyProblem(history, {}, learn_failures(history, None))
    problem.generator = history.generator(2)
    return problem


@torch.no_grad()
def best_designs(problem: StudyProblem) -> list[Assessment]:
    """Return the best design for each aim, with the margins that make its limits sure to hold."""
    found, points, count = [], problem.bounds[:0], len(problem.objectives)
    for index in range(len(front_shares(count))):
        aim = problem.aim_of(index, points[:count])
        starts = torch.cat([problem.recent_points(_RECENT), points])
        point = problem.search(starts, aim, CAUTION, descents=2 if index < count else 0).point
        points = torch.cat([points, point.unsqueeze(0)])
        found.append(problem.with_margins(point, aim))
    return found


@torch.no_grad()
def best_value(problem: StudyProblem, start: torch.Tensor, optimism: float) -> float:
    """Return the least first objective, were the truth so many deviations better than predicted."""
    point = problem.search(start.unsqueeze(0), problem.aim, -optimism, descents=1).point
    return float(problem.measures(point, problem.samples(point), -optimism)[0][0])
