"""What would break or stall on a GPU, found on a CPU."""

import sys
from pathlib import Path

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import mfbo

PACKAGE = str(Path(mfbo.__file__).parent)


class StrayTensors(TorchFunctionMode):
    """Notes each line under `root` that makes a tensor without a device, or any float32."""

    def __init__(self, root=PACKAGE):
        super().__init__()
        self.root, self.found, self.calls = root, set(), 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        result, caller = function(*args, **kwargs), sys._getframe(1)
        if torch.is_tensor(result) and caller.f_code.co_filename.startswith(self.root):
            self.calls += 1
            from_nothing = not any(map(torch.is_tensor, tree_leaves([args, kwargs])))
            if (from_nothing and "device" not in kwargs) or result.dtype == torch.float32:
                self.found.add(f"{Path(caller.f_code.co_filename).name}:{caller.f_lineno}")
        return result


class RoundTrip(AssertionError):
    pass


class _NoSynchronizing(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        masked = name.startswith("index") and any(
            torch.is_tensor(index) and index.dtype == torch.bool for index in tree_leaves(args[1:2])
        )
        if masked or name in ("_local_scalar_dense", "nonzero", "equal", "_linalg_check_errors"):
            raise RoundTrip(name)
        return function(*args, **(kwargs or {}))


class _NoCopying(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__name__", "") in ("tolist", "numpy", "cpu"):
            raise RoundTrip(function.__name__)
        return function(*args, **(kwargs or {}))


def without_round_trips(function):
    with _NoCopying(), _NoSynchronizing():
        return function()
