"""The designs that a study with tolerances returns. They follow from its runs alone."""

import torch

from mfbo.methods.history import History
from mfbo.methods.parts.failures import learn_failures
from mfbo.methods.tolerances.problem import StudyProblem, front_shares
from mfbo.reliability import Assessment
from mfbo.methods.tolerances.steps import E

def fitted_problem(history: History) -> StudyProblem:
    """Return the problem on whole fits, whose error bars allow for the fit's own errors."""
    problem = StudyProblem(history, {}, learn_failures(history, None), is_brief=bool(E("FB",0)))
    problem.generator = history.generator(2)  # so that pending runs do not change the answer
    return problem


@torch.no_grad()
def best_designs(problem: StudyProblem) -> list[tuple[Assessment, float]]:
    """Return each aim's best design with its margins, and the first objective's measure without."""
    found, ends = [], problem.bounds[:0]
    for index in range(len(front_shares(len(problem.objectives)))):
        aim = problem.aim_of(index, ends[: len(problem.objectives)])
        starts = torch.cat([problem.recent_points(64), ends])
        point = problem.search(
            starts, aim, descents=3 if index < len(problem.objectives) else 0
        ).point
        ends = torch.cat([ends, point.unsqueeze(0)])
        hoped = float(problem.measures(point, problem.samples(point))[0][0])
        found.append((problem.with_margins(point, aim), hoped))
    return found
