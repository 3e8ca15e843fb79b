"""Put the processes of a model's members together as one distribution of `... [x m] x q` values."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfbo.models.distributions import Prediction
from mfbo.models.fitting.refit import Fit
from mfbo.models.latent import Latent
from mfbo.models.members import Members
from mfbo.models.tensors import at_level, map_tensors
from mfbo.models.warp import Warp

Queries = Sequence[tuple[Latent, Tensor, Tensor]]  # each member's process, inputs and levels


def posterior_of(queries: Queries, members: Members) -> Prediction:
    means, covariances = zip(*(own.solution.joint(x, k) for own, x, k in queries), strict=True)
    mean, covariance = members.join(means, 1), members.join(covariances, 2)
    noise = members.join([at_level(own.learned_noise, level) for own, _, level in queries], 1)
    known = None
    if queries[0][0].known_noise is not None:
        known = members.join([own.usual_known_noise(level) for own, _, level in queries], 1)
    if (warp := _warp(queries, members)) is not None:
        return Prediction.of(mean, covariance, noise).through(warp, known)
    return Prediction.of(mean, covariance, noise if known is None else noise + known)


def prior_of(
    queries: Queries, members: Members, fits: Sequence[Fit], y: Tensor, known_noise: Tensor | None
) -> Prediction:
    """Return the prior under `fits`, with their gradients. Any known noise is that of `y`."""
    means, covariances, noises = [], [], []
    for (own, x, level), fit in zip(queries, fits, strict=True):
        solution = own.solution
        hyper = fit.hyper if members.outputs > 1 else map_tensors(fit.hyper, lambda part: part[0])
        process = hyper.process(solution.process.centre, solution.process.trend)
        nugget = torch.diag_embed(solution.nugget * at_level(process.prior_variances, level))
        means.append(solution.trend_mean(x, level))
        covariances.append(process.covariance(x, level) + nugget)
        noises.append(at_level(hyper.noise(), level))
    noise = members.join(noises, 1)
    warp = _warp(queries, members)
    if known_noise is not None:
        slope = 1.0 if warp is None else warp.log_slope(warp.latent(y)).exp()
        noise = noise + known_noise / slope**2
    prior = Prediction.of(members.join(means, 1), members.join(covariances, 2), noise)
    return prior if warp is None else prior.through(warp)


def _warp(queries: Queries, members: Members) -> Warp | None:
    """Return the warp of each point, unless no member has one."""
    if all(own.warp is None for own, _, _ in queries):
        return None
    parts: list[Sequence[Tensor]] = []
    for own, _, level in queries:
        warp = (own.warp or Warp.identity(own.learned_noise)).at(level)
        parts.append([part.expand_as(warp.anchor) for part in vars(warp).values()])
    return Warp(*(members.join(same, 1) for same in zip(*parts, strict=True)))
