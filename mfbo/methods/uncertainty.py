"""How a study's runs follow from its designs, if it has tolerances."""

from collections.abc import Callable
from dataclasses import dataclass

from numpy import ndarray
from torch import Generator, Tensor

from mfbo.methods.domain import Domain
from mfbo.optim.sampling import integers, normal
from mfbo.reliability import Measure


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """A history's points are runs, on a cube of D inputs. Designs have their own cube, of d.

    Attributes:
        as_built: From `... x d` designs, `... x k` standard normals and the `...` indices of cases,
            to `... x D` points. Rare parts lie outside the cube.
        nominal: From `... x D` points to the `... x d` designs that they would be without scatter.
        objectives: Measures of the history's columns, like `limits`.
    """

    designs: Domain
    as_built: Callable[[Tensor, Tensor, Tensor], Tensor]
    nominal: Callable[[Tensor], Tensor]
    correlation: ndarray  # k x k
    cases: int
    objectives: list[Measure]
    limits: list[Measure]


@dataclass(frozen=True, kw_only=True)
class PartsDomain(Domain):
    """Offers runs that are parts of allowed designs, where rules name variables that scatter."""

    uncertainty: Uncertainty

    def sample(self, generator: Generator, n: int) -> Tensor:
        return self._parts(generator, self.uncertainty.designs.sample(generator, n))

    def spread(self, generator: Generator, n: int, width: float = 1.0) -> Tensor:
        return self._parts(generator, self.uncertainty.designs.spread(generator, n, width))

    def centre(self, like: Tensor) -> Tensor:
        middle = super().centre(like)
        return middle[self.uncertainty.designs.violation(self.uncertainty.nominal(middle)) == 0]

    def _parts(self, generator: Generator, designs: Tensor) -> Tensor:
        uncertainty, count = self.uncertainty, len(designs)
        normals = 1.5 * normal(generator, count, len(uncertainty.correlation))
        cases = integers(generator, uncertainty.cases, count)
        return self.snap(uncertainty.as_built(designs, normals, cases).clamp(0, 1))
