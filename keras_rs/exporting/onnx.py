"""The ONNX export."""

import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import tensorflow as tf

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import import_extra
from keras_rs.exporting.converters import collecting_garbage, converting
from keras_rs.exporting.formats import Runner
from keras_rs.exporting.records import embedded_entries
from keras_rs.inference.runtimes.exports import onnx_session
from keras_rs.layers.precision import constant_weights

_OPSET = 17


def _select(graph: Any, node: Any, *_: Any) -> None:
    node.type = "Where"  # tf2onnx would multiply by the condition, which lets NaN through.


def _erfc(graph: Any, node: Any, *_: Any) -> None:
    one = graph.make_const(f"{node.name}/one", np.array(1, np.float32))
    erf = graph.make_node("Erf", list(node.input))
    node.type = "Sub"
    graph.replace_inputs(node, [one.output[0], erf.output[0]])


_HANDLERS: dict[str, tuple[Any, list[str]]] = {"SelectV2": (_select, []), "Erfc": (_erfc, [])}


def write_onnx(model: SceneClassifier, path: Path, calibration: np.ndarray | None = None) -> Runner:
    """Writes an ONNX file that takes any batch, height and width, and returns it loaded in ONNX Runtime.

    With `calibration` scenes, its products are computed in 8 bits. Its input and output stay float32.
    """
    with converting("ONNX"):
        proto = _converted(model)
        if calibration is not None:
            proto = _quantised(proto, calibration)
        for key, text in embedded_entries(model).items():
            proto.metadata_props.add(key=key, value=text)
        path.write_bytes(proto.SerializeToString())
        session = onnx_session(path.read_bytes())
    return lambda batch: session.run(["probabilities"], {"image": batch})[0]


def _converted(model: SceneClassifier) -> Any:
    @tf.function(input_signature=[tf.TensorSpec(model.input_shape, name="image")], autograph=False)
    def serve(image: tf.Tensor) -> dict[str, tf.Tensor]:
        with constant_weights(model):
            return model.exported(image)

    convert = import_extra("tf2onnx", "onnx").convert.from_function
    with collecting_garbage():  # It copies all the weights before each of dozens of optimisations.
        proto, _ = convert(serve, serve.input_signature, opset=_OPSET, custom_op_handlers=_HANDLERS)
    # tf2onnx takes a captured constant, such as the mean of Keras's `Normalization`, for one more input.
    captured = {inner.name: value for value, inner in serve.get_concrete_function().graph.captures}
    from_array = import_extra("onnx.numpy_helper", "onnx").from_array
    proto.graph.initializer.extend(
        from_array(captured[x.name].numpy(), x.name) for x in proto.graph.input[1:]
    )
    del proto.graph.input[1:]
    dimensions = proto.graph.input[0].type.tensor_type.shape.dim
    for dimension, name in zip(dimensions, ("batch", "height", "width"), strict=False):
        dimension.dim_param = name
    return proto


def _quantised(proto: Any, scenes: np.ndarray) -> Any:
    onnx, quantization = import_extra("onnx", "onnx"), import_extra("onnxruntime.quantization", "onnx")
    feeds = ({"image": scene[None]} for scene in scenes)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.onnx")
        quantization.quantize_static(
            proto,
            path,
            SimpleNamespace(get_next=lambda: next(feeds, None)),
            op_types_to_quantize=["Conv", "MatMul", "Gemm", "MaxPool", "Relu"],
            per_channel=True,
            reduce_range=True,  # Without VNNI, a CPU's sums of 8-bit products would saturate.
            activation_type=quantization.QuantType.QUInt8,
        )
        return onnx.load(path)
