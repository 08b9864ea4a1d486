"""Carries a model to Dask's workers. The scheduler imports this too, so it needs no TensorFlow."""

import tempfile
import threading
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from distributed import WorkerPlugin, get_worker

from keras_rs.inference.loading import load_saved
from keras_rs.inference.predictor import Predictor
from keras_rs.inference.saved import Saved, find_saved

_TURN = threading.Lock()


class ModelPlugin(WorkerPlugin):
    """A model's file. Each worker opens it as the client did, so that they give the same answers."""

    def __init__(self, predictor: Predictor) -> None:
        self.precision, source = predictor.precision, predictor.source
        self.is_loaded = not isinstance(source, Saved) or source.format == "head"
        with tempfile.TemporaryDirectory() as folder:
            if self.is_loaded or not isinstance(source, Saved):
                predictor.model.save(Path(folder, "model.keras"))
                source = find_saved(folder)
            self.saved = source
            files = filter(Path.is_file, [source.path, *source.path.rglob("*")])  # A SavedModel is a folder.
            self.files = {file.relative_to(source.path.parent): file.read_bytes() for file in files}

    def setup(self, worker: Any) -> None:
        self.folder = tempfile.TemporaryDirectory(dir=worker.local_directory)
        self.predictor: Predictor | None = None

    def teardown(self, worker: Any) -> None:
        self.folder.cleanup()

    def open(self) -> Predictor:
        """The worker's predictor, made on first use."""
        if self.predictor is None:
            saved = replace(self.saved, path=Path(self.folder.name, self.saved.path.name))
            for name, content in self.files.items():
                Path(self.folder.name, name).parent.mkdir(parents=True, exist_ok=True)
                Path(self.folder.name, name).write_bytes(content)
            self.predictor = Predictor(load_saved(saved) if self.is_loaded else saved, self.precision)
        return self.predictor


def run_task(plugin: str, function: Callable[[Predictor, Any], Any], task: Any) -> Any:
    """One task, on a worker that has the plugin of this name."""
    with _TURN:  # A runtime uses every core for one task, and tracing is not thread-safe.
        return function(cast(ModelPlugin, get_worker().plugins[plugin]).open(), task)
