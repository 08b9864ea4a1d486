"""Converts a network's function to ONNX, for the cache and for the export."""

import math
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import onnx
import tensorflow as tf
from onnxruntime import GraphOptimizationLevel, quantization
from tf2onnx import tf_loader, tfonnx

from keras_rs.classifier.functions import NetworkFunction
from keras_rs.classifier.runner import has_fixed_size, onnx_function, onnx_session
from keras_rs.outputs import writing_to

_OPSET = 17
# The most that an output may differ from Keras's, as a share of its largest value.
_TOLERANCE = 1e-4
# Operations that ONNX Runtime does in one pass. A text stands for any tensor, the same wherever it stands.
_CENTRED = ("Sub", "x", ("Mean", "x", "axis"))
_SCALE = ("Rsqrt", ("AddV2", ("Mean", ("Square", _CENTRED), "same_axis"), "epsilon"))
_LAYER_NORM = ("AddV2", ("Mul", _CENTRED, ("Mul", "gamma", _SCALE)), "beta")
_GELU = ("Mul", ("Mul", "half", "x"), ("Erfc", ("Mul", ("Neg", "x"), "root_of_half")))
_HARD_SIGMOID = ("Mul", ("Relu6", ("AddV2", "x", "three")), "sixth")


def to_onnx(function: NetworkFunction, names: Sequence[str] = ()) -> onnx.ModelProto:
    """The ONNX model. `names` are for its inputs and then its outputs."""
    traced, kernels = function.with_kernels_as_inputs
    inputs = [x.name for x in traced.inputs]
    outputs = [x.name for x in traced.outputs]
    count = len(function.shapes)
    definition = traced.graph.as_graph_def(add_shapes=True)
    for node in [*definition.node, *(node for body in definition.library.function for node in body.node_def)]:
        if "_lower_using_switch_merge" in node.attr:  # tf2onnx reads loops and conditions only as functions.
            node.attr["_lower_using_switch_merge"].b = False
    handlers: Any = {"SelectV2": (_select, []), "Erfc": (_erfc, []), "Sigmoid": (_sigmoid, [])}
    with tf.device("/CPU:0"):
        with tf.Graph().as_default():
            folded = tf_loader.tf_optimize(inputs, outputs, definition)
        with tf.Graph().as_default() as imported:
            tf.import_graph_def(folded, name="")
            graph = tfonnx.process_tf_graph(
                imported,
                opset=_OPSET,
                input_names=inputs,
                output_names=outputs,
                tensors_to_rename=dict(zip(inputs[:count] + outputs, names, strict=False)),
                custom_op_handlers=handlers,
                custom_rewriter=[_fuse],
            )
    _round_scales_up(graph)
    graph.topological_sort(graph.get_nodes())
    model = graph.make_model("keras_rs")
    # After the kernels come captured constants, such as the mean of Keras's `Normalization`.
    values = dict(zip(inputs[count:], [*kernels, *traced.captured_inputs], strict=True))
    for given in [x for x in model.graph.input if x.name in values]:
        tensor = onnx.numpy_helper.from_array(np.asarray(values[given.name]), given.name)
        model.graph.initializer.append(tensor)
        model.graph.input.remove(given)
    return model


def checked_conversion(function: NetworkFunction, example: Sequence[np.ndarray]) -> bytes:
    """The ONNX model, or nothing if it cannot be made, or does not answer as Keras does."""
    random = np.random.default_rng(0)
    # The example may be blank, so a noisy copy goes with it.
    inputs = [np.stack([x, x + random.normal(0, x.std() + 0.1, x.shape)], dtype=np.float32) for x in example]
    if has_fixed_size(function.shapes):
        expected = function(inputs)
    else:  # A graph's first run takes seconds, but only a graph takes sizes that its model does not.
        traced, kernels = function.with_kernels_as_inputs
        expected = traced(*tf.nest.map_structure(tf.constant, (inputs, kernels)))
    try:
        with warnings.catch_warnings(action="ignore"):
            content = to_onnx(function).SerializeToString()
            for output, right in zip(onnx_function(content)(inputs), expected, strict=True):
                np.testing.assert_allclose(output, right, rtol=0, atol=_TOLERANCE * np.abs(right).max())
    except MemoryError:  # That says nothing about the network, so it is not remembered.
        raise
    except Exception:  # The converter's errors and ONNX Runtime's share no base class.
        return b""
    if function.precision == "int8":
        return quantised(tidied(content), function.calibration).SerializeToString()
    return content


def tidied(content: bytes) -> onnx.ModelProto:
    """The model with its constants folded and its needless transposes removed, in standard operations."""
    with _scratch_file() as path:
        path.write_bytes(content)  # ONNX Runtime would not tell a full disk from any other fault.
        level = GraphOptimizationLevel.ORT_ENABLE_BASIC
        onnx_session(content, graph_optimization_level=level, optimized_model_filepath=str(path))
        model = onnx.load(path)
    used = {node.domain for node in model.graph.node}
    for unused in [opset for opset in model.opset_import if opset.domain not in used]:
        model.opset_import.remove(unused)
    return model


def quantised(model: onnx.ModelProto, calibration: Sequence[np.ndarray] | np.ndarray) -> onnx.ModelProto:
    """The model in 8 bits. Without inputs to calibrate on, that holds for its matrix products alone."""
    # Without VNNI, a CPU's sums of 8-bit products would saturate on weights of the full range.
    options = {"per_channel": True, "reduce_range": True}
    with _scratch_file() as path:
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


@contextmanager
def _scratch_file() -> Iterator[Path]:
    with writing_to(Path(tempfile.gettempdir())), tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "model.onnx")


def _round_scales_up(graph: Any) -> None:
    """A resized side is rounded down, and 40 pixels times a float32 of 2.1 would be 83."""
    for node in graph.get_nodes():
        if node.type == "Resize" and len(node.input) == 3 and node.inputs[2].is_const():
            scales = node.inputs[2].get_tensor_value(as_list=False)
            node.inputs[2].set_tensor_value(np.nextafter(scales, np.ceil(scales)))


def _select(graph: Any, node: Any, *_: Any) -> None:
    node.type = "Where"  # tf2onnx would multiply by the condition, which lets NaN through.


def _erfc(graph: Any, node: Any, *_: Any) -> None:
    one = _constant(graph, node, "one", 1)
    erf = graph.make_node("Erf", list(node.input))
    node.type = "Sub"
    graph.replace_inputs(node, [one, erf.output[0]])


def _sigmoid(graph: Any, node: Any, *_: Any) -> None:
    """ONNX Runtime's own has few right digits near 0, and a later square root magnifies that."""
    if any(user.type == "Mul" for user in graph.find_output_consumers(node.output[0])):
        return  # A gate needs no more, and is quicker as it is.
    one = _constant(graph, node, "one", [1])
    power = graph.make_node("Exp", graph.make_node("Neg", list(node.input)).output)
    node.type = "Reciprocal"
    graph.replace_inputs(node, graph.make_node("Add", [power.output[0], one]).output)


def _fuse(graph: Any, nodes: list[Any]) -> list[Any]:
    for node in list(nodes):
        for pattern, rewrite in _REWRITES:
            tensors: dict[str, str] = {}
            if node.output and _matches(graph, pattern, node.output[0], tensors):
                x = tensors.pop("x")
                sources = {name: graph.get_node_by_output(tensor) for name, tensor in tensors.items()}
                if all(source.is_const() for source in sources.values()):
                    values = {name: sources[name].get_tensor_value(as_list=False) for name in sources}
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


def _hard_sigmoid(graph: Any, node: Any, x: str, three: np.ndarray, sixth: np.ndarray) -> None:
    if np.allclose(three, 3) and np.allclose(sixth, 1 / 6):
        _replace(graph, node, "HardSigmoid", [x], alpha=1 / 6, beta=0.5)


def _global_mean(graph: Any, node: Any, x: str, axes: np.ndarray) -> None:
    """As a pool, a mean over maps leaves them in the blocked layout of the convolutions around it."""
    if graph.get_rank(x) == 4 and axes.tolist() == [1, 2]:
        channels_first = graph.make_node("Transpose", [x], {"perm": [0, 3, 1, 2]})
        means = graph.make_node("GlobalAveragePool", channels_first.output).output
        if node.get_attr_value("keep_dims"):
            _replace(graph, node, "Transpose", means, perm=[0, 2, 3, 1])
        else:
            _replace(graph, node, "Flatten", means)


_REWRITES: list[tuple[Any, Callable[..., None]]] = [
    (_LAYER_NORM, _layer_norm),
    (_GELU, _gelu),
    (_HARD_SIGMOID, _hard_sigmoid),
    (("Mean", "x", "axes"), _global_mean),
]


def _constant(graph: Any, node: Any, name: str, value: Any) -> str:
    return graph.make_const(f"{node.name}/{name}", np.array(value, np.float32)).output[0]


def _replace(graph: Any, node: Any, kind: str, inputs: list[str], **attributes: Any) -> None:
    outputs = {"outputs": node.output, "shapes": node.output_shapes, "dtypes": node.output_dtypes}
    graph.remove_node(node.name)
    graph.make_node(kind, inputs, attributes, name=node.name, **outputs)
