"""The ONNX graph of a linear model. It reads only the columns in use, and sums in float64."""

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from ..losses import Loss

_OPSET, _IR_VERSION = 17, 8
_ROWS = "rows"


class Graph:
    """Each method adds nodes, and returns the name of their result."""

    def __init__(self, n_columns: int, *, is_double: bool) -> None:
        self._type = TensorProto.DOUBLE if is_double else TensorProto.FLOAT
        self._input = helper.make_tensor_value_info("x", self._type, [_ROWS, n_columns])
        self._nodes: list[object] = []
        self._constants: list[object] = []
        self._outputs: list[object] = []

    def gathered(self, columns: list[int]) -> str:
        return self._as_double(self._node("Gather", "x", np.array(columns, np.int64), axis=1))

    def filled(self, x: str, fills: list[float], is_flag: list[bool]) -> str:
        """NaN becomes the fill. Where `is_flag`, the result is whether there was a NaN."""
        is_missing = self._node("IsNaN", self._node("Cast", x, to=TensorProto.FLOAT))
        values = self._node("Where", is_missing, np.array(fills, np.float64), x)
        return self._node("Where", np.array(is_flag, bool), self._as_double(is_missing), values)

    def above(self, x: str, cuts: np.ndarray) -> str:
        return self._as_double(self._node("Greater", x, cuts))

    def matrix(self, shape: tuple[int, int], places: np.ndarray, values: np.ndarray) -> str:
        """With these values in these flat places. The file holds no zeros: a runtime fills them in as it loads."""
        size = shape[0] * shape[1]
        if 3 * len(values) >= 2 * size or not len(values):
            dense = np.zeros(size)
            dense[places] = values
            return self._constant(dense.reshape(shape))
        zeros = self._node("Expand", np.zeros(1), np.array([size], np.int64))
        filled = self._node("ScatterElements", zeros, places.astype(np.int32), values.astype(np.float64))
        return self._node("Reshape", filled, np.array(shape, np.int64))

    def add_outputs(self, x: str, matrix: str, intercepts: np.ndarray, loss: Loss) -> None:
        n_outputs = len(intercepts)
        sums = self._node("Add", self._node("MatMul", x, matrix), intercepts)
        if loss.is_regression:  # its values may need all the digits that the model has
            self._output("scores", self._node("Cast", sums, to=self._type), self._type, [n_outputs])
            return
        scores = self._node("Cast", sums, to=TensorProto.FLOAT)
        self._output("scores", scores, TensorProto.FLOAT, [n_outputs])
        if n_outputs == 1:  # as two classes, of which the first scores 0
            scores = self._node("Mul", scores, np.array([0, 1], np.float32))
        if loss.multilabel:
            fires = self._node("Greater", scores, np.zeros((), np.float32))
            self._output("label", self._node("Cast", fires, to=TensorProto.INT64), TensorProto.INT64, [n_outputs])
        else:
            self._output("label", self._node("ArgMax", scores, axis=1, keepdims=0), TensorProto.INT64, [])
        if loss.has_probabilities:
            chances = self._node("Sigmoid", scores) if loss.multilabel else self._node("Softmax", scores, axis=1)
            self._output("probabilities", chances, TensorProto.FLOAT, [max(2, n_outputs)])

    def serialised(self, metadata: dict[str, str]) -> bytes:
        graph = helper.make_graph(self._nodes, "sparse-perceptron", [self._input], self._outputs, self._constants)
        model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", _OPSET)], ir_version=_IR_VERSION)
        helper.set_model_props(model, metadata)
        return model.SerializeToString()

    def _node(self, operation: str, *operands: str | np.ndarray, **attributes: int) -> str:
        result = f"{operation.lower()}_{len(self._nodes)}"
        names = [each if isinstance(each, str) else self._constant(each) for each in operands]
        self._nodes.append(helper.make_node(operation, names, [result], **attributes))
        return result

    def _constant(self, values: np.ndarray) -> str:
        name = f"constant_{len(self._constants)}"
        self._constants.append(numpy_helper.from_array(values, name))
        return name

    def _as_double(self, x: str) -> str:
        return self._node("Cast", x, to=TensorProto.DOUBLE)

    def _output(self, name: str, result: str, kind: int, shape: list[int]) -> None:
        self._nodes.append(helper.make_node("Identity", [result], [name]))
        self._outputs.append(helper.make_tensor_value_info(name, kind, [_ROWS, *shape]))
