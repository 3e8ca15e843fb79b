"""What the models that are a `SingleTaskGP` share. It holds m outputs as a batch, and 1 as none."""

from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from torch import Tensor


def standardizer(train_Y: Tensor) -> Standardize:
    """Return a transform that takes an output for constant only if rounding alone varies it."""
    least = (1e-13 * train_Y.detach().abs().amax(-2)).clamp_min(1e-300)
    return Standardize(train_Y.shape[-1], min_stdv=least)  # type: ignore[arg-type]


def units_of(model: SingleTaskGP) -> tuple[Tensor, Tensor]:
    """Return the `[m x] 1` centres and scales of the standardized outputs."""
    transform = model.outcome_transform
    return transform.means.T.squeeze(0), transform.stdvs.T.squeeze(0)


def sites_of(model: SingleTaskGP) -> Tensor:
    """Return the `... x n x d` training inputs, of which the model has a copy for each output."""
    X = model.train_inputs[0]
    return X[..., 0, :, :] if model.num_outputs > 1 else X
