"""Carries a model to Dask's workers. The scheduler imports this too, so it needs no TensorFlow."""

import io
import shutil
import tempfile
import threading
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from distributed import WorkerPlugin, get_worker

from keras_rs.inference.saved import Saved, find_saved
from keras_rs.inference.trained import TrainedModel

_TURN = threading.Lock()


class ModelPlugin(WorkerPlugin):
    """A model's bytes, which each worker runs as the client would, so that their last digits agree."""

    def __init__(self, trained: TrainedModel) -> None:
        self.precision = trained.precision
        self.converts = trained.converts
        with tempfile.TemporaryDirectory() as folder:
            saved = trained.source
            if not isinstance(saved, Saved) or saved.format == "head":  # A worker need not reach the Hub.
                trained.model.save(Path(folder, "model.keras"))
                saved = find_saved(folder)
            elif saved.format == "savedmodel":
                archive = shutil.make_archive(f"{folder}/model", "zip", saved.path)
                saved = replace(saved, content=Path(archive).read_bytes())
        self.saved = saved

    def setup(self, worker: Any) -> None:
        self.folder = tempfile.TemporaryDirectory(dir=worker.local_directory)
        saved = self.saved
        if saved.format == "savedmodel":
            zipfile.ZipFile(io.BytesIO(saved.content)).extractall(self.folder.name)
            saved = replace(saved, path=Path(self.folder.name))
        self.trained = TrainedModel(saved, self.precision)
        self.trained.converts = self.converts

    def teardown(self, worker: Any) -> None:
        self.folder.cleanup()


def run_task(plugin: str, function: Callable[[TrainedModel, Any], Any], task: Any) -> Any:
    """One task, on a worker that has the plugin of this name."""
    with _TURN:  # A runner uses every core for one task, and tracing is not thread-safe.
        return function(cast(ModelPlugin, get_worker().plugins[plugin]).trained, task)
