"""What mfbo's other packages may use of a model, beyond what its users can."""

from dataclasses import dataclass
from typing import cast

from torch import Tensor

from mfbo.models.fidelity_range import FidelityRangeGP
from mfbo.models.formula import FormulaModel
from mfbo.models.gp import GaussianProcess
from mfbo.models.kriging import HierarchicalKriging
from mfbo.models.latent import Latent
from mfbo.models.levels import Levels
from mfbo.models.modules import Values
from mfbo.models.scales import input_range
from mfbo.models.tensors import map_tensors
from mfbo.models.warp import Warp

Surrogate = HierarchicalKriging | FidelityRangeGP


@dataclass(frozen=True)
class Output:
    """One output of an unbatched model."""

    model: GaussianProcess | FormulaModel
    index: int = 0

    @property
    def latent(self) -> Latent:
        """Its process. That of a range takes places for levels."""
        return self.all.output(self.index) if self.model.num_outputs > 1 else self.all

    @property
    def all(self) -> Latent:
        """The process of all its model's outputs."""
        return cast(Latent, self.model._solved()[0])

    @property
    def is_fast(self) -> bool:
        """Whether `latent` gives the output, with no transform of BoTorch's after it."""
        return "outcome_transform" not in self.model._modules

    @property
    def train_points(self) -> Tensor:
        """The `n x (d+1)` training inputs."""
        return self.model.train_inputs[0]

    @property
    def levels(self) -> Levels:
        return self.model._levels

    @property
    def values(self) -> Values:
        """Its model's parameters and buffers."""
        return self.model._values()

    def inputs(self, X: Tensor) -> Tensor:
        """Return the `... x d` inputs that the process takes for `... x (d+1)` points."""
        if "input_transform" in self.model._modules:
            return self.query(X)[0]
        return self.levels.inputs(X)

    def top_inputs(self, X: Tensor) -> Tensor:
        """Return those of the same designs at the top level, which a transform may depend on."""
        return self.inputs(self.levels.at(X) if "input_transform" in self.model._modules else X)

    def query(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return those inputs, and the `...` levels."""
        return self.model._query(X)

    def all_moments(self, X: Tensor, *, variance: bool = True) -> list[Tensor]:
        """Return the `... x q x m` latent mean of all its model's outputs, then their variance."""
        several = self.model.num_outputs > 1
        query = self.query(X.unsqueeze(-3) if several else X)
        parts = self.all.moments(*query) if variance else [self.all.mean(*query)]
        return [part.mT if several else part.unsqueeze(-1) for part in parts]

    def top_warp(self) -> Warp | None:
        """Return the top level's warp of `... x m` values of all its model's outputs, if any."""
        return self.all.warp and map_tensors(self.all.warp.at(-1), Tensor.flatten)

    def input_range(self) -> tuple[Tensor, Tensor]:
        """Return the `d` centre and span of the model's box, in the units of its raw inputs."""
        if hasattr(self.model, "input_transform") or isinstance(self.model, FormulaModel):
            return input_range(self.levels.inputs(self.train_points), None)
        return self.model._centre, self.model._span
