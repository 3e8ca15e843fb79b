import pytest
import torch
from scipy.interpolate import RBFInterpolator

from mfbo.models.multipoint import Multipoint
from mfbo.models.rbf import CubicRBF, spans_space
from tests.support.data import rand


@pytest.mark.parametrize("first", [8, 90])
def test_the_rbf_is_scipys_whether_built_at_once_or_point_by_point(first, device):
    X, points = rand(90, 3, device=device), rand(20, 3, seed=1, device=device)
    y = (4 * X).sin().sum(-1)
    rbf = CubicRBF(X[:first], y[:first])
    for x, value in zip(X[first:], y[first:], strict=True):
        rbf.add(x, value)
    expected = RBFInterpolator(X.cpu(), y.cpu(), kernel="cubic", degree=1, smoothing=1e-6)(
        points.cpu()
    )
    torch.testing.assert_close(rbf(points).cpu(), torch.as_tensor(expected), rtol=0, atol=1e-8)


def test_points_on_a_line_do_not_span_the_plane():
    assert spans_space(rand(3, 2))
    assert not spans_space(rand(9, 1).expand(9, 2))


def five_forms(Z):
    a, b, c = Z.unbind(-1)
    return torch.stack(
        [2 - a + 3 * c, a**2 - b**2, 1 / a - 4 / c, 5 + b**-2, 2 * a**1.5 * b / c**3]
    )


def test_the_multipoint_assembly_reproduces_each_of_its_regressors():
    Z, points = 1 + rand(12, 3), 1 + rand(6, 3, seed=1)
    model = Multipoint(Z, five_forms(Z), 0.1 + rand(5, 12, seed=2))
    torch.testing.assert_close(model(points), five_forms(points), rtol=0, atol=1e-7)


def test_the_multipoint_jacobian_is_autograds():
    Z, z = 1 + rand(12, 3), 1 + rand(3, seed=1)
    model = Multipoint(Z, five_forms(Z).sin() + 2, rand(5, 12, seed=2))
    expected = torch.func.jacrev(lambda v: model(v.unsqueeze(0))[:, 0])(z)
    torch.testing.assert_close(model.with_jacobian(z), (model(z.unsqueeze(0))[:, 0], expected))
