"""Carries a model to Dask's workers. The scheduler imports this too, so it needs no TensorFlow."""

from typing import Any

from distributed import WorkerPlugin


class ModelPlugin(WorkerPlugin):
    """A model's file. Each worker loads it into `predictor` on first use."""

    def __init__(self, content: bytes, precision: str) -> None:
        self.content, self.precision = content, precision
        self.predictor: Any = None
