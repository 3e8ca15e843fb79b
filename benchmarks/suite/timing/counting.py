"""Count what a call would ask of a GPU, while it runs on the CPU."""

from contextlib import contextmanager
from types import SimpleNamespace

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

_STALLS = {"_local_scalar_dense", "is_nonzero", "nonzero", "bincount", "masked_select", "equal"}
_STALLS |= {"_unique2", "unique_dim", "_linalg_check_errors"}


class _Operations(TorchDispatchMode):
    def __init__(self, count):
        super().__init__()
        self.count = count

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        by_mask = name in ("index", "index_put_") and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )
        self.count.operations += not function.is_view
        self.count.waits += name in _STALLS or by_mask
        return function(*args, **(kwargs or {}))


class _Downloads(TorchFunctionMode):
    """On a CPU, these reach no dispatch mode."""

    def __init__(self, count):
        super().__init__()
        self.count = count

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count.waits += function in (torch.Tensor.tolist, torch.Tensor.cpu)
        return function(*args, **(kwargs or {}))


@contextmanager
def counting():
    """Yield the count of `operations` other than views, and of `waits` for the host."""
    count = SimpleNamespace(operations=0, waits=0)
    with _Operations(count), _Downloads(count):
        yield count
