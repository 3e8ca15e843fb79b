"""A stand-in for a GPU: it computes on the CPU, but keeps track of where each tensor would lie."""

import sys
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode

import mfbo.optim
import mfbo.study.planner  # all that makes generators, so that each is put back afterwards

PACKAGE = str(Path(mfbo.__file__).parent)
DEVICE = torch.device("cpu", 1)  # torch accepts it, and forgets the index

_DOWNLOADS = {"item", "tolist", "cpu", "__bool__", "__int__", "__float__", "__index__", "equal"}
_SIZED_BY_DATA = {"nonzero", "unique", "bincount", "masked_select", "argwhere"}
_CHECKED_ON_THE_HOST = {"linalg_cholesky", "linalg_solve", "linalg_inv", "linalg_eigh", "allclose"}
_FROM_HOST_DATA = {"tensor", "as_tensor", "new_tensor", "asarray"}
_INDEXING = {"__getitem__", "__setitem__"}
_MAY_MIX = {"copy_", "__set__", "expand_as", "view_as", "_has_compatible_shallow_copy_type"}
_Generator = torch.Generator


class _PlacedGenerator(_Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self._device = torch.device(device)

    @property
    def device(self):
        return self._device


def _storage(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()


def _is_placed(tensor):
    return getattr(_storage(tensor), "is_placed", False)


def _tensors(value):
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors(item)


class SimulatedDevice(TorchFunctionMode):
    """Within it, `DEVICE` is a device apart from the host.

    `faults` has what would raise on a GPU, and any float32 made under `root`. `waits` counts what
    would stall one: downloads, uploads, and results whose size the data decides. Both name the line
    under `root` that led to it.
    """

    def __init__(self, root=PACKAGE):
        super().__init__()
        self.root, self.faults, self.waits, self.calls = root, set(), Counter(), 0
        self._patches = ExitStack()

    def __enter__(self):
        ours = [module for name, module in sys.modules.items() if name.startswith("mfbo.")]
        for module in [torch, *ours]:
            if vars(module).get("Generator") in (_Generator, _PlacedGenerator):
                self._patches.enter_context(patch.object(module, "Generator", _PlacedGenerator))
        return super().__enter__()

    def __exit__(self, *details):
        self._patches.close()
        return super().__exit__(*details)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        if name == "__get__" and function.__self__ is torch.Tensor.device:
            return DEVICE if _is_placed(args[0]) else function(*args)
        given = list(_tensors([args, *kwargs.values()]))
        placed = [tensor for tensor in given if _is_placed(tensor)]
        target = self._target(name, args, kwargs)
        result = function(*args, **kwargs)
        if name == "_parse_to":
            return (DEVICE, *result[1:]) if target else result
        if target is None:
            self._check(name, args, given, placed)
            target = _is_placed(args[0]) if name in _MAY_MIX and given else bool(placed)
        elif torch.is_tensor(result):
            result = self._moved(name, args, result, target)
        if (generator := kwargs.get("generator")) and (generator.device == DEVICE) != target:
            self.faults.add(self._at("a generator of another device"))
        for tensor in _tensors(result):
            if target and name not in _MAY_MIX:
                _storage(tensor).is_placed = True
            if tensor.dtype == torch.float32 and self._is_ours(sys._getframe(1)):
                self.faults.add(self._at("float32"))
        self.calls += bool(target)
        return result

    def _target(self, name, args, kwargs):
        """Return whether a call names the device, or the host; None if it names neither."""
        named = [kwargs.get("device")]
        if name in ("to", "_parse_to", "type_as"):
            named += args[name != "_parse_to" :]
        for place in named:
            if isinstance(place, torch.Tensor):
                return _is_placed(place)
            if isinstance(place, str | torch.device):
                return torch.device(place) == DEVICE
        if name == "new_tensor":
            return _is_placed(args[0])
        return False if name == "cpu" else None

    def _moved(self, name, args, result, target):
        source = args[name == "new_tensor"] if args else None
        if name in (*_FROM_HOST_DATA, "to", "type_as", "cpu"):
            if not torch.is_tensor(source):
                self.waits.update([self._at("an upload")] * target)
            elif _is_placed(source) != target:
                self.waits[self._at("an upload" if target else "a download")] += 1
                return result.clone()
        return result

    def _check(self, name, args, given, placed):
        if not placed:
            return
        if name in ("numpy", "__array__"):
            self.faults.add(self._at("numpy of a tensor on the device"))
        if name in _DOWNLOADS | _SIZED_BY_DATA | _CHECKED_ON_THE_HOST:
            self.waits[self._at(name)] += 1
        if name in _INDEXING and _is_placed(args[0]):  # its indices may come from the host
            indices = args[1] if isinstance(args[1], tuple) else (args[1],)
            if any(map(_stalls, indices)):
                self.waits[self._at("an index")] += 1
            given = list(_tensors(args[2:]))
        # A single number on the host may go into any kernel.
        if name not in _MAY_MIX and any(
            tensor.dim() and not _is_placed(tensor) for tensor in given
        ):
            self.faults.add(self._at(f"{name} of tensors on both"))

    def _is_ours(self, frame):
        return frame.f_code.co_filename.startswith(self.root)

    def _at(self, what):
        frame = sys._getframe(1)
        while frame.f_back and not self._is_ours(frame):
            frame = frame.f_back
        return f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}: {what}"


def _stalls(index):
    """Return whether an index is a mask, a single number on the device, or data of the host."""
    if not torch.is_tensor(index):
        return isinstance(index, list)
    return index.dtype == torch.bool or bool(index.dim()) != _is_placed(index)
