"""Minimize a level's likelihood from a batch of starts, by damped Newton steps within a box."""

from typing import Protocol

import torch
from torch import Tensor

from mfbo.models._core.likelihood import NOISE, VARIANCE, Evaluation

_LONGEST_STEP = 1.5  # in log units


class Likelihood(Protocol):
    """Of `n` outputs. Its vectors end in the log variance, one other number and the log noise."""

    @property
    def y(self) -> Tensor: ...
    def __call__(self, params: Tensor, kernel: Tensor, noisy: Tensor) -> Evaluation: ...


@torch.inference_mode()  # the gradients are closed forms, so autograd's bookkeeping only costs
def descend(
    likelihood: Likelihood,
    starts: Tensor,
    kernel: Tensor,
    noisy: Tensor,
    box: Tensor,
    *,
    iterations: int,
    tolerance: float,
) -> tuple[Tensor, Tensor]:
    """From `r x k` starts within the `2 x k` box, return the `r x k` ends and their `r` values.

    A start drops out of the batch once it expects to gain less than `tolerance`, or can no longer
    catch the leader.
    """
    now = likelihood(starts.clamp(box[0], box[1]), kernel, noisy)
    params, values = now.params.clone(), now.value.clone()
    alive = torch.arange(len(starts), device=starts.device)
    damping = torch.full_like(values, 0.1)
    for iteration in range(iterations):
        if iteration == 2:  # not sooner, or the variance would take the blame for a poor beta
            now = _with_enough_variance(likelihood, now, kernel[alive], noisy[alive], box)
            params[alive], values[alive] = now.params, now.value
        step = _newton_step(now, box, noisy[alive], damping)
        promise = -(step * now.gradient).sum(-1)
        going = (promise > tolerance) & now.value.isfinite()
        if iteration >= 3:
            going &= now.value - 10 * promise < values.min() + 4
        if not going.all():
            if not going.any():
                break
            now = Evaluation(*(field[going] for field in now))
            alive, damping, step, promise = (t[going] for t in (alive, damping, step, promise))
        moved = (now.params + step).clamp(box[0], box[1])
        trial = likelihood(moved, kernel[alive], noisy[alive])
        gain = (now.value - trial.value) / promise  # 0.5 for a full step on an exact quadratic
        damping = torch.where(gain > 0.15, damping / 3, damping * 6 + 0.5)
        now = _with_secant(now, trial, gain > 0)
        params[alive], values[alive] = now.params, now.value
    return params, values


def information_at(likelihood: Likelihood, params: Tensor, kernel: Tensor, noisy: Tensor) -> Tensor:
    """Return the information on each of `k` parameters, at one vector of them."""
    return likelihood(params[None], kernel[None], noisy[None]).information[0].diagonal()


def _with_enough_variance(
    likelihood: Likelihood, now: Evaluation, kernel: Tensor, noisy: Tensor, box: Tensor
) -> Evaluation:
    """Raise a variance that is far too small at once. A Newton step adds 1 to its log at most."""
    shortfall = (-2 * now.gradient[:, VARIANCE] / len(likelihood.y)).clamp_min(0).log1p()
    if not (shortfall > _LONGEST_STEP).any():
        return now
    raised = now.params.clone()
    raised[:, VARIANCE] += shortfall.where(shortfall > _LONGEST_STEP, 0.0)
    return likelihood(raised.clamp(box[0], box[1]), kernel, noisy)


def _newton_step(now: Evaluation, box: Tensor, noisy: Tensor, damping: Tensor) -> Tensor:
    held = torch.where(now.gradient > 0, now.params <= box[0], now.params >= box[1])
    held[:, NOISE] |= ~noisy
    free = (~held).to(now.gradient.dtype)
    matrix = now.information * free[:, :, None] * free[:, None, :]
    matrix.diagonal(dim1=-2, dim2=-1).add_(damping[:, None] + 1e-6)
    step = -torch.linalg.solve_ex(matrix, now.gradient * free).result.nan_to_num(0.0, 0.0, 0.0)
    return step / (step.abs().amax(-1, keepdim=True) / _LONGEST_STEP).clamp_min(1)


def _with_secant(now: Evaluation, trial: Evaluation, accept: Tensor) -> Evaluation:
    """Keep the better point, and correct its information by the curvature just seen (BFGS)."""
    kept = Evaluation(
        *(
            torch.where(accept.view(-1, *[1] * (new.dim() - 1)), new, old)
            for new, old in zip(trial, now, strict=True)
        )
    )
    moved = (trial.params - now.params).unsqueeze(-1)
    change = (trial.gradient - now.gradient).unsqueeze(-1)
    expected = kept.information @ moved
    seen, modelled = moved.mT @ change, moved.mT @ expected
    corrected = kept.information + change @ change.mT / seen - expected @ expected.mT / modelled
    usable = (seen > 0.05 * modelled) & (modelled > 1e-12) & trial.value.isfinite()[:, None, None]
    return kept._replace(information=corrected.where(usable, kept.information))
