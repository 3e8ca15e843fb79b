"""A design's measures and reliabilities, with intervals that include the model's uncertainty.

Each of many functions drawn from the posterior is a truth that the runs allow. All are evaluated
on the same importance sample, so each gives its own measures and rates of failure. The sample comes
in independent slices, which bound the memory and show the error of the sampling.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mfbo.models.factor import Factor, cholesky
from mfbo.models.tensors import constant, entries_at_once
from mfbo.reliability.response import Response
from mfbo.reliability.sampling import Sample, mixture, resampled, sobol_normals

_PATHS = 200
_SLICE, _SLICES = 1024, 8  # the least parts in a slice, and the slices that show its error well
_BLOCK = 128  # points whose joint covariance is taken at once
_LANDMARKS = 48  # points whose values are drawn jointly. All others are conditioned on those
_LEVELS = 0.5, 0.025, 0.975


@dataclass(frozen=True)
class Assessment:
    """What a model says of one design. Each row is a median, and the ends of a 95% interval.

    Attributes:
        design: `d`.
        objectives: `objectives x 3`, their measures.
        limits: `limits x 3`, their measures, which are at most 0 where they hold.
        reliability: `limits x 3`, the share of parts that keep each limit in all cases.
        joint: `3`, the share that keep all limits.
        holds: `limits`, whether the lower end of each reliability is at least the required one.
    """

    design: Tensor
    objectives: Tensor
    limits: Tensor
    reliability: Tensor
    joint: Tensor
    holds: Tensor


class Paths:
    """Functions drawn from the posterior of a response, most accurately where they decide it."""

    def __init__(self, response: Response, design: Tensor, sample: Sample, stream: int) -> None:
        self.response, self.design, self.stream = response, design, stream
        if response.is_certain:
            return
        X, relevance = deciding_points(response, design, sample)
        self.landmarks = X[resampled(relevance, _LANDMARKS).unique()]
        _, covariance, _, jitter = response.view.joint_normal(self.landmarks)
        variance = covariance.diagonal()
        self.factor = Factor(cholesky(covariance, variance + 1e6 * jitter, 1e-6)[0])
        self.normals = sobol_normals(_PATHS, len(self.landmarks), stream, design)

    def excess(self, sample: Sample, *, with_noise: bool) -> Tensor:
        """Return the `paths x S` excesses of parts in their worst cases."""
        X = self.response.points(self.design, sample)
        if self.response.is_certain:
            return self.response.excess(X).amax(-1).expand(_PATHS, -1)
        points, count = X.flatten(0, 1), len(self.landmarks)
        blocks = torch.cat([points, points[:1].expand(-len(points) % _BLOCK, -1)])
        blocks = blocks.view(-1, _BLOCK, points.shape[-1])
        size = max(entries_at_once(X.device) // (count + _BLOCK) ** 2, 1)
        parts = [self._given_landmarks(own, with_noise) for own in blocks.split(size)]
        mean, shared, rest = (torch.cat(same)[: len(points)] for same in zip(*parts, strict=True))
        # The landmarks leave an error, of which it is not known how far the parts share it. So each
        # path has its own share. Errors that are all independent would wrongly average out.
        common, mixing = sobol_normals(_PATHS, 2, self.stream + 1, X).split(1, -1)
        share = torch.special.ndtr(3 * mixing)
        paths, shifts = (torch.arange(n, device=X.device) for n in (_PATHS, len(blocks)))
        rolled = (paths.unsqueeze(-1) - 7 * shifts) % _PATHS  # so that no two blocks draw alike
        own = sobol_normals(_PATHS, _BLOCK, self.stream + 50, X)[rolled].flatten(1)
        own = torch.addcmul(share.sqrt() * common, (1 - share).sqrt(), own[:, : len(points)])
        draws = torch.addmm(mean, self.normals, shared.T).addcmul_(own, rest.clamp_min(0).sqrt())
        return self.response.excess_of(draws).view(_PATHS, *X.shape[:2]).amax(-1)

    def _given_landmarks(self, blocks: Tensor, with_noise: bool) -> list[Tensor]:
        """Return for the n points of `b x q x inputs` blocks their `n` means, their `n x l` weights
        on the landmarks' normals, and the `n` variances that those leave.
        """
        count, landmarks = len(self.landmarks), self.landmarks.expand(len(blocks), -1, -1)
        mean, covariance, noise, _ = self.response.view.joint_normal(
            torch.cat([landmarks, blocks], dim=1)
        )
        shared = self.factor.whiten(covariance[:, count:, :count].flatten(0, 1))
        variance = (covariance.diagonal(dim1=1, dim2=2) + with_noise * noise)[:, count:]
        return [mean[:, count:].flatten(), shared, variance.flatten() - shared.square().sum(-1)]


def deciding_points(response: Response, design: Tensor, sample: Sample) -> tuple[Tensor, Tensor]:
    """Return a sample's `n x inputs` points, and the share that each has in the measure's error.

    For a quantile, those are the parts whose excess may lie at it (Picheny et al. 2010).
    """
    X = response.points(design, sample)
    weights = sample.weights.unsqueeze(-1).expand(X.shape[:-1])
    if response.measure.quantile is not None:
        excess, sigma = excess_and_deviation(response, X)
        worst = excess.amax(-1)
        scatter = ((worst - worst @ sample.weights).square() @ sample.weights).sqrt()
        width = torch.hypot(sigma, 0.1 * scatter).clamp_min(1e-100)
        gap = (excess - response.measure.of(worst, sample.weights)) / width
        weights = (weights.log() - width.log() - gap.square() / 2).flatten().softmax(0)
    return X.flatten(0, 1), weights.flatten()


def excess_and_deviation(response: Response, X: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `...` excesses at `... x inputs` points, and their deviations."""
    mean, sigma = response.view.top_normal(X.reshape(-1, X.shape[-1]))
    excess = response.excess_of(mean)
    deviation = (response.excess_of(mean, sigma) - response.excess_of(mean, -sigma)) / 2
    return excess.view(X.shape[:-1]), deviation.view(X.shape[:-1])


def assess(
    objectives: Sequence[Response],
    limits: Sequence[Response],
    design: Tensor,
    *,
    samples: int,
    with_noise: bool,
) -> Assessment:
    """Return the assessment of a `d` design. `with_noise` counts the model's noise as real."""
    values = []
    for stream, response in enumerate(objectives):
        sample = response.sample(design, _SLICE)
        excess = Paths(response, design, sample, 2 * stream).excess(sample, with_noise=with_noise)
        values.append(response.measure.of(excess, sample.weights))
    measures, rates = _of_limits(limits, design, samples, with_noise)
    reliability = 1 - _summary(rates)[:, [0, 2, 1]]
    required = constant(tuple(limit.measure.quantile or 1.0 for limit in limits), design.device)
    return Assessment(
        design=design,
        objectives=_summary(torch.stack(values)),
        limits=_summary(measures) if limits else reliability[:0],
        reliability=reliability[:-1],
        joint=reliability[-1],
        holds=reliability[:-1, 1] >= required,
    )


def _of_limits(
    limits: Sequence[Response], design: Tensor, samples: int, with_noise: bool
) -> tuple[Tensor, Tensor]:
    """Return each path's `limits x paths` measures, and rates of failure: of each, then of any."""
    if not limits:
        return design.new_zeros(0, _PATHS), design.new_zeros(1, _PATHS)
    centres = torch.cat([_centres(limit, design) for limit in limits])
    paths = [
        Paths(limit, design, limit.sample(design, _SLICE // 4), 100 + 2 * stream)
        for stream, limit in enumerate(limits)
    ]
    most = entries_at_once(design.device) // (_PATHS * limits[0].uncertainty.cases)
    size = _SLICE * max(min(samples // _SLICES, most) // _SLICE, 1)
    slices = math.ceil(samples / size) if centres.shape[-1] else 1
    # These are made first: small tensors that outlive each slice would fragment the heap.
    measures, rates = (design.new_empty(slices, len(limits) + k, _PATHS) for k in (0, 1))
    for seed in range(slices):
        normals, weights = mixture(centres, size, seed)
        parts = (limit.in_worst_cases(design, normals, weights) for limit in limits)
        excess = [p.excess(s, with_noise=with_noise) for p, s in zip(paths, parts, strict=True)]
        pairs = zip(limits, excess, strict=True)
        measures[seed] = torch.stack([limit.measure.of(own, weights) for limit, own in pairs])
        fails = torch.stack(excess) > 0
        rates[seed] = torch.cat([fails, fails.any(0, keepdim=True)]).to(weights) @ weights
    return _with_sampling_error(measures), _with_sampling_error(rates).clamp(0, 1)


def _centres(limit: Response, design: Tensor) -> Tensor:
    """Return where a limit fails by the model's mean and by a bad draw, and at its quantile."""
    found = [limit.centres(design, radius=None), limit.centres(design, radius=limit.measure.radius)]
    if not limit.is_certain:
        found.append(limit.centres(design, radius=None, doubt=2.0))
    return torch.cat(found)


def _with_sampling_error(estimates: Tensor) -> Tensor:
    """Return the means of `slices x ... x paths` estimates, each moved by a draw of its error."""
    if len(estimates) == 1:
        return estimates[0]
    error = estimates.std(0) / len(estimates) ** 0.5
    return estimates.mean(0) + error * sobol_normals(_PATHS, 1, 99, estimates).squeeze(-1)


def _summary(draws: Tensor) -> Tensor:
    return draws.quantile(constant(_LEVELS, draws.device), dim=-1).T
