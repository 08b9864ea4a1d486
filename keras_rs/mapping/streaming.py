"""Reads and classifies a raster's windows in order, here or on Dask, and warns of what they showed."""

from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from typing import Any

import numpy as np
from rasterio.windows import Window

from keras_rs.classifier.novelty import ALARMS_IN_A_MAP, warn_of_novelty
from keras_rs.data.raster.missing import valid_pixels
from keras_rs.data.raster.ranges import RangeWatch
from keras_rs.data.raster.reader import Raster
from keras_rs.data.threads import map_ahead
from keras_rs.errors import warn
from keras_rs.inference.predictor import Predictor
from keras_rs.inference.workers import map_on_cluster
from keras_rs.mapping.polygons import Gaps
from keras_rs.mapping.windows import WindowProbabilities, WindowTask, classify_window, read_and_classify
from keras_rs.progress import progress

# Fewer blank tiles than this share may be glare or shadow.
_LEAST_FILL_SHARE = 0.01


class WindowStream:
    """The windows of one raster. Reading, inference and the caller's writing overlap."""

    def __init__(self, predictor: Predictor, image: Raster, tasks: list[WindowTask]) -> None:
        self.predictor, self.image, self.tasks = predictor, image, tasks
        self.watch = RangeWatch(predictor.metadata.imagery, tasks[0].options)
        self.damaged = self.classified = self.unfamiliar = 0
        self.fills: Counter[float] = Counter()
        self.with_gaps: list[WindowTask] = []

    def classify(
        self, client: Any, see_pixels: Callable[[Window, np.ndarray], None] | None
    ) -> Generator[WindowProbabilities, None, None]:
        """Each window's probabilities, from the Dask `client` if there is one."""

        def read(task: WindowTask) -> tuple[WindowTask, np.ndarray, bool]:
            pixels, is_damaged = task.read(self.image)
            if see_pixels is not None:
                see_pixels(task.window, pixels)
            return task, pixels, is_damaged

        with ExitStack() as stack:
            if client is None:
                windows = stack.enter_context(closing(map_ahead(read, self.tasks, threads=1, ahead=1)))
                results = map_ahead(
                    lambda window: classify_window(self.predictor, *window), windows, threads=1, ahead=1
                )
            else:
                results = map_on_cluster(client, self.predictor, read_and_classify, self.tasks)
            stack.enter_context(closing(results))
            advance = stack.enter_context(progress("Mapping", len(self.tasks)))
            for task, window in zip(self.tasks, results, strict=True):
                if client is not None and see_pixels is not None:
                    read(task)
                self._note(task, window)
                advance()
                yield window

    def gaps(self) -> Iterator[Gaps]:
        """Reads again the windows that had missing pixels, and says where those are valid."""
        for task in self.with_gaps:
            yield task.window, valid_pixels(task.read(self.image)[0])

    def report(self, name: str) -> None:
        """Warns of values, fill and imagery that the model was not trained on, and of damage."""
        self.watch.report(count=False)
        warn_of_novelty(self.unfamiliar, self.classified, f"tiles of {name}", ALARMS_IN_A_MAP)
        is_said = "--nodata" in (self.tasks[0].choice.note or "")
        for fill, count in self.fills.most_common(1):
            if count >= _LEAST_FILL_SHARE * self.classified and not is_said:
                warn(
                    f"{count} of {self.classified} tiles of {name} hold nothing but the value {fill:g}, and "
                    f"got a class. If that is fill, pass --nodata {fill:g}."
                )
        if self.damaged:
            warn(f"{self.damaged} of {len(self.tasks)} windows of {name} are damaged, and have no class.")

    def _note(self, task: WindowTask, window: WindowProbabilities) -> None:
        self.watch.see(task.path.name, window.value_range, self.image.dtype.name)
        self.damaged += window.is_damaged
        self.classified += window.classified
        self.unfamiliar += window.unfamiliar
        self.fills.update(window.fills)
        if window.has_gaps and window.classified and not window.is_damaged:
            self.with_gaps.append(task)
