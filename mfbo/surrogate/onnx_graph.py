"""Record the arithmetic of `runtime.py` as an ONNX graph, so that both exports are one formula."""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import partialmethod
from typing import Any

import numpy as np

from mfbo.extras import require
from mfbo.surrogate.runtime import moments

_OPSET, _IR_VERSION = 19, 9  # the first whose runtimes compare and select in float64


def to_onnx(model: dict[str, Any]) -> bytes:
    """Return a file with the `n x d` input `x`, and the `n x m` outputs `mean` and `std`."""
    graph = _Graph()
    helper, double = graph.onnx.helper, graph.onnx.TensorProto.DOUBLE
    for name, value in zip(["mean", "std"], moments(_Value(graph, "x"), model, graph), strict=True):
        graph.nodes.append(helper.make_node("Identity", [value.name], [name]))
    x, mean, std = (
        helper.make_tensor_value_info(name, double, ["n", len(model[key])])
        for name, key in [("x", "variables"), ("mean", "outputs"), ("std", "outputs")]
    )
    proto = helper.make_model(
        helper.make_graph(graph.nodes, "surrogate", [x], [mean, std], graph.constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="mfbo",
    )
    variables = [{k: v for k, v in own.items() if k != "features"} for own in model["variables"]]
    outputs = [{"name": own["name"], "unit": own["unit"]} for own in model["outputs"]]
    helper.set_model_props(
        proto, {"variables": json.dumps(variables), "outputs": json.dumps(outputs)}
    )
    return proto.SerializeToString()


class _Graph:
    """Stands in for NumPy, and adds a node for each call."""

    def __init__(self) -> None:
        self.onnx = require("onnx", "onnx")
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def node(self, operator: str, *inputs: Any, **attributes: Any) -> _Value:
        names = [own.name if isinstance(own, _Value) else self._constant(own) for own in inputs]
        name = f"value{len(self.nodes)}"
        self.nodes.append(self.onnx.helper.make_node(operator, names, [name], **attributes))
        return _Value(self, name)

    exp, log = partialmethod(node, "Exp"), partialmethod(node, "Log")
    abs, sqrt = partialmethod(node, "Abs"), partialmethod(node, "Sqrt")
    maximum = partialmethod(node, "Max")

    def log1p(self, x: _Value) -> _Value:
        """ONNX has none. The second part restores what rounding 1 + x has lost."""
        total = 1 + x
        return self.node("Log", total) + (x - (total - 1)) / total

    def equal(self, a: _Value, b: Any) -> _Value:
        return self.node("Cast", self.node("Equal", a, b), to=self.onnx.TensorProto.DOUBLE)

    def concatenate(self, parts: Sequence[_Value], axis: int) -> _Value:
        return self.node("Concat", *parts, axis=axis)

    def _constant(self, value: Any) -> str:
        is_index = isinstance(value, np.ndarray) and value.dtype == np.int64
        name, array = (
            f"constant{len(self.constants)}",
            np.array(value, np.int64 if is_index else float),
        )
        self.constants.append(self.onnx.numpy_helper.from_array(array, name))
        return name


class _Value:
    """A matrix in the graph."""

    __array_ufunc__ = None  # so that NumPy leaves an operation with it to the methods below

    def __init__(self, graph: _Graph, name: str) -> None:
        self.graph, self.name = graph, name

    def _with(self, operator: str, other: Any, *, reflected: bool = False) -> _Value:
        # ONNX Runtime drops a factor that is 1 in single precision, so it is given as two others.
        is_factor = operator in ("Mul", "Div") and not isinstance(other, _Value)
        if is_factor and np.all(np.abs(other - 1) < 1e-6):
            return self._with(operator, 2 * other)._with(operator, 0.5)
        return self.graph.node(operator, *((other, self) if reflected else (self, other)))

    __add__ = __radd__ = partialmethod(_with, "Add")
    __mul__ = __rmul__ = partialmethod(_with, "Mul")
    __sub__, __rsub__ = partialmethod(_with, "Sub"), partialmethod(_with, "Sub", reflected=True)
    __truediv__, __matmul__ = partialmethod(_with, "Div"), partialmethod(_with, "MatMul")

    def __neg__(self) -> _Value:
        return self.graph.node("Neg", self)

    def __getitem__(self, index: tuple[slice, slice]) -> _Value:
        columns = np.arange(index[1].start, index[1].stop, dtype=np.int64)
        return self.graph.node("Gather", self, columns, axis=1)
