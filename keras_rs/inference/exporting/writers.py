"""Writes each format."""

import contextlib
import io
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow.lite.python import schema_py_generated

from keras_rs.classifier.conversion import quantised, tidied, to_onnx
from keras_rs.classifier.functions import NetworkFunction
from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import KerasRSError, first_line
from keras_rs.inference.exporting.formats import embedded_entries, public_metadata
from keras_rs.inference.saved import RECORD, SAVEDMODEL_RECORD

Outputs = dict[str, tf.Tensor]
# Raw pixels may have 16 bits or be NaN, and probabilities need more than 256 levels.
_FLOAT_OPERATIONS = ["ABS", "LESS", "SELECT", "SELECT_V2", "SOFTMAX", "LOGISTIC"]


def write_savedmodel(model: SceneClassifier, folder: Path, calibration: None = None) -> None:
    """Writes a SavedModel that runs with TensorFlow alone."""
    module = tf.Module()
    module.weights = [variable.value for variable in model.variables]
    module.class_names = tf.Variable(model.class_names, trainable=False)
    signatures = _signatures(model)
    module.serve = signatures["serving_default"]
    try:
        tf.saved_model.save(module, str(folder), signatures=signatures)
    except tf.errors.OpError as error:  # Its message ends in the system's, by which a full disk is known.
        raise OSError(first_line(error).rpartition("; ")[2]) from error
    (folder / SAVEDMODEL_RECORD).parent.mkdir()
    (folder / SAVEDMODEL_RECORD).write_text(embedded_entries(model)[RECORD], encoding="utf-8")


def _signatures(model: SceneClassifier) -> dict[str, tf.types.experimental.PolymorphicFunction]:
    @tf.function(input_signature=[tf.TensorSpec((None, *model.preparation.output_size))], autograph=False)
    def classify(prepared: tf.Tensor) -> Outputs:
        outputs = model.exported(prepared)
        probabilities = outputs["probabilities"]
        class_id = tf.argmax(probabilities, axis=1)
        outputs |= {"class_id": class_id, "class_name": tf.gather(model.class_names, class_id)}
        return outputs | ({"present": probabilities >= model.thresholds} if model.thresholds else {})

    prepare = tf.function(model.prepare, [tf.TensorSpec(model.input_shape)], autograph=False)

    def serve(image: tf.Tensor) -> Outputs:
        return classify(prepare(tf.cast(image, tf.float32)))

    def decode(content: tf.Tensor) -> tf.Tensor:
        # It takes a PNG too. Its default method for a JPEG is faster, but further from what others decode.
        image = tf.io.decode_jpeg(content, len(model.band_names), dct_method="INTEGER_ACCURATE")
        return prepare(tf.cast(image[None], tf.float32))[0]

    def serve_bytes(image_bytes: tf.Tensor) -> Outputs:
        return classify(tf.map_fn(decode, image_bytes, fn_output_signature=tf.float32))

    signatures: dict[str, Any] = {
        "serving_default": (serve, tf.TensorSpec(model.input_shape, tf.float32, "image")),
        "serving_uint8": (serve, tf.TensorSpec(model.input_shape, tf.uint8, "image")),
    }
    if model.metadata.imagery.dtype == "uint8" and len(model.band_names) in (1, 3):
        signatures["serving_bytes"] = (serve_bytes, tf.TensorSpec([None], tf.string, "image_bytes"))
    return {name: tf.function(run, [spec], autograph=False) for name, (run, spec) in signatures.items()}


@contextlib.contextmanager
def _converting(format: str) -> Iterator[None]:
    """Names a converter's refusal, which a network with an unusual layer may meet."""
    try:
        yield
    except (KerasRSError, OSError, MemoryError):
        raise
    except Exception as error:  # The converters' errors share no base class.
        raise KerasRSError(
            f"{format} cannot hold this model: {first_line(error)[:200]}. A SavedModel holds any."
        ) from error


def write_onnx(model: SceneClassifier, path: Path, calibration: np.ndarray | None = None) -> None:
    """Writes an ONNX file. With `calibration` scenes, its products are computed in 8 bits."""
    names = ["image", "probabilities"]
    if model.metadata.cell_size is not None:
        names.insert(1, "cell_probabilities")  # Outputs are flattened in the order of their names.
    function = NetworkFunction(model, [model.input_shape[1:]], lambda x: model.exported(model.prepare(x)))
    with _converting("ONNX"):
        content = to_onnx(function, names).SerializeToString()
        del function  # With its copy of the weights.
        proto = tidied(content)
        dimensions = proto.graph.input[0].type.tensor_type.shape.dim
        for dimension, name in zip(dimensions, ("batch", "height", "width"), strict=False):
            dimension.dim_param = name
        if calibration is not None:
            proto = quantised(proto, calibration)
    for key, text in embedded_entries(model).items():
        proto.metadata_props.add(key=key, value=text)
    path.write_bytes(proto.SerializeToString())


def write_litert(model: SceneClassifier, path: Path, calibration: np.ndarray | None = None) -> None:
    """Writes a LiteRT file. With `calibration` scenes, its network computes in 8 bits."""
    module = tf.Module()
    # Variables, which the converter freezes. Given constants, it takes three times the memory.
    module.weights = [variable.value for variable in model.variables]
    signature = [tf.TensorSpec(model.input_shape, name="image")]
    module.serve = tf.function(lambda image: model.exported(model.prepare(image)), signature, autograph=False)
    # The converter warns of its own defaults, and of its move to a new package.
    with (
        _converting("LiteRT"),
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
        tempfile.TemporaryDirectory() as folder,
    ):
        tf.saved_model.save(module, folder, signatures=module.serve)
        converter = tf.lite.TFLiteConverter.from_saved_model(folder)
        converter.experimental_enable_resource_variables = False
        content = bytearray(
            converter.convert() if calibration is None else _quantised(converter, calibration)
        )
    # An interpreter that is not told a size then takes that of the training scenes, and not one pixel.
    graph = schema_py_generated.Model.GetRootAs(content).Subgraphs(0)
    graph.Tensors(graph.Inputs(0)).ShapeAsNumpy()[1:3] = model.tile_size
    path.write_bytes(content)
    # LiteRT's convention for labels: a zip archive appended to the model.
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("labels.txt", "".join(f"{name}\n" for name in model.class_names))
        for key, text in embedded_entries(model).items():
            archive.writestr(f"{key}.json", text)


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


def write_hub(model: SceneClassifier, folder: Path, calibration: None = None) -> None:
    """Writes the whole model, but for the names of local folders and the fingerprints of its ground."""
    private = model.metadata
    metadata = replace(public_metadata(private), novelty=private.novelty, history=private.history)
    SceneClassifier(model.preparation, model.network, metadata, model.views).save(folder / "model.keras")
