"""What computes a trained model: its own graphs, or an export."""

import functools
import hashlib
import importlib.util
import itertools
import os
import re
import shutil
import sys
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from keras_rs.classifier import cache
from keras_rs.classifier.array_preparation import Preparation, filled_and_resized, made_up_scenes
from keras_rs.classifier.frozen import FrozenNetwork
from keras_rs.classifier.graphs import Arrays, Graph, onnx_session
from keras_rs.classifier.metadata import Metadata
from keras_rs.errors import KerasRSError, first_line
from keras_rs.inference.saved import Saved
from keras_rs.raster.imagery import Imagery
from keras_rs.threads import THREADS, map_ahead
from keras_rs.version import __version__

if TYPE_CHECKING:
    from keras_rs.classifier.scene_classifier import SceneClassifier

# Convolutions in 8 bits are calibrated on made-up scenes, so that no answer depends on the other inputs.
_CONTRASTS = (0.5, 1, 2) * 4
_FOREIGN_CODE = re.compile(rb'"module": (?!"keras(_rs)?[."])')


class Runtime(Protocol):
    """Takes float32 scenes of any size. Unless it `resizes` them, the network sees them as they are."""

    @property
    def resizes(self) -> bool: ...

    def run(self, scenes: Iterator[np.ndarray], count: int, per_cell: bool = False) -> Iterator[Arrays]:
        """Each scene's or cell's probabilities and, except from an export, features. `count` may be 0."""


class ModelRuntime:
    """Runs a Keras model. What is derived from a `file` is cached, so that it need not be loaded again.

    Attributes:
        converts: Convert each graph, however little the work. That is so if the model has to start
            TensorFlow, which takes longer than most conversions, and which the next process is spared.
    """

    def __init__(
        self,
        load: Callable[[], "SceneClassifier"],
        file: Path | None,
        metadata: Metadata,
        precision: str,
        keep: bool,
    ) -> None:
        self.converts = file is not None and "tensorflow" not in sys.modules
        self._load = load
        self._file_key = file and _file_key(file)
        self._metadata = metadata
        self._precision = precision
        self._keep = keep
        self._facts: dict[object, Any] = {}

    def fact(self, name: object, compute: Callable[["SceneClassifier"], Any]) -> Any:
        """`compute(model)`, which gives JSON values and arrays. `name` says which fact it is."""
        if name not in self._facts:
            if (value := self._recall(name)) is None:
                value = compute(self._load())
                self._remember(name, value)
            self._facts[name] = value
        return self._facts[name]

    def graph(
        self,
        name: object,
        function_of: Callable[["SceneClassifier"], Any],
        shapes: Sequence[Any],
        takes_scenes: bool = True,
    ) -> Graph:
        """The graph of the function `function_of(model)`, for batches with these shapes."""
        precision = self._precision if takes_scenes or self._precision != "int8" else "float32"
        name = "graph", name, precision
        if (kept := self._recall(name)) is not None and (graph := Graph(**kept)).session is not None:
            return graph
        model = self._load()
        from keras_rs.classifier.functions import trace_graph

        calibration = []
        if precision == "int8":
            calibration = list(map(self.preparation, made_up_scenes(self._metadata.imagery, _CONTRASTS)))
        graph = trace_graph(model, function_of(model), shapes, precision, calibration)
        graph.wanted |= self.converts
        self._remember(
            name, {"key": graph.key, "has_fixed_size": graph.has_fixed_size, "precision": precision}
        )
        return graph

    @functools.cached_property
    def preparation(self) -> Preparation:
        """What comes before the network."""
        return Preparation.from_config(self.fact("outline", _outline)["preparation"])

    @property
    def resizes(self) -> bool:
        """Whether scenes are brought to one size."""
        return self.preparation.resizes

    @property
    def views(self) -> int:
        """Over how many orientations of a scene the logits are averaged."""
        return self.fact("outline", _outline)["views"]

    def run(self, scenes: Iterator[np.ndarray], count: int, per_cell: bool = False) -> Iterator[Arrays]:
        """Each scene's or cell's probabilities and features."""
        if per_cell:
            yield from self._cells(scenes, count)
            return
        head = self.fact("outline", _outline)["head"]
        for *logits, features in self._scenes(scenes, count):
            yield [self.activate(features @ head[0] + head[1] if head else logits[0]), features]

    def activate(self, logits: np.ndarray) -> np.ndarray:
        """Calibrated probabilities."""
        logits = logits / np.float32(self._metadata.temperature)
        with np.errstate(all="ignore"):  # The predictor refuses what is not finite.
            if self._metadata.multi_label:
                return 1 / (1 + np.exp(-logits))
            powers = np.exp(logits - logits.max(axis=-1, keepdims=True))
            return powers / powers.sum(axis=-1, keepdims=True)

    @functools.cached_property
    def _scenes(self) -> FrozenNetwork:
        """A linear head stays outside the graph, so that a backbone's graph and features serve any head."""
        has_head = bool(self.fact("outline", _outline)["head"])

        def function_of(model: "SceneClassifier") -> Callable[..., Any]:
            from keras_rs.classifier.structure import feature_model

            run = feature_model(model.network)
            return lambda prepared: run(prepared)[1:] if has_head else run(prepared)

        graph = self.graph("scenes", function_of, [self.preparation.output_size])
        return FrozenNetwork(graph, self.preparation, self.views, self._keep)

    def _cells(self, tiles: Iterator[np.ndarray], count: int) -> Iterator[Arrays]:
        kernel, bias = self.fact("cell head", lambda model: model.network.get_layer("logits").get_weights())
        backbone, rest = self._cell_parts
        inputs: Iterator[Any] = map(self.preparation, tiles)
        if backbone is not None:
            images, again = itertools.tee(inputs)
            inputs = ((image, *tokens) for tokens, image in zip(backbone(images, count), again, strict=True))
        for (features,) in rest(inputs, count):
            yield [self.activate(features @ kernel + bias), features]

    @functools.cached_property
    def _cell_parts(self) -> tuple[FrozenNetwork | None, FrozenNetwork]:
        """The backbone, if any, whose graph and tokens serve every cell probe; and the other features."""

        def token_shapes(model: "SceneClassifier") -> list[Any]:
            return [x.output.shape[1:] for x in model.network.layers if x.name == "token_maps"]

        def part(model: "SceneClassifier", given: list[str], wanted: str) -> Callable[..., Any]:
            import keras

            network = model.network
            inputs = [network.input, *(network.get_layer(name).output for name in given)]
            sliced = keras.Function(inputs, network.get_layer(wanted).output)  # A Model would rewire it.
            return lambda *tensors: sliced(list(tensors))

        shapes = [self.preparation.output_size, *self.fact("token shapes", token_shapes)]
        given = ["token_maps"][: len(shapes) - 1]
        rest = self.graph("cells", lambda model: part(model, given, "features"), shapes, takes_scenes=False)
        if not given:
            return None, FrozenNetwork(rest)
        backbone = self.graph("tokens", lambda model: part(model, [], "token_maps"), shapes[:1])
        return FrozenNetwork(backbone, keep=self._keep), FrozenNetwork(rest)

    def _recall(self, name: object) -> Any:
        return self._file_key and cache.read("graphs", cache.key_of(self._file_key, name))

    def _remember(self, name: object, value: Any) -> None:
        if self._file_key:
            cache.write("graphs", cache.key_of(self._file_key, name), value)


def _outline(model: "SceneClassifier") -> dict[str, Any]:
    """What stays outside a model's graph: its preparation, its views, and a last layer that is linear."""
    import keras

    from keras_rs.classifier.structure import structure_of

    last, head = model.network.layers[-1], None
    is_plain = type(last) is keras.layers.Dense and last.activation is keras.activations.linear
    if (
        is_plain
        and list(structure_of(model.network).classifiers) == [last.name]
        and not last.quantization_mode
    ):
        with suppress(AttributeError):  # A subclassed network has no outputs to look at.
            if model.network.outputs[0] is last.output and len(last.output.shape) == 2:
                head = [np.asarray(last.kernel), np.asarray(last.bias) if last.use_bias else 0]
    return {"preparation": model.preparation.get_config(), "views": model.views, "head": head}


def _file_key(file: Path) -> str | None:
    """A digest of a model's file and of what decides where it runs. None if it needs a user's code."""
    with zipfile.ZipFile(file) as archive:
        if "config.json" in archive.namelist() and _FOREIGN_CODE.search(archive.read("config.json")):
            return None
    with file.open("rb") as content:
        digest = hashlib.file_digest(content, "sha256").digest()
    # Whether TensorFlow would find a GPU cannot be asked without starting it.
    gpu = (
        shutil.which("nvidia-smi"),
        bool(importlib.util.find_spec("nvidia")),
        os.getenv("CUDA_VISIBLE_DEVICES"),
    )
    return cache.key_of(digest, __version__, gpu)


class ONNXRuntime:
    """An ONNX export, which takes scenes of any size."""

    def __init__(self, path: Path, resizes: bool) -> None:
        self._session = onnx_session(path.read_bytes(), threads=1)
        self.resizes = resizes

    def run(self, scenes: Iterator[np.ndarray], count: int, per_cell: bool = False) -> Iterator[Arrays]:
        """The probabilities of each of the scenes."""
        name = _output_name([output.name for output in self._session.get_outputs()], per_cell)
        return map_ahead(lambda scene: [self._session.run([name], {"image": scene[None]})[0][0]], scenes)


class SignatureRuntime:
    """A SavedModel, or a LiteRT export. The latter comes with `imagery`, to whose size scenes are brought."""

    def __init__(self, signature: Callable[..., Any], resizes: bool, imagery: Imagery | None = None) -> None:
        self._signature = signature
        self.resizes = resizes
        self._imagery = imagery

    def run(self, scenes: Iterator[np.ndarray], count: int, per_cell: bool = False) -> Iterator[Arrays]:
        """The probabilities of each of the scenes."""
        if imagery := self._imagery:
            scenes = (filled_and_resized(scene, imagery.mean, imagery.tile_size) for scene in scenes)
        for _, alike in itertools.groupby(scenes, np.shape):
            while batch := list(itertools.islice(alike, 1 if imagery else 4)):
                outputs = self._signature(image=np.stack(batch))
                yield from ([row] for row in np.asarray(outputs[_output_name(outputs, per_cell)]))


def open_export(saved: Saved) -> Runtime:
    """The runtime that an export was made for."""
    if saved.format == "onnx":
        return ONNXRuntime(saved.path, saved.resizes)
    if saved.format == "litert":
        return SignatureRuntime(litert_runner(saved.path.read_bytes()), True, saved.metadata.imagery)
    return SignatureRuntime(savedmodel_runner(saved.path), saved.resizes)


def savedmodel_runner(folder: Path) -> Callable[..., Any]:
    """A SavedModel's default signature."""
    import tensorflow as tf

    from keras_rs.classifier.batching import never_alone

    try:
        loaded = tf.saved_model.load(str(folder.absolute()))
    except Exception as error:  # The errors of TensorFlow and of Protobuf share no base class.
        raise KerasRSError(f"Cannot load {folder}: {first_line(error)[:200]}. Export it again.") from error
    run = never_alone(lambda image: loaded.signatures["serving_default"](image=tf.constant(image)))
    return lambda image: run(image)


def litert_runner(content: bytes) -> Any:
    """A LiteRT model's signature, in LiteRT's own package if that is installed, else in TensorFlow."""
    try:
        from ai_edge_litert.interpreter import Interpreter
    except ImportError:
        import tensorflow as tf

        Interpreter = tf.lite.Interpreter
    with warnings.catch_warnings(action="ignore"):  # TensorFlow's says that it has moved.
        return Interpreter(model_content=content, num_threads=THREADS).get_signature_runner()


def _output_name(names: Collection[str], per_cell: bool) -> str:
    if per_cell and "cell_probabilities" not in names:
        raise KerasRSError("This export lacks its model's answers for each cell. Export the model again.")
    return "cell_probabilities" if per_cell else "probabilities"
