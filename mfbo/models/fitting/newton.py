"""Minimize a likelihood from a batch of starts, by damped Newton steps within a box."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from mfbo.models.kernels import KERNEL_NAMES
from mfbo.models.tensors import choose, constant, entries_at_once, indices

NOISE_EVIDENCE = 3.0  # nats by which noise must explain the data better before it is believed
_LONGEST_STEP = 1.5  # in log units


class Evaluation(NamedTuple):
    """The objective and its derivatives for r vectors of k parameters."""

    params: Tensor  # r x k, with the variance at its closed form where it has one
    value: Tensor  # r, infinite where K cannot be factorized
    gradient: Tensor  # r x k
    information: Tensor  # r x k x k, a positive approximation of the Hessian
    diagonal: Tensor  # r x k, of that approximation, before a search has corrected it

    @classmethod
    def of(
        cls, params: Tensor, value: Tensor, gradient: Tensor, information: Tensor, failed: Tensor
    ) -> "Evaluation":
        sound = (failed == 0) & ((value + gradient.sum(-1)).abs() < torch.inf)
        diagonal = information.diagonal(dim1=-2, dim2=-1)
        return cls(params, value.where(sound, torch.inf), gradient, information, diagonal)


class Likelihood(Protocol):
    """Evaluates `r x k` vectors, given each one's kernel index and noise switch."""

    variance_index: int  # of the log variance in a vector

    @property
    def x(self) -> Tensor: ...
    def __call__(self, params: Tensor, kernel: Tensor, noisy: Tensor) -> Evaluation: ...
    def select(self, index: Tensor) -> "Likelihood": ...


class Ends(NamedTuple):
    """The best that each of m outputs' starts have found."""

    params: Tensor  # m x k
    kernel: Tensor
    noisy: Tensor
    value: Tensor
    information: Tensor  # m x k, on each parameter


def variants_of(kernels: Sequence[str], noisy: bool | None, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `1 x v` kernel indices and noise switches of all pairs that a fit may try."""
    switches = (False, True) if noisy is None else (noisy,)
    index = indices([KERNEL_NAMES.index(name) for name in kernels for _ in switches], like)
    return index[None], constant(switches * len(kernels), like.device, torch.bool)[None]


def best_of(
    likelihood: Likelihood,
    starts: Tensor,
    kernel: Tensor,
    noisy: Tensor,
    box: Tensor,
    **effort: Any,
) -> Ends:
    """Descend from `m x r x k` starts under each of `m x v` kernel indices and noise switches."""
    shape = len(starts), kernel.shape[-1], starts.shape[1]
    starts = starts.unsqueeze(1).expand(*shape, -1).flatten(1, 2)
    kernel, noisy = (part.unsqueeze(-1).expand(shape).flatten(1) for part in (kernel, noisy))
    room = entries_at_once(starts.device) // (starts.shape[1] * len(likelihood.x) ** 2)
    outputs = indices(range(len(starts)), starts)
    slices = zip(*(t.split(max(room, 1)) for t in (outputs, starts, kernel, noisy)), strict=True)
    ends = [descend(likelihood.select(own), r, k, v, box, **effort) for own, r, k, v in slices]
    params, values, information = map(torch.cat, zip(*ends, strict=True))
    found = params, kernel, noisy, values, information
    best = outputs, torch.where(noisy, values + NOISE_EVIDENCE, values).argmin(-1)
    return Ends(*(part[best] for part in found))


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
) -> tuple[Tensor, Tensor, Tensor]:
    """From `m x r x k` starts in the `2 x k` box, return the ends, their values and information.

    A start rests once it expects to gain less than `tolerance`, or can no longer catch its output's
    leader. Those that rest are dropped at growing intervals, since each check waits for the GPU.
    """
    shape = starts.shape[:2]
    kernel = kernel.flatten()
    noisy = noisy.flatten()
    alive = torch.arange(shape.numel(), device=starts.device)
    likelihood = likelihood.select(owner := alive // shape[1])
    now = likelihood(starts.flatten(0, 1).clamp(box[0], box[1]), kernel, noisy)
    params, values, information = now.params.clone(), now.value.clone(), now.diagonal.clone()
    damping = torch.full_like(values, 0.1)
    going = values.isfinite()
    rounds = set(accumulate(range(2, iterations), initial=2))
    for iteration in range(iterations):
        if iteration == 2:  # not sooner, or the variance would take the blame for a poor beta
            now = _with_enough_variance(likelihood, now, going, kernel, noisy, box)
            values[alive] = now.value
        step = _newton_step(now, box, damping)
        promise = -(step * now.gradient).sum(-1)
        going = going & (promise > tolerance)
        if iteration >= 3:
            going &= now.value - 10 * promise < values.view(shape).amin(-1)[owner] + 4
        if iteration in rounds and len(kept := going.nonzero().squeeze(-1)) < len(going):
            params[alive], information[alive] = now.params, now.diagonal
            if not len(kept):
                break
            likelihood = likelihood.select(kept)
            now = Evaluation(*(part[kept] for part in now))
            state = alive, owner, kernel, noisy, damping, going, step, promise
            alive, owner, kernel, noisy, damping, going, step, promise = (t[kept] for t in state)
        trial = likelihood((now.params + step).clamp(box[0], box[1]), kernel, noisy)
        gain = (now.value - trial.value) / promise  # 0.5 for a full step on an exact quadratic
        damping = torch.where(gain > 0.15, damping / 3, damping * 6 + 0.5)
        kept_now = choose(going & (gain > 0), trial, now)
        now = _with_secant(kept_now, now, trial) if iteration + 1 < iterations else kept_now
        values[alive] = now.value
    params[alive], information[alive] = now.params, now.diagonal
    return params.view_as(starts), values.view(shape), information.view_as(starts)


def _with_enough_variance(
    likelihood: Likelihood,
    now: Evaluation,
    going: Tensor,
    kernel: Tensor,
    noisy: Tensor,
    box: Tensor,
) -> Evaluation:
    """Raise a variance that is far too small at once. A Newton step adds 1 to its log at most."""
    index = likelihood.variance_index
    shortfall = (-2 * now.gradient[:, index] / len(likelihood.x)).clamp_min(0).log1p()
    if not (short := going & (shortfall > _LONGEST_STEP)).any():
        return now
    raised = now.params.clone()
    raised[:, index] += shortfall
    return choose(short, likelihood(raised.clamp(box[0], box[1]), kernel, noisy), now)


def _newton_step(now: Evaluation, box: Tensor, damping: Tensor) -> Tensor:
    held = torch.where(now.gradient > 0, now.params <= box[0], now.params >= box[1])
    free = (~held).to(now.gradient.dtype)
    matrix = now.information * free[:, :, None] * free[:, None, :]
    matrix.diagonal(dim1=-2, dim2=-1).add_(damping[:, None] + 1e-6)
    step = -torch.linalg.solve_ex(matrix, now.gradient * free).result.nan_to_num(0.0, 0.0, 0.0)
    return step / (step.abs().amax(-1, keepdim=True) / _LONGEST_STEP).clamp_min(1)


def _with_secant(kept: Evaluation, now: Evaluation, trial: Evaluation) -> Evaluation:
    """Correct the information of the better of two points by the curvature between them (BFGS)."""
    moved = (trial.params - now.params).unsqueeze(-1)
    change = (trial.gradient - now.gradient).unsqueeze(-1)
    expected = kept.information @ moved
    seen, modelled = moved.mT @ change, moved.mT @ expected
    corrected = kept.information + change @ change.mT / seen - expected @ expected.mT / modelled
    usable = (seen > 0.05 * modelled) & (modelled > 1e-12) & trial.value.isfinite()[:, None, None]
    return kept._replace(information=corrected.where(usable, kept.information))
