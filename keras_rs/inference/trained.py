"""A trained model, opened for use: its metadata at once, and its runners when a scene needs them."""

import functools
import importlib.util
import itertools
import os
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from keras_rs.classifier import cache
from keras_rs.classifier.array_preparation import Preparation, made_up_scenes
from keras_rs.classifier.metadata import Metadata
from keras_rs.classifier.runner import Arrays, Runner, has_fixed_size
from keras_rs.errors import KerasRSError
from keras_rs.inference.exporting.runtimes import export_runner
from keras_rs.inference.load_model import Trained, as_model, load_saved
from keras_rs.inference.saved import Saved, find_saved
from keras_rs.outputs import PathLike
from keras_rs.raster.missing import from_valid_pixels
from keras_rs.raster.resampling import averaged_down
from keras_rs.threads import one_blas_thread
from keras_rs.version import __version__

if TYPE_CHECKING:
    from keras_rs.classifier.functions import NetworkFunction
    from keras_rs.classifier.scene_classifier import SceneClassifier

Part = TypeVar("Part")
PRECISIONS = ("float32", "bfloat16", "int8")
# Convolutions in 8 bits are calibrated on made-up scenes, so that no answer depends on the other inputs.
_CONTRASTS = (0.5, 1, 2) * 4


class TrainedModel:
    """A model in memory, a file, a run folder, a preset or an export.

    What is derived from a file is cached, so TensorFlow starts only for what no earlier process has needed.
    Scenes are float32 in the units of training, with NaN for what is missing.

    Attributes:
        keep: Each scene's features are kept in the cache, and looked for there.
        converts: Convert each function, however little the work. That is so if the model has to start
            TensorFlow, which takes longer than a conversion, and which the next process is spared.
    """

    def __init__(self, trained: Trained | Saved, precision: str = "float32", keep: bool = False) -> None:
        if precision not in PRECISIONS:
            raise KerasRSError(f"`precision` must be one of {', '.join(PRECISIONS)}; got {precision!r}.")
        if isinstance(trained, str | os.PathLike):
            trained = find_saved(trained)
        self.source: Saved | SceneClassifier = trained if isinstance(trained, Saved) else as_model(trained)
        self.metadata: Metadata = self.source.metadata
        self.class_names = list(self.metadata.class_names)
        self.path = trained.path if isinstance(trained, Saved) else None
        self.is_export = isinstance(trained, Saved) and trained.is_export
        self.precision = precision
        self.keep = keep
        self.converts = isinstance(trained, Saved) and "tensorflow" not in sys.modules
        self._derived: dict[Any, Any] = {}
        if self.is_export and precision != "float32":
            raise KerasRSError("An export computes as it was written. Leave out `precision`.")

    @functools.cached_property
    def model(self) -> "SceneClassifier":
        """The Keras model. Asking for it starts TensorFlow."""
        return load_saved(self.source) if isinstance(self.source, Saved) else self.source

    @functools.cached_property
    def preparation(self) -> Preparation:
        """What comes before the network."""
        return Preparation.from_config(self.fact("preparation", lambda model: model.preparation.get_config()))

    @property
    def views(self) -> int:
        """Over how many orientations of a scene the logits are averaged."""
        return self.fact("views", lambda model: model.views)

    def __call__(self, scenes: Iterable[np.ndarray], count: int = 0) -> np.ndarray:
        """The probabilities, as scenes x classes. `count` says how many will come.

        A scene is classified from its valid pixels, and gets a row of NaN if too few are.
        """
        return self._classify(scenes, count, wanted=1)[0]

    def with_features(self, scenes: Iterable[np.ndarray], count: int = 0) -> Arrays:
        """The probabilities, and a feature vector per scene."""
        if self.is_export:
            raise KerasRSError(
                "An export gives no feature vectors. Use the .keras model that it was made from."
            )
        return self._classify(scenes, count, wanted=2)

    def with_novelty(self, scenes: Iterable[np.ndarray], count: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities, and a score per scene: above 1 if unfamiliar, NaN if the model cannot tell."""
        outputs = self._classify(scenes, count, wanted=2 if self.metadata.novelty else 1)
        return outputs[0], self.novelty(*outputs)

    @functools.cached_property
    def cell_outputs(self) -> Runner:
        """Gives an export's probabilities for each cell of tiles without gaps."""
        return export_runner(self.source, "cell_probabilities")

    def activate(self, logits: np.ndarray) -> np.ndarray:
        """Calibrated probabilities."""
        logits = logits / np.float32(self.metadata.temperature)
        with np.errstate(all="ignore"):  # `check_finite` refuses what is not finite.
            if self.metadata.multi_label:
                return 1 / (1 + np.exp(-logits))
            powers = np.exp(logits - logits.max(axis=-1, keepdims=True))
            return powers / powers.sum(axis=-1, keepdims=True)

    def novelty(self, probabilities: np.ndarray, features: np.ndarray | None = None) -> np.ndarray:
        """The score of each scene or cell that has a class, if the model can tell. The others get NaN."""
        scores = np.full(probabilities.shape[:-1], np.nan, np.float32)
        has_class = ~np.isnan(probabilities[..., 0])
        if self.metadata.novelty and features is not None and has_class.any():
            with one_blas_thread():
                scores[has_class] = self.metadata.novelty.scores(features[has_class])
        return scores

    def require_novelty(self) -> None:
        """Refuses a model that cannot score novelty."""
        if self.metadata.novelty is None:
            remedy = "Use the .keras model that it was made from" if self.is_export else "Train it again"
            raise KerasRSError(
                f"This model keeps no summary of its training scenes. {remedy}, or leave out `novelty`."
            )

    def part(self, make: Callable[["TrainedModel"], Part]) -> Part:
        """`make(self)`, made once and kept for as long as this object."""
        if make not in self._derived:
            self._derived[make] = make(self)
        return self._derived[make]

    def fact(self, name: object, compute: Callable[["SceneClassifier"], Any]) -> Any:
        """`compute(model)`, which gives JSON values and arrays. It is cached with the file, under `name`."""
        if name not in self._derived:
            key = self._file_key and cache.key_of(self._file_key, name)
            if not key or (value := cache.read("graphs", key)) is None:
                value = compute(self.model)
                if key:
                    cache.write("graphs", key, value)
            self._derived[name] = value
        return self._derived[name]

    def runner(
        self,
        name: object,
        function_of: Callable[["SceneClassifier"], Any],
        shapes: Sequence[Any],
        takes_scenes: bool = True,
        views: int = 1,
        keep: bool = False,
    ) -> Runner:
        """The runner of a part of the model.

        Args:
            name: Says which part it is.
            function_of: Gives the part, as a function or as a Keras model. The latter's conversion and
                outputs serve every model that has the same layers and weights there.
            shapes: Those of one image's inputs.
            takes_scenes: Whether its input is a prepared scene. Only such a part computes in 8 bits.
            views, keep: As in `Runner`.
        """
        precision = self.precision if takes_scenes or self.precision != "int8" else "float32"

        @functools.cache
        def function() -> "NetworkFunction":
            model = self.model  # First, so that a bad file is refused before TensorFlow starts.
            import keras

            from keras_rs.classifier.functions import NetworkFunction

            scenes = made_up_scenes(self.metadata.imagery, _CONTRASTS) if precision == "int8" else ()
            calibration = list(map(self.preparation, scenes))
            part = function_of(model)
            network, call = (part, None) if isinstance(part, keras.Model) else (model.network, part)
            return NetworkFunction(network, shapes, call, name, views, precision, calibration)

        key = self.fact(("key", name, precision), lambda model: function().key)
        return Runner(key, function, has_fixed_size(shapes), None, views, precision, keep, self.converts)

    @functools.cached_property
    def _file_key(self) -> str | None:
        """A digest of the file's bytes and of what decides where it runs. None if it needs a user's code."""
        if not isinstance(self.source, Saved) or cache.FOREIGN_CODE.search(self.source.config):
            return None
        # Whether TensorFlow would find a GPU cannot be asked without starting it.
        gpu = shutil.which("nvidia-smi"), bool(importlib.util.find_spec("nvidia"))
        return cache.key_of(self.source.content, __version__, gpu, os.getenv("CUDA_VISIBLE_DEVICES"))

    def _classify(self, scenes: Iterable[np.ndarray], count: int, wanted: int) -> Arrays:
        """The first `wanted` of the probabilities and the features."""
        has_class: list[bool] = []

        def usable() -> Iterator[np.ndarray]:
            for scene in scenes:
                whole = from_valid_pixels(np.asarray(scene, np.float32))
                has_class.append(whole is not None)
                if whole is not None:
                    resizes = self.source.resizes if self.is_export else self.preparation.resizes
                    yield averaged_down(whole, self.metadata.imagery.tile_size) if resizes else whole

        images = usable()
        computed = [np.empty((0, len(self.class_names))), np.empty((0, 0))][:wanted]
        if first := list(itertools.islice(images, 1)):  # Without a scene, nothing is started.
            run = self.part(_scene_outputs)
            with one_blas_thread():
                outputs = [rows[:wanted] for rows in run(itertools.chain(first, images), count)]
            computed = [np.stack(rows) for rows in zip(*outputs, strict=True)]
        results = [np.full((len(has_class), rows.shape[1]), np.nan, np.float32) for rows in computed]
        for result, rows in zip(results, computed, strict=True):
            result[np.array(has_class, bool)] = check_finite(rows)
        return results


def open_trained(
    trained: Trained | TrainedModel, precision: str = "float32", keep: bool = False
) -> TrainedModel:
    """A `TrainedModel`. One that is open already stays as it is."""
    return trained if isinstance(trained, TrainedModel) else TrainedModel(trained, precision, keep)


def keep_graph(model: "SceneClassifier", file: PathLike) -> None:
    """Converts a model that was just saved as `file`, so that its first use need not start TensorFlow."""
    trained = TrainedModel(file)
    trained.model = model
    trained.converts = True
    trained(made_up_scenes(model.metadata.imagery, [1]))


def check_finite(outputs: np.ndarray) -> np.ndarray:
    """Refuses outputs that are not numbers, which would otherwise pass for the first class."""
    if not np.isfinite(outputs).all():
        raise KerasRSError("The model's output is not finite. Check the imagery's values and `nodata`.")
    return outputs


def _scene_outputs(trained: TrainedModel) -> Callable[..., Iterator[Arrays]]:
    """Probabilities and features. A linear head stays outside, so that a backbone's features serve any."""
    if trained.is_export:
        return export_runner(trained.source, "probabilities")

    def function_of(model: "SceneClassifier") -> Any:
        from keras_rs.classifier.functions import before_head
        from keras_rs.classifier.structure import feature_model

        return before_head(model.network) or feature_model(model.network)

    head = trained.fact("head", _linear_head)
    shapes = [trained.preparation.output_size]
    runner = trained.runner("scenes", function_of, shapes, views=trained.views, keep=trained.keep)
    runner.preparation = trained.preparation

    def outputs(scenes: Iterable[np.ndarray], count: int) -> Iterator[Arrays]:
        for *logits, features in runner(scenes, count):
            yield [trained.activate(features @ head[0] + head[1] if head else logits[0]), features]

    return outputs


def _linear_head(model: "SceneClassifier") -> list[Any]:
    """The kernel and the bias of the layer that follows `before_head`, if there is one."""
    from keras_rs.classifier.functions import before_head

    if before_head(model.network) is None:
        return []
    head = model.network.layers[-1]
    return [np.asarray(head.kernel), np.asarray(head.bias) if head.use_bias else 0]
