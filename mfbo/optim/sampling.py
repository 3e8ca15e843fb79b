"""Random tensors from an explicit generator, on its device."""

from typing import Any

import torch
from torch import Generator, Tensor
from torch.overrides import TorchFunctionMode

_IN_PLACE = {torch.rand_like: Tensor.uniform_, torch.randn_like: Tensor.normal_}
_RANDOM = {
    *(torch.rand, torch.randn, torch.randint, torch.randperm, torch.normal, torch.multinomial),
    *(torch.bernoulli, torch._standard_gamma, Tensor.multinomial, Tensor.exponential_),
    *_IN_PLACE,
    *_IN_PLACE.values(),
}


def uniform(generator: Generator, *shape: int) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device)


def normal(generator: Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64, device=generator.device)


def integers(generator: Generator, high: int, *shape: int) -> Tensor:
    return torch.randint(high, shape, generator=generator, device=generator.device)


def latin_hypercube(generator: Generator, *shape: int) -> Tensor:
    """Return `... x n x d` points on the unit cube, one in each of n slices of every input."""
    slices = uniform(generator, *shape).argsort(-2)
    return (slices + uniform(generator, *shape)) / shape[-2]


def generator_for(device: torch.device, given: Generator | None) -> Generator:
    """Return `given`, or a new generator that follows `torch.manual_seed` without advancing it."""
    if given is None:
        copy = Generator().set_state(torch.get_rng_state())
        return Generator(device).manual_seed(int(integers(copy, 2**62)))
    if given.device.type != device.type:
        raise ValueError(
            f"The generator is on {given.device}, but the bounds are on {device}. "
            f"Pass torch.Generator({str(device)!r})."
        )
    return given


def pick(X: Tensor, index: Tensor) -> Tensor:
    """Return the `... x k` indexed rows of `... x n x d`: `... x k x d`."""
    return X.gather(-2, index.unsqueeze(-1).expand(*index.shape, X.shape[-1]))


class OwnRandomness(TorchFunctionMode):
    """Lets the code within draw from a generator in the place of torch's global one.

    BoTorch takes no generator. To seed the global state and put it back would repeat the numbers of
    any other thread, whereas this mode holds for its own thread alone.
    """

    def __init__(self, generator: Generator) -> None:
        super().__init__()
        self._seed, self._global_seed = int(integers(generator, 2**62)), torch.initial_seed()
        self._generators: dict[torch.device, Generator] = {}

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        is_unseeded = func in _RANDOM and kwargs.get("generator") is None
        if (
            is_unseeded and torch.initial_seed() == self._global_seed
        ):  # or the code set a seed itself
            if func in _IN_PLACE:
                func, args, kwargs = _IN_PLACE[func], [torch.empty_like(*args, **kwargs)], {}
            devices = (own.device for own in args if isinstance(own, Tensor))
            device = torch.device(kwargs.get("device") or next(devices, torch.get_default_device()))
            new = Generator(device).manual_seed(self._seed)
            kwargs = kwargs | {"generator": self._generators.setdefault(device, new)}
        return func(*args, **kwargs)
