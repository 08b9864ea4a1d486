"""Converts a traced function to ONNX, for the cache and for the export."""

import math
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import onnx
import tensorflow as tf
from onnxruntime import quantization
from tf2onnx import optimizer, tf_loader, tfonnx

from keras_rs.classifier.functions import Trace
from keras_rs.classifier.graphs import onnx_session, run_session

_OPSET = 17
# The most that an output may differ from Keras's, as a share of its largest value.
_TOLERANCE = 1e-4
# Operations that ONNX Runtime does in one pass. A text stands for any tensor, the same wherever it stands.
_CENTRED = ("Sub", "x", ("Mean", "x", "axis"))
_SCALE = ("Rsqrt", ("AddV2", ("Mean", ("Square", _CENTRED), "same_axis"), "epsilon"))
_LAYER_NORM = ("AddV2", ("Mul", _CENTRED, ("Mul", "gamma", _SCALE)), "beta")
_GELU = ("Mul", ("Mul", "half", "x"), ("Erfc", ("Mul", ("Neg", "x"), "root_of_half")))


def to_onnx(concrete: Any, for_export: bool = False) -> onnx.ModelProto:
    """The ONNX model. An export is also tidied, which for ONNX Runtime would only take time."""
    inputs = [x.name for x in concrete.inputs if x.dtype != tf.resource]
    outputs = [x.name for x in concrete.outputs]
    names = None
    if for_export:
        names = dict(zip([inputs[0], *outputs], ["image", *sorted(concrete.structured_outputs)], strict=True))
    with tf.device("/CPU:0"):
        if len(inputs) < len(concrete.inputs):  # Variables must be frozen, which copies all the weights.
            frozen = tf_loader.from_function(concrete, inputs, outputs)
        else:
            with tf.Graph().as_default():
                frozen = tf_loader.tf_optimize(inputs, outputs, concrete.graph.as_graph_def(add_shapes=True))
        with tf.Graph().as_default() as imported:
            tf.import_graph_def(frozen, name="")
            graph = tfonnx.process_tf_graph(
                imported,
                opset=_OPSET,
                input_names=inputs,
                output_names=outputs,
                tensors_to_rename=names,
                custom_op_handlers={
                    "SelectV2": (_select, []),
                    "Erfc": (_erfc, []),
                    "Sigmoid": (_sigmoid, []),
                },
                custom_rewriter=[_fuse],
            )
    if for_export:
        _widen_scalars(graph)
        graph = optimizer.optimize_graph(graph, catch_errors=False)  # To catch them, it copies all weights.
    graph.topological_sort(graph.get_nodes())
    model = graph.make_model("keras_rs")
    # tf2onnx takes a captured constant, such as the mean of Keras's `Normalization`, for one more input.
    captured = {inner.name: value for value, inner in concrete.graph.captures}
    for given in [x for x in model.graph.input if x.name in captured]:
        model.graph.initializer.append(onnx.numpy_helper.from_array(captured[given.name].numpy(), given.name))
        model.graph.input.remove(given)
    return model


def checked_conversion(trace: Trace, example: Sequence[np.ndarray]) -> bytes:
    """The ONNX model, or nothing if it cannot be made, or does not answer as Keras does."""
    random = np.random.default_rng(0)
    # The example may be blank, so a noisy copy goes with it.
    inputs = [np.stack([x, x + random.normal(0, x.std() + 0.1, x.shape)], dtype=np.float32) for x in example]
    # A graph's first run in TensorFlow takes seconds. But only a graph takes sizes that its model does not.
    expected = trace.eager(*map(tf.constant, inputs)) if trace.has_fixed_size else trace.run(inputs)
    try:
        with warnings.catch_warnings(action="ignore"):
            model = to_onnx(trace.concrete)
            content = model.SerializeToString()
            for found, right in zip(run_session(onnx_session(content), inputs), expected, strict=True):
                np.testing.assert_allclose(found, right, rtol=0, atol=_TOLERANCE * np.abs(right).max())
            if trace.precision == "int8":
                return quantised(model, trace.calibration).SerializeToString()
            return content
    except Exception:  # The converter's errors and ONNX Runtime's share no base class.
        return b""


def quantised(model: onnx.ModelProto, calibration: Sequence[np.ndarray] | np.ndarray) -> onnx.ModelProto:
    """The model in 8 bits. Without inputs to calibrate on, that holds for its matrix products alone."""
    # Without VNNI, a CPU's sums of 8-bit products would saturate on weights of the full range.
    options = {"per_channel": True, "reduce_range": True}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.onnx")
        if not len(calibration):
            quantization.quantize_dynamic(model, path, op_types_to_quantize=["MatMul"], **options)
        else:
            feeds = ({model.graph.input[0].name: image[None]} for image in calibration)
            quantization.quantize_static(
                model,
                path,
                SimpleNamespace(get_next=lambda: next(feeds, None)),
                op_types_to_quantize=["Conv", "MatMul", "Gemm", "MaxPool", "Relu"],
                activation_type=quantization.QuantType.QUInt8,
                **options,
            )
        return onnx.load(path)


def _widen_scalars(graph: Any) -> None:
    """tf2onnx's optimiser fails on a plain number that is added to a convolution, as in a hard sigmoid."""
    for node in [node for node in graph.get_nodes() if node.type == "Add" and node.inputs[1].is_const()]:
        value = node.inputs[1].get_tensor_value(as_list=False)
        if graph.get_rank(node.input[0]) == 4 and not value.ndim:
            graph.replace_input(
                node, node.input[1], graph.make_const(f"{node.name}/term", value[None]).output[0], 1
            )


def _select(graph: Any, node: Any, *_: Any) -> None:
    node.type = "Where"  # tf2onnx would multiply by the condition, which lets NaN through.


def _erfc(graph: Any, node: Any, *_: Any) -> None:
    one = graph.make_const(f"{node.name}/one", np.array(1, np.float32))
    erf = graph.make_node("Erf", list(node.input))
    node.type = "Sub"
    graph.replace_inputs(node, [one.output[0], erf.output[0]])


def _sigmoid(graph: Any, node: Any, *_: Any) -> None:
    """ONNX Runtime's own has few right digits near 0, and a later square root magnifies that."""
    if any(user.type == "Mul" for user in graph.find_output_consumers(node.output[0])):
        return  # A gate needs no more, and is quicker as it is.
    one = graph.make_const(f"{node.name}/one", np.array([1], np.float32))
    power = graph.make_node("Exp", graph.make_node("Neg", list(node.input)).output)
    node.type = "Reciprocal"
    graph.replace_inputs(node, graph.make_node("Add", [power.output[0], one.output[0]]).output)


def _fuse(graph: Any, nodes: list[Any]) -> list[Any]:
    for node in list(nodes):
        for pattern, rewrite in ((_LAYER_NORM, _layer_norm), (_GELU, _gelu)):
            tensors: dict[str, str] = {}
            if node.output and _matches(graph, pattern, node.output[0], tensors):
                x = tensors.pop("x")
                sources = {name: graph.get_node_by_output(tensor) for name, tensor in tensors.items()}
                if all(source.is_const() for source in sources.values()):
                    values = {
                        name: source.get_tensor_value(as_list=False) for name, source in sources.items()
                    }
                    rewrite(graph, node, x, **values)
    return graph.get_nodes()


def _matches(graph: Any, pattern: Any, tensor: str, tensors: dict[str, str]) -> bool:
    if isinstance(pattern, str):
        return tensors.setdefault(pattern, tensor) == tensor
    kind, *inputs = pattern
    node = graph.get_node_by_output(tensor)
    if node is None or node.type != kind or len(node.input) != len(inputs):
        return False
    return all(_matches(graph, *pair, tensors) for pair in zip(inputs, node.input, strict=True))


def _layer_norm(graph: Any, node: Any, x: str, **values: np.ndarray) -> None:
    over_channels = values["axis"].tolist() == values["same_axis"].tolist() == -1
    if over_channels and values["gamma"].ndim == values["beta"].ndim == 1 and not values["epsilon"].ndim:
        weights = [_constant(graph, node, name, values[name]) for name in ("gamma", "beta")]
        _replace(graph, node, "LayerNormalization", [x, *weights], epsilon=float(values["epsilon"]))


def _gelu(graph: Any, node: Any, x: str, half: np.ndarray, root_of_half: np.ndarray) -> None:
    """Writes it as x (1 + erf(x / sqrt(2))) / 2, which is the form that ONNX Runtime knows."""
    if np.allclose(half, 0.5) and np.allclose(root_of_half, math.sqrt(0.5)):
        y = graph.make_node("Div", [x, _constant(graph, node, "root_of_two", math.sqrt(2))])
        y = graph.make_node("Erf", y.output)
        y = graph.make_node("Add", [*y.output, _constant(graph, node, "one", 1)])
        y = graph.make_node("Mul", [x, *y.output])
        _replace(graph, node, "Mul", [*y.output, _constant(graph, node, "half", 0.5)])


def _constant(graph: Any, node: Any, name: str, value: Any) -> str:
    return graph.make_const(f"{node.name}/{name}", np.array(value, np.float32)).output[0]


def _replace(graph: Any, node: Any, kind: str, inputs: list[str], **attributes: Any) -> None:
    outputs = {"outputs": node.output, "shapes": node.output_shapes, "dtypes": node.output_dtypes}
    graph.remove_node(node.name)
    graph.make_node(kind, inputs, attributes, name=node.name, **outputs)
