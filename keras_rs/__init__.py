"""A Keras model zoo for remote-sensing scene classification.

Names are imported on first use, because TensorFlow takes seconds to start.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from keras_rs.errors import KerasRSError, KerasRSWarning
from keras_rs.installation import warn_of_name_clash
from keras_rs.version import __version__

if TYPE_CHECKING:
    from keras_rs import layers
    from keras_rs.benchmarking.runner import benchmark
    from keras_rs.classifier.scene_classifier import SceneClassifier
    from keras_rs.data.scenes.inspection import inspect
    from keras_rs.data.scenes.loading import load_scenes
    from keras_rs.data.scenes.scene_set import SceneSet
    from keras_rs.evaluation.evaluate import evaluate
    from keras_rs.evaluation.metrics import Evaluation
    from keras_rs.exporting.export import export
    from keras_rs.inference.loading import load_model
    from keras_rs.inference.predict import predict
    from keras_rs.mapping.chips import chips
    from keras_rs.mapping.map_raster import map_raster
    from keras_rs.models.gbrcn.network import gbrcn
    from keras_rs.models.hcsae.network import hcsae
    from keras_rs.models.lpcnn.network import lpcnn
    from keras_rs.models.pretrained.dinov2 import dinov2
    from keras_rs.models.pretrained.resnet50 import resnet50
    from keras_rs.models.pretrained.se_inception_v3 import se_inception_v3
    from keras_rs.runs.cut_ensemble import cut_ensemble
    from keras_rs.runs.train import train
    from keras_rs.runs.train_run import train_run
    from keras_rs.training.lbfgs import LBFGS

_HOMES = {
    "Evaluation": "evaluation.metrics",
    "LBFGS": "training.lbfgs",
    "SceneClassifier": "classifier.scene_classifier",
    "SceneSet": "data.scenes.scene_set",
    "benchmark": "benchmarking.runner",
    "chips": "mapping.chips",
    "cut_ensemble": "runs.cut_ensemble",
    "dinov2": "models.pretrained.dinov2",
    "evaluate": "evaluation.evaluate",
    "export": "exporting.export",
    "gbrcn": "models.gbrcn.network",
    "hcsae": "models.hcsae.network",
    "inspect": "data.scenes.inspection",
    "load_model": "inference.loading",
    "load_scenes": "data.scenes.loading",
    "lpcnn": "models.lpcnn.network",
    "map_raster": "mapping.map_raster",
    "predict": "inference.predict",
    "resnet50": "models.pretrained.resnet50",
    "se_inception_v3": "models.pretrained.se_inception_v3",
    "train": "runs.train",
    "train_run": "runs.train_run",
}
__all__ = [
    "LBFGS",
    "Evaluation",
    "KerasRSError",
    "KerasRSWarning",
    "SceneClassifier",
    "SceneSet",
    "__version__",
    "benchmark",
    "chips",
    "cut_ensemble",
    "dinov2",
    "evaluate",
    "export",
    "gbrcn",
    "hcsae",
    "inspect",
    "layers",
    "load_model",
    "load_scenes",
    "lpcnn",
    "map_raster",
    "predict",
    "resnet50",
    "se_inception_v3",
    "train",
    "train_run",
]


def __getattr__(name: str) -> Any:
    if name == "layers":
        return importlib.import_module("keras_rs.layers")
    if name not in _HOMES:
        raise AttributeError(f"module 'keras_rs' has no attribute {name!r}")
    return getattr(importlib.import_module(f"keras_rs.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)


warn_of_name_clash()
if "keras" in sys.modules:  # Then it costs nothing, and Keras's own `load_model` opens our files.
    importlib.import_module("keras_rs.models.serializable")
