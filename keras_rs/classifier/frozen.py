"""A frozen network's outputs for any number of images, computed once."""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from keras_rs.classifier import cache
from keras_rs.classifier.array_preparation import Preparation
from keras_rs.classifier.graphs import Arrays, Graph
from keras_rs.progress import progress
from keras_rs.scenes.orientations import VIEW_ORDER, dihedral
from keras_rs.threads import THREADS, map_ahead

if TYPE_CHECKING:
    import keras

    from keras_rs.classifier.preparation import ScenePreparation

Image = np.ndarray | Sequence[np.ndarray]


@dataclass
class ReusedWork:
    """`saved_seconds` sums what the outputs that came from the cache once cost."""

    saved_seconds: float = 0.0


_REUSED: ContextVar[ReusedWork | None] = ContextVar("reused_work", default=None)


@contextmanager
def reused_work() -> Iterator[ReusedWork]:
    """Counts the time that the cache saves in this context, for a report of what the work takes alone."""
    work = ReusedWork()
    token = _REUSED.set(work)
    try:
        yield work
    finally:
        _REUSED.reset(token)


class _Batch(NamedTuple):
    run: Callable[[Arrays], Arrays]
    images: list[Image]


@dataclass(frozen=True)
class FrozenNetwork:
    """A graph, with what comes before and after it.

    Attributes:
        preparation: Without one, images go in as they are, and an image may be several arrays.
        views: The outputs are averaged over so many orientations of each image.
        keep: The outputs are kept in the cache, by the graph and the prepared pixels.
    """

    graph: Graph
    preparation: Preparation | None = None
    views: int = 1
    keep: bool = False

    def __call__(self, images: Iterable[Image], count: int = 0, title: str | None = None) -> Iterator[Arrays]:
        """Each image's outputs, in order. `count` says how many will come, and `title` shows progress."""
        threads = THREADS if self.graph.has_fixed_size else 2
        with ExitStack() as stack:
            advance = stack.enter_context(progress(title, count)) if title and count else lambda: None
            batches = map_ahead(self._outputs, self._batches(images, count), threads, ahead=threads + 1)
            for outputs, saved_seconds in stack.enter_context(closing(batches)):
                if work := _REUSED.get():
                    work.saved_seconds += saved_seconds / threads
                for output in outputs:
                    advance()
                    yield output

    def stacked(self, images: Iterable[Image], count: int = 0, title: str | None = None) -> np.ndarray:
        """The first output of all images, as one array."""
        return np.stack([outputs[0] for outputs in self(images, count, title)])

    def _prepared(self, image: Image) -> Arrays:
        if self.preparation is None:
            return [np.asarray(x, np.float32) for x in _arrays(image)]
        return [self.preparation(x) for x in _arrays(image)]

    def _batches(self, images: Iterable[Image], count: int) -> Iterator[_Batch]:
        def shape(image: Image) -> object:
            return None if self.graph.has_fixed_size else [x.shape for x in _arrays(image)]

        for _, alike in itertools.groupby(images, shape):
            example = None
            for first in alike:
                example = example or self._prepared(first)
                run, size = self.graph.runner(example, count * self.views)
                batch = [first, *itertools.islice(alike, size - 1)]  # noqa: B031
                self.graph.pixels_seen += len(batch) * self.views * example[0][..., 0].size
                count = max(count - len(batch), 0)
                yield _Batch(run, batch)

    def _outputs(self, batch: _Batch) -> tuple[list[Arrays], float]:
        """The outputs of a batch's images, and the seconds that the cache saved."""
        inputs = [self._prepared(image) for image in batch.images]
        if not self.keep:
            return self._computed(batch.run, inputs), 0.0
        keys = [cache.key_of(self.graph.key, self.views, *arrays) for arrays in inputs]
        entries = {key: cache.read("features", key) for key in keys}
        saved_seconds = sum(entry["seconds"] for entry in entries.values() if entry)
        if new := {key: arrays for key, arrays in zip(keys, inputs, strict=True) if not entries[key]}:
            started = time.monotonic()
            computed = self._computed(batch.run, list(new.values()))
            seconds = (time.monotonic() - started) / len(new)
            for key, outputs in zip(new, computed, strict=True):
                entries[key] = {"outputs": outputs, "seconds": seconds}
                cache.write("features", key, entries[key])
        return [entries[key]["outputs"] for key in keys], saved_seconds

    def _computed(self, run: Callable[[Arrays], Arrays], inputs: list[Arrays]) -> list[Arrays]:
        views = [
            run([np.stack([dihedral(x, view) for x in arrays]) for arrays in zip(*inputs, strict=True)])
            for view in VIEW_ORDER[: self.views]
        ]
        means = views[0] if self.views == 1 else [np.mean(x, axis=0) for x in zip(*views, strict=True)]
        return [list(outputs) for outputs in zip(*means, strict=True)]


def _arrays(image: Image) -> Sequence[np.ndarray]:
    return [image] if isinstance(image, np.ndarray) else image


def freeze(
    network: "keras.Model",
    preparation: "ScenePreparation | None" = None,
    *,
    views: int = 1,
    precision: str = "float32",
    keep: bool = True,
) -> FrozenNetwork:
    """A network with its present weights. Tracing takes a moment, so keep the result."""
    from keras_rs.classifier.functions import trace_graph

    def run(*inputs: object) -> object:
        return network(list(inputs) if len(inputs) > 1 else inputs[0], training=False)

    shapes = [preparation.output_size] if preparation else [tuple(x.shape[1:]) for x in network.inputs]
    graph = trace_graph(network, run, shapes, precision)
    return FrozenNetwork(
        graph, preparation and Preparation.from_config(preparation.get_config()), views, keep
    )
