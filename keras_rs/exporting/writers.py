"""Writes each format, and loads it again in its own runtime."""

import contextlib
import io
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import tensorflow as tf

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import first_line, import_extra
from keras_rs.exporting.formats import Runner, collecting_garbage, converting, embedded_entries
from keras_rs.inference.runtimes.exports import litert_runner, onnx_session
from keras_rs.layers.precision import constant_weights

_OPSET = 17
# Raw pixels may have 16 bits or be NaN, and probabilities need more than 256 levels.
_FLOAT_OPERATIONS = ["ABS", "LESS", "SELECT", "SELECT_V2", "SOFTMAX", "LOGISTIC"]


def write_savedmodel(model: SceneClassifier, folder: Path, calibration: None = None) -> Runner:
    """Writes a SavedModel that runs with TensorFlow alone, and returns it loaded again."""

    @tf.function(
        input_signature=[tf.TensorSpec(model.input_shape, tf.float32, name="image")], autograph=False
    )
    def serve(image: tf.Tensor) -> dict[str, tf.Tensor]:
        outputs = model.exported(image)
        probabilities = outputs["probabilities"]
        class_id = tf.argmax(probabilities, axis=1)
        outputs |= {"class_id": class_id, "class_name": tf.gather(model.class_names, class_id)}
        return outputs | ({"present": probabilities >= model.thresholds} if model.thresholds else {})

    module = tf.Module()
    module.weights = [variable.value for variable in model.variables]
    module.class_names = tf.Variable(model.class_names, trainable=False)
    module.serve = serve
    try:
        tf.saved_model.save(module, str(folder), signatures={"serving_default": serve})
    except tf.errors.OpError as error:  # Its message ends in the system's, by which a full disk is known.
        raise OSError(first_line(error).rpartition("; ")[2]) from error
    loaded = tf.saved_model.load(str(folder))
    return lambda batch: loaded.signatures["serving_default"](image=tf.constant(batch))[
        "probabilities"
    ].numpy()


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


def write_litert(model: SceneClassifier, path: Path, calibration: np.ndarray | None = None) -> Runner:
    """Writes a LiteRT file for scenes of the training size, and returns it loaded in the interpreter.

    With `calibration` scenes, it computes in 8 bits. Its input and output stay float32.
    """
    module = tf.Module()
    # Variables, which the converter freezes. Given constants, it takes three times the memory.
    module.weights = [variable.value for variable in model.variables]
    signature = [tf.TensorSpec((None, *model.tile_size, len(model.band_names)), name="image")]
    module.serve = tf.function(lambda image: model.exported(image), signature, autograph=False)
    # The converter warns of its own defaults, and of its move to a new package.
    with (
        converting("LiteRT"),
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
        tempfile.TemporaryDirectory() as folder,
    ):
        tf.saved_model.save(module, folder, signatures=module.serve)
        converter = tf.lite.TFLiteConverter.from_saved_model(folder)
        converter.experimental_enable_resource_variables = False
        content = converter.convert() if calibration is None else _quantised(converter, calibration)
    path.write_bytes(content)
    # LiteRT's convention for labels: a zip archive appended to the model.
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("labels.txt", "".join(f"{name}\n" for name in model.class_names))
        for key, text in embedded_entries(model).items():
            archive.writestr(f"{key}.json", text)
    runner = litert_runner(path.read_bytes())
    return lambda batch: runner(image=batch)["probabilities"]


def _quantised(converter: tf.lite.TFLiteConverter, scenes: np.ndarray) -> bytes:
    def samples() -> Iterator[list[np.ndarray]]:
        return ([scene[None]] for scene in scenes)

    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    converter.representative_dataset = samples
    options = tf.lite.experimental.QuantizationDebugOptions(denylisted_ops=_FLOAT_OPERATIONS)
    debugger = tf.lite.experimental.QuantizationDebugger(
        converter=converter, debug_dataset=samples, debug_options=options
    )
    return debugger.get_nondebug_quantized_model()
