"""The search under nonlinear constraints, and beside other users of torch's random numbers."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from botorch.acquisition import AcquisitionFunction, qLogExpectedImprovement
from botorch.models.deterministic import GenericDeterministicModel
from botorch.sampling import IIDNormalSampler

from mfbo.optim import optimize_acqf_population
from mfbo.optim.sampling import OwnRandomness
from tests.support.data import fixed_model, queries, tensor
from tests.support.seeds import SHIFT

close = torch.testing.assert_close
SQUARE = tensor([[0, 0], [1, 1]])
PLANE = GenericDeterministicModel(lambda X: 3 * X[..., :1] + 4 * X[..., 1:2])


def search(criterion, bounds=SQUARE, **options):
    generator = torch.Generator().manual_seed(SHIFT)
    return optimize_acqf_population(
        criterion, bounds, raw_samples=128, num_polished=2, generator=generator, **options
    )


class Total(AcquisitionFunction):
    def forward(self, X):
        return self.model(X).sum((-2, -1))


@pytest.mark.parametrize("radius", [0.4, 1e-3])  # no random point falls into the small disc
def test_the_best_point_of_a_disc_is_on_its_edge(radius):
    def inside(x):
        return radius - (x - 0.5).norm()

    X, value = search(Total(PLANE), nonlinear_inequality_constraints=[(inside, True)])
    close(X[0], 0.5 + radius * tensor([0.6, 0.8]), rtol=0, atol=1e-4)
    assert inside(X[0]) >= 0 and value == pytest.approx(3.5 + 5 * radius, abs=1e-6)


def test_nonlinear_and_linear_constraints_hold_together_on_each_level():
    options = {
        "nonlinear_inequality_constraints": [(lambda x: 0.1 + 0.1 * x[2] - x[0] * x[1], True)],
        "inequality_constraints": [(torch.tensor([1]), tensor([-1]), -0.9)],
        "fixed_features_list": [{2: 0.0}, {2: 1.0}],
    }
    X, _ = search(Total(PLANE), tensor([[0, 0, 0], [1, 1, 1]]), **options)
    close(X[0], tensor([0.2 / 0.9, 0.9, 1]), rtol=0, atol=1e-4)


def test_a_constraint_across_points_keeps_them_apart():
    apart = lambda X: (X[0] - X[1]).norm() - 0.5, False
    X, _ = search(Total(PLANE), q=2, nonlinear_inequality_constraints=[apart])
    close(X[X[:, 0].argsort()], tensor([[0.5, 1], [1, 1]]), rtol=0, atol=1e-4)


def test_constraints_that_nothing_meets_are_an_error():
    with pytest.raises(ValueError, match="No point was found"):
        search(Total(PLANE), nonlinear_inequality_constraints=[(lambda x: x.sum() - 3, True)])
    with pytest.raises(TypeError, match="is_intrapoint"):
        search(Total(PLANE), nonlinear_inequality_constraints=[torch.sum])


def test_another_thread_draws_the_numbers_that_it_would_draw_alone():
    drawn = []

    class Interrupted(qLogExpectedImprovement):
        def forward(self, X):
            drawn.append(thread.submit(torch.rand, 1).result())
            return super().forward(X)

    criterion = Interrupted(fixed_model(), best_f=1.0)
    torch.manual_seed(SHIFT)
    with ThreadPoolExecutor(1) as thread:
        search(criterion, tensor([[0, 0, 0], [1, 1, 1]]))
    drawn.append(torch.rand(1))
    torch.manual_seed(SHIFT)
    assert len(drawn) > 10 and drawn == [torch.rand(1) for _ in drawn]


def test_a_sampler_with_a_seed_keeps_its_own_numbers():
    def draws():
        return IIDNormalSampler(torch.Size([4]), seed=12345)(fixed_model().posterior(queries(2)))

    expected = draws()
    with OwnRandomness(torch.Generator()):
        close(draws(), expected)
