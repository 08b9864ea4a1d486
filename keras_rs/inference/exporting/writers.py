"""Writes each format, and loads it again in its own runtime."""

import contextlib
import io
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import tensorflow as tf

from keras_rs.classifier.batching import never_alone
from keras_rs.classifier.conversion import quantised, to_onnx
from keras_rs.classifier.graphs import onnx_session
from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import first_line
from keras_rs.inference.exporting.formats import Runner, converting, embedded_entries, public_metadata
from keras_rs.inference.loading import load_model
from keras_rs.inference.runtime import litert_runner, savedmodel_runner
from keras_rs.inference.saved import RECORD, SAVEDMODEL_RECORD
from keras_rs.layers.precision import constant_weights

Outputs = dict[str, tf.Tensor]
# Raw pixels may have 16 bits or be NaN, and probabilities need more than 256 levels.
_FLOAT_OPERATIONS = ["ABS", "LESS", "SELECT", "SELECT_V2", "SOFTMAX", "LOGISTIC"]


def write_savedmodel(model: SceneClassifier, folder: Path, calibration: None = None) -> Runner:
    """Writes a SavedModel that runs with TensorFlow alone, and returns it loaded again."""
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
    runner = savedmodel_runner(folder)
    return lambda batch: np.asarray(runner(batch)["probabilities"])


def _signatures(model: SceneClassifier) -> dict[str, tf.types.experimental.PolymorphicFunction]:
    imagery = model.metadata.imagery

    @tf.function(input_signature=[tf.TensorSpec(model.input_shape, tf.float32, "image")], autograph=False)
    def serve(image: tf.Tensor) -> Outputs:
        outputs = model.exported(image)
        probabilities = outputs["probabilities"]
        class_id = tf.argmax(probabilities, axis=1)
        outputs |= {"class_id": class_id, "class_name": tf.gather(model.class_names, class_id)}
        return outputs | ({"present": probabilities >= model.thresholds} if model.thresholds else {})

    @tf.function(input_signature=[tf.TensorSpec(model.input_shape, tf.uint8, "image")], autograph=False)
    def serve_uint8(image: tf.Tensor) -> Outputs:
        return serve(tf.cast(image, tf.float32))

    def decode(content: tf.Tensor) -> tf.Tensor:
        # It takes a PNG too. Its default method for a JPEG is faster, but further from what others decode.
        image = tf.io.decode_jpeg(content, imagery.band_count, dct_method="INTEGER_ACCURATE")
        if model.preparation.resizes:  # Here already, so that the files of a batch may differ in size.
            return tf.image.resize(image, model.preparation.size)
        return tf.cast(image, tf.float32)

    @tf.function(input_signature=[tf.TensorSpec([None], tf.string, "image_bytes")], autograph=False)
    def serve_bytes(image_bytes: tf.Tensor) -> Outputs:
        return serve(tf.map_fn(decode, image_bytes, fn_output_signature=tf.float32))

    signatures = {"serving_default": serve, "serving_uint8": serve_uint8}
    is_photo = imagery.dtype == "uint8" and (imagery.scale, imagery.offset) == (1, 0)
    if is_photo and imagery.band_count in (1, 3):
        signatures["serving_bytes"] = serve_bytes
    return signatures


def write_onnx(model: SceneClassifier, path: Path, calibration: np.ndarray | None = None) -> Runner:
    """Writes an ONNX file that takes any batch, height and width, and returns it loaded in ONNX Runtime.

    With `calibration` scenes, its products are computed in 8 bits. Its input and output stay float32.
    """

    @tf.function(input_signature=[tf.TensorSpec(model.input_shape, name="image")], autograph=False)
    def serve(image: tf.Tensor) -> dict[str, tf.Tensor]:
        with constant_weights(model):
            return model.exported(image)

    with converting("ONNX"):
        proto = to_onnx(serve.get_concrete_function(), for_export=True)
        dimensions = proto.graph.input[0].type.tensor_type.shape.dim
        for dimension, name in zip(dimensions, ("batch", "height", "width"), strict=False):
            dimension.dim_param = name
        if calibration is not None:
            proto = quantised(proto, calibration)
        for key, text in embedded_entries(model).items():
            proto.metadata_props.add(key=key, value=text)
        path.write_bytes(proto.SerializeToString())
        session = onnx_session(path.read_bytes())
    return lambda batch: session.run(["probabilities"], {"image": batch})[0]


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


def write_hub(model: SceneClassifier, folder: Path, calibration: None = None) -> Runner:
    """Writes the whole model, but for the names of local folders, and returns it loaded again."""
    kept = {"novelty": model.metadata.novelty, "history": model.metadata.history}
    metadata = replace(public_metadata(model.metadata), **kept)  # type: ignore[arg-type]
    SceneClassifier(model.preparation, model.network, metadata, model.views).save(folder / "model.keras")
    loaded = never_alone(load_model(folder))
    return lambda batch: np.asarray(loaded(batch))
