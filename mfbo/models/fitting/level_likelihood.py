"""One level's negative log posterior, for a batch of hyperparameter vectors.

A vector holds d log length scales, then the log process variance, beta and the log noise
variance, all for inputs and outputs scaled to order 1. The covariance of the level's rows is

    K = variance R + beta^2 Sigma + noise I + known noise,

where Sigma is the posterior covariance of the level below, in the carried form only.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo.models.fitting.marginal import inverse_of, length_directions, length_traces
from mfbo.models.fitting.newton import Evaluation
from mfbo.models.kernels import coefficients_of, squared_distances, with_slope
from mfbo.models.tensors import map_tensors

VARIANCE, BETA, NOISE = -3, -2, -1
LEAST_VARIANCE = 1e-14


class Carried(NamedTuple):
    """The level below, predicted at this level's n training points."""

    mean: Tensor  # r x n, centred
    covariance: Tensor  # r x n x n


class Prior(NamedTuple):
    """A mixture of c normals over the k hyperparameters, of which the likeliest counts."""

    mean: Tensor  # r x c x k
    precision: Tensor  # r x c x k
    cost: Tensor  # r x c, in nats


class _Terms(NamedTuple):
    """What K is made of, for r vectors."""

    z: Tensor  # r x n x d, the inputs over the length scales
    correlation: Tensor  # r x n x n
    slope: Tensor  # r x n x n, the kernel's slope times the variance
    variance: Tensor  # r, like the next two
    beta: Tensor
    noise: Tensor


@dataclass(frozen=True)
class LevelLikelihood:
    """The data of one level, and its prior. Where r is 1, all vectors share that."""

    x: Tensor  # n x d
    y: Tensor  # r x n, less the trend's offset
    columns: Tensor  # r x n x p
    known_noise: Tensor  # r x n
    carried: Carried | None
    nugget: float
    restricted: bool  # whether the trend's coefficients are integrated out (REML) or plugged in
    prior: Prior
    groups: Tensor | None = None  # d x g, which marks the columns that share a length scale
    gaussian: bool = False  # whether every kernel is

    variance_index = VARIANCE

    def select(self, index: Tensor) -> "LevelLikelihood":
        """Return the likelihood whose vectors have the data of these."""
        if len(self.y) == 1:
            return self
        own = self.y, self.columns, self.known_noise, self.carried, self.prior
        y, columns, noise, carried, prior = map_tensors(
            own, lambda part: part[index] if len(part) > 1 else part
        )
        return replace(self, y=y, columns=columns, known_noise=noise, carried=carried, prior=prior)

    def __call__(self, params: Tensor, kernel: Tensor, noisy: Tensor) -> Evaluation:
        """Evaluate `r x k` vectors, given each one's kernel index and noise switch."""
        terms = self._terms(params, kernel, noisy)
        root, projected, log_det, failed = inverse_of(
            self._covariance(terms), self.columns, restricted=self.restricted
        )
        y = self.y.expand(len(params), -1)
        beta_information = torch.zeros_like(terms.beta)
        if self.carried is not None:
            y = y - terms.beta[:, None] * self.carried.mean
            white_mean = projected @ self.carried.mean.unsqueeze(-1)
            beta_information = white_mean.square().sum((-2, -1))
        residual = projected @ y.unsqueeze(-1)
        misfit = residual.square().sum((-2, -1))

        # Rescale K to the best variance. The default form adds one pseudo-observation of unit
        # variance: a conjugate prior, so one or two points do not look certain.
        n, p = self.columns.shape[-2:]
        freedom, pseudo = (n - p, 1.0) if self.restricted else (n, 0.0)
        scale = torch.ones_like(misfit)
        if self.carried is None:  # without noise, K is then a multiple of the process variance
            best = (misfit * terms.variance + pseudo) / (freedom + pseudo)
            best = best.clamp_min(LEAST_VARIANCE) / terms.variance
            scale = scale.where(noisy | self.known_noise.any(-1), best)
            params = params.clone()
            params[:, VARIANCE] += scale.log()
        cost, precision, offset = self.likeliest_prior(params, noisy, beta_information)
        value = 0.5 * (misfit / scale + log_det + freedom * scale.log()) + cost

        alpha = projected.mT @ residual
        scale = scale[:, None, None]
        inverse_root = projected if self.restricted else root
        W = (inverse_root.mT @ inverse_root).baddbmm_(alpha, alpha.mT / scale, alpha=-1)
        if self.carried is not None:
            pull = projected.mT @ white_mean
            W -= pull @ pull.mT / (precision[:, BETA] + beta_information)[:, None, None]
        gradient = self._gradient(terms, W, alpha) + precision * offset
        white_directions = projected @ self._directions(terms, alpha)
        information = white_directions.mT @ white_directions * (0.5 / scale)
        information[:, BETA, BETA] += beta_information

        if self.restricted and self.carried is None:
            inverse_variance = (-params[:, VARIANCE]).exp()
            value = value + 0.5 * pseudo * (params[:, VARIANCE] + inverse_variance)
            gradient[:, VARIANCE] += 0.5 * pseudo * (1 - inverse_variance)
            precision[:, VARIANCE] += 0.5 * pseudo * inverse_variance
        information = information + torch.diag_embed(precision)
        return Evaluation.of(params, value, gradient, information, failed)

    def _terms(self, params: Tensor, kernel: Tensor, noisy: Tensor) -> _Terms:
        lengths = (
            params[:, :VARIANCE] if self.groups is None else params[:, :VARIANCE] @ self.groups.T
        )
        z = self.x / lengths.exp().unsqueeze(1)
        variance = params[:, VARIANCE].exp()
        kernels = None if self.gaussian else coefficients_of(kernel[:, None, None])
        correlation, slope = with_slope(squared_distances(z, z), kernels)
        slope *= variance[:, None, None]
        correlation.diagonal(dim1=-2, dim2=-1).fill_(1 + self.nugget)
        noise = params[:, NOISE].exp() * noisy
        return _Terms(z, correlation, slope, variance, params[:, BETA], noise)

    def _covariance(self, terms: _Terms) -> Tensor:
        K = terms.correlation * terms.variance[:, None, None]
        K.diagonal(dim1=-2, dim2=-1).add_(terms.noise[:, None] + self.known_noise)
        if self.carried is not None:
            K.addcmul_(terms.beta.square()[:, None, None], self.carried.covariance)
        return K

    def _gradient(self, terms: _Terms, W: Tensor, alpha: Tensor) -> Tensor:
        """Return half the trace of the `r x n x n` W times dK, for each hyperparameter: `r x k`."""
        d_length = length_traces(terms.z, terms.slope, W)
        d_variance = 0.5 * terms.variance * (W * terms.correlation).sum((-2, -1))
        d_noise = 0.5 * terms.noise * W.diagonal(dim1=-2, dim2=-1).sum(-1)
        d_beta = torch.zeros_like(terms.beta)
        if self.carried is not None:
            mean, covariance = self.carried
            d_beta = terms.beta * (W * covariance).sum((-2, -1)) - (alpha[..., 0] * mean).sum(-1)
        return torch.cat(
            [self._by_group(d_length), torch.stack([d_variance, d_beta, d_noise], -1)], -1
        )

    def _directions(self, terms: _Terms, alpha: Tensor) -> Tensor:
        """Return dK times the `r x n x 1` alpha, for each hyperparameter: `r x n x k`."""
        along_beta = torch.zeros_like(alpha)
        if self.carried is not None:
            along_beta = 2 * terms.beta[:, None, None] * (self.carried.covariance @ alpha)
        directions = [
            self._by_group(length_directions(terms.z, terms.slope, alpha)),
            terms.variance[:, None, None] * (terms.correlation @ alpha),
            along_beta,
            terms.noise[:, None, None] * alpha,
        ]
        return torch.cat(directions, dim=-1)

    def _by_group(self, by_column: Tensor) -> Tensor:
        return by_column if self.groups is None else by_column @ self.groups

    def likeliest_prior(
        self, params: Tensor, noisy: Tensor, beta_information: Tensor
    ) -> tuple[Tensor, ...]:
        """Return each vector's likeliest prior: `r` costs, and `r x k` precisions and offsets."""
        precisions = self.prior.precision.expand(len(params), -1, -1).clone()
        precisions[..., NOISE] *= noisy.unsqueeze(-1)
        offsets = params.unsqueeze(-2) - self.prior.mean
        costs = 0.5 * (precisions * offsets.square()).sum(-1) + self.prior.cost
        if self.carried is not None:
            # As if beta were integrated out. Else it fits two runs exactly, and that looks certain.
            costs = costs + 0.5 * (beta_information.unsqueeze(-1) / precisions[..., BETA]).log1p()
        cost, which = costs.min(-1)
        chosen = torch.arange(len(params), device=params.device), which
        return cost, precisions[chosen], offsets[chosen]
