"""The ONNX export."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import import_extra
from keras_rs.exporting.graphs import Runner, frozen_function

_OPSET = 17


def _select(graph: Any, node: Any, *_: Any) -> None:
    node.type = "Where"  # tf2onnx would multiply by the condition, which lets NaN through.


def _erfc(graph: Any, node: Any, *_: Any) -> None:
    one = graph.make_const(f"{node.name}/one", np.array(1, np.float32))
    erf = graph.make_node("Erf", list(node.input))
    node.type = "Sub"
    graph.replace_inputs(node, [one.output[0], erf.output[0]])


_HANDLERS: dict[str, tuple[Any, list[str]]] = {"SelectV2": (_select, []), "Erfc": (_erfc, [])}


def write_onnx(model: SceneClassifier, path: Path) -> Runner:
    """Writes an ONNX file that takes any batch, height and width, and returns it loaded in ONNX Runtime."""
    tf2onnx, runtime = import_extra("tf2onnx", "onnx"), import_extra("onnxruntime", "onnx")
    function = frozen_function(model, model.input_shape)
    proto, _ = tf2onnx.convert.from_function(
        function, function.input_signature, opset=_OPSET, custom_op_handlers=_HANDLERS
    )
    for dimension, name in zip(
        proto.graph.input[0].type.tensor_type.shape.dim, ("batch", "height", "width"), strict=False
    ):
        dimension.dim_param = name
    for key, names in (("class_names", model.class_names), ("band_names", model.band_names)):
        proto.metadata_props.add(key=key, value=json.dumps(names, ensure_ascii=False))
    path.write_bytes(proto.SerializeToString())
    session = runtime.InferenceSession(path.read_bytes(), providers=["CPUExecutionProvider"])
    return lambda batch: session.run(["probabilities"], {"image": batch})[0]
