"""Fit the parameters of `curve_kernel.py` and the noise, for standardized outputs."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfbo.models.curve_kernel import SAME_DESIGN, CurveKernel
from mfbo.models.fitting.level_likelihood import Evaluation
from mfbo.models.fitting.marginal import Marginal
from mfbo.models.fitting.newton import best_of
from mfbo.models.kernels import kernel_named, squared_distances, with_slope
from mfbo.models.tensors import constant, indices

LEAST_NOISE = 1e-6  # of the values' variance, which keeps the covariance factorizable
NOISE_PRIOR = math.log(0.01), 1.5  # the mean and deviation of its log
_WIDEST = 6.0  # prior deviations, beyond which no parameter is sought
_TOLERANCE = 1e-3  # nats


@dataclass(frozen=True)
class CurveLikelihood:
    """The negative log posterior.

    A vector holds the logs of the d lengths, the shared length in t, the own variance and length,
    and the shared variance; then the growth, and the log noise.
    """

    x: Tensor  # n x d, on the unit cube
    t: Tensor  # n x 1
    y: Tensor  # r x n
    prior: Tensor  # 2 x k

    def select(self, index: Tensor) -> "CurveLikelihood":
        return replace(self, y=self.y[index])

    def __call__(self, params: Tensor, kernel: Tensor, noisy: Tensor) -> Evaluation:
        """Evaluate `r x k` vectors. There is only one kernel."""
        t = self.t
        lengths, scalars = params.exp().unsqueeze(1).tensor_split([-6], dim=-1)
        shared_length, own, own_length, shared, _, noise = scalars.split(1, dim=-1)
        z = self.x / lengths
        apart = squared_distances(z, z)
        lag, centred = (t - t.T).square(), t + t.T - 1
        growth = (params[:, -2, None, None] * centred).exp()
        of_shared, of_own = shared * growth, own * growth * (apart < SAME_DESIGN)
        R, slope = with_slope(apart, kernel_named("matern52", t))
        S, by_shared_length = _along_t(lag / shared_length**2)
        T, by_own_length = _along_t(lag / own_length**2)
        between, within = of_shared * R * S, of_own * T
        identity = torch.eye(len(t), dtype=t.dtype, device=t.device)

        fit = Marginal(between + within + 1 + t * t.T + (noise + LEAST_NOISE) * identity, self.y)
        slopes = [
            fit.along_lengths(z, of_shared * slope * S),
            fit.along(of_shared * R * by_shared_length),
            fit.along(within),
            fit.along(of_own * by_own_length),
            fit.along(between),
            fit.along(centred * (between + within)),
            fit.along(noise * identity),
        ]
        return fit.evaluation(params, slopes, self.prior, noisy)


def _along_t(s: Tensor) -> tuple[Tensor, Tensor]:
    """Return the correlation at squared lags over a length, and its slope in that log length."""
    value, slope = with_slope(s.clone(), kernel_named("matern32", s))
    return value, slope * s


def most_probable(kernel: CurveKernel, X: Tensor, y: Tensor, start: Tensor, steps: int) -> Tensor:
    """Return the `m x k` parameters for `m x n` values: the kernel's, then the log noise."""
    last = start.shape[-1] - 1
    order = indices(
        [*range(5, last), 1, 2, 3, 0, 4, last], X
    )  # the variance where a descent seeks it
    prior = torch.cat([kernel.prior, constant((NOISE_PRIOR,), X.device).T], dim=-1)[:, order]
    box = torch.stack([prior[0] - _WIDEST * prior[1], prior[0] + _WIDEST * prior[1]])
    variants = indices([0], X)[None], constant(((True,),), X.device, torch.bool)
    likelihood = CurveLikelihood(*kernel.split(X), y, prior)
    starts = start[:, None, order]
    found = best_of(likelihood, starts, *variants, box, iterations=steps, tolerance=_TOLERANCE)
    return found.params[:, order.argsort()]
