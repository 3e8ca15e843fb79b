"""Outputs as a batch on a range and along curves: each must come out as it does alone."""

import pytest
import torch
from botorch.models import ModelListGP
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

import mfbo
from mfbo.acquisitions import (
    LogLearningCurveEHVI,
    LogLearningCurveEI,
    LogMultiFidelityEHVI,
    LogMultiFidelityEI,
)
from mfbo.acquisitions.in_turn import choose_in_turn
from mfbo.models import FidelityRangeGP, LearningCurveGP
from tests.support.data import converging, fit, rand, tensor
from tests.support.seeds import SHIFT

X = torch.cat([rand(14, 2).repeat(2, 1), 0.05 + 0.95 * rand(28, 1, seed=1)], dim=-1)
X[-4:, -1] = 1
POINTS = 0.05 + 0.95 * rand(6, 3, seed=2)
A, B = X[:, :1], X[:, 1:2]
NOISY = A + 0.5 * rand(len(X), 1, seed=5)
# Sizes that differ by twenty orders, so that no output's scale can serve another.
Y = torch.cat([converging(X), 1e-11 * NOISY, 1e9 * (A - 0.4).abs(), A * B + X[:, 2:]], dim=-1)
SIZES, WAYS = Y.std(0), [True, False, None, None]
LIMITS = {2: (1e8, 4e8), 3: (None, 1.2)}


def build(kind, columns):
    if kind == "range":
        return fit(FidelityRangeGP(X, Y[:, columns], noisy=None))
    return fit(LearningCurveGP(X, Y[:, columns], maximize=WAYS[columns]))


@pytest.fixture(scope="module", params=["range", "curves"])
def models(request):
    """The model of all outputs, and a list of each one's own."""
    apart = (build(request.param, slice(k, k + 1)) for k in range(len(SIZES)))
    return build(request.param, slice(None)), ModelListGP(*apart)


def assert_same(moments, expected):
    assert_close(moments[0] / SIZES, expected[0] / SIZES, rtol=0, atol=5e-3)
    assert_close(moments[1].sqrt() / SIZES, expected[1].sqrt() / SIZES, rtol=0.02, atol=2e-3)


def standard(posterior):
    return posterior.mean.detach(), posterior.variance.detach()


def test_a_fit_is_that_of_each_output_alone(models):
    together, apart = models
    alone = zip(*(model.moments(POINTS) for model in apart.models), strict=True)
    assert_same(together.moments(POINTS), [torch.stack(same, dim=-1) for same in alone])


@pytest.mark.filterwarnings("ignore:Negative variance")  # GPyTorch's floor ignores the units
def test_so_are_botorchs_posterior_its_noise_and_its_fantasies(models):
    together, apart = models
    points = POINTS.view(3, 2, 3)
    usual = [0, 2, 3]  # the outputs that lie above that floor
    for noise in (False, True):
        ours, theirs = (standard(own.posterior(points, observation_noise=noise)) for own in models)
        assert_close(ours[0] / SIZES, theirs[0] / SIZES, rtol=0, atol=5e-3)
        assert_close(ours[1][..., usual], theirs[1][..., usual], rtol=0.05, atol=1e-6)
    seen = together.condition_on_observations(POINTS[:1], Y[:1]).posterior(POINTS).mean
    for k, model in enumerate(apart.models):
        model.posterior(POINTS)
        alone = model.condition_on_observations(POINTS[:1], Y[:1, k : k + 1]).posterior(POINTS)
        assert_close(seen[:, k] / SIZES[k], alone.mean[:, 0] / SIZES[k], rtol=0.02, atol=0.02)
    sampler = SobolQMCNormalSampler(torch.Size([5]), seed=0)
    assert together.fantasize(points, sampler).posterior(POINTS).mean.shape == (5, 3, 6, 4)


def test_the_kernels_diagonal_is_that_of_its_matrix(models):
    kernel = models[0].covar_module
    assert_close(kernel(X, diag=True), kernel(X).to_dense().diagonal(dim1=-2, dim2=-1))


def criteria(model, on_a_range):
    options = {"constraints": LIMITS, "X_pending": POINTS[:2] / 2}
    reference = tensor([-9, -1e-10 if on_a_range else 1e-10])
    if on_a_range:
        options["costs"] = [1, 9]
        front = {"objective_indices": [0, 1], "ref_point": reference}
        return [
            LogMultiFidelityEI(model, **options),
            LogMultiFidelityEHVI(model, **front, **options),
        ]
    return [
        LogLearningCurveEI(model, best_f=Y[:, 0].median(), **options),
        LogLearningCurveEHVI(model, front=Y[:2, :2], ref_point=reference, **options),
    ]


def test_criteria_score_them_in_one_piece_as_they_do_a_list(models):
    on_a_range = isinstance(models[0], FidelityRangeGP)
    for together, apart in zip(*(criteria(own, on_a_range) for own in models), strict=True):
        parts = (own.outputs.parts if on_a_range else own.forecasters for own in (together, apart))
        assert len(next(parts)) == 1 < len(next(parts))
        assert_close(together(POINTS[:, None]), apart(POINTS[:, None]), rtol=0.02, atol=0.02)
        if on_a_range:
            with torch.no_grad():
                top = POINTS.index_fill(-1, torch.tensor(2), 1)
                assert torch.equal(*(choose_in_turn(own, top, 3)[0] for own in (together, apart)))


def test_each_direction_belongs_to_its_output():
    diverged = Y.index_fill(0, torch.tensor(3), torch.nan)[:, [0, 3]]
    targets = LearningCurveGP(X, diverged, maximize=[True, False]).train_targets
    assert targets[0, 3] == targets[0].min() and targets[1, 3] == targets[1].max()
    with pytest.raises(ValueError, match="NaN or infinity in row 3"):
        LearningCurveGP(X, diverged, maximize=[True, None])
    with pytest.raises(ValueError, match="each of 2 outputs"):
        LearningCurveGP(X, diverged, maximize=[True])


@pytest.mark.parametrize(
    ("kind", "fidelities"),
    [(FidelityRangeGP, mfbo.FidelityRange(1, 3, cost=(1, 9))), (LearningCurveGP, mfbo.Steps(3))],
)
def test_a_study_fits_its_outputs_as_one_model(kind, fidelities, monkeypatch):
    fitted, custom_fit = [], kind.custom_fit

    def counted(model, *args, **options):
        fitted.append(model.num_outputs)
        return custom_fit(model, *args, **options)

    monkeypatch.setattr(kind, "custom_fit", counted)
    options = {"objective": "f", "constraints": {"g": "<= 0.5", "h": ">= 0.1"}, "seed": SHIFT}
    study = mfbo.Study({"a": (0, 1), "b": (0, 1)}, fidelities=fidelities, **options)
    for index, (a, b, _) in enumerate(rand(24, 3).tolist()):
        at = 1 + index % 3
        study.add({"a": a, "b": b}, {"f": a + b / at, "g": a * b, "h": b}, fidelity=at)
    study.ask(8)
    assert set(fitted) == {3}
