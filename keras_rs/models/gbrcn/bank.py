"""The filter bank from which GBRCN's learners are drawn."""

from collections.abc import Iterator, Sequence
from typing import Any

import keras
import numpy as np

from keras_rs.errors import KerasRSError


class FilterBank:
    """A store of convolution filters, wider than any learner that draws from it.

    A learner takes a random subset of each layer's filters, with the matching input channels of the next
    layer, and gives them back trained. A filter's bias or batch normalisation travels with it.

    Args:
        learner: A chain of convolutions, which shows the shapes.
        sizes: The bank's filters for each convolution.
        seed: For the initial filters.

    Examples:
        >>> import numpy as np, keras_rs
        >>> from keras import Input, Sequential, layers
        >>> learner = Sequential([Input((16, 16, 3)), layers.Conv2D(4, 3), layers.Conv2D(8, 3)])
        >>> bank = keras_rs.layers.FilterBank(learner, sizes=[10, 20])
        >>> [len(filters) for filters in bank.draw(np.random.default_rng(0))]
        [4, 8]
    """

    def __init__(self, learner: keras.Model, sizes: Sequence[int], seed: int | None = None) -> None:
        groups = _filter_weights(learner)
        self.sizes = tuple(sizes)
        self.filters = tuple(group[0].shape[-1] for group in groups)
        if len(self.sizes) != len(self.filters) or np.less(self.sizes, self.filters).any():
            raise KerasRSError(
                f"A bank of {self.sizes} filters is smaller than a learner's layers of {self.filters}. "
                "Give `bank_sizes` one size per layer, each at least as large."
            )
        random = np.random.default_rng(seed)
        self.weights: list[np.ndarray] = []
        inputs = groups[0][0].shape[2]
        for (kernel, *vectors), size in zip(groups, self.sizes, strict=True):
            deviation = np.sqrt(2 / np.prod(kernel.shape[:3]))  # He's, for the inputs that a learner has.
            shape = (*kernel.shape[:2], inputs, size)
            self.weights.append(random.normal(0, deviation, shape).astype(np.float32))
            self.weights += [np.resize(vector.numpy(), size) for vector in vectors]
            inputs = size

    def draw(self, random: np.random.Generator) -> list[np.ndarray]:
        """For each layer, the indexes of a learner's filters."""
        pairs = zip(self.sizes, self.filters, strict=True)
        return [np.sort(random.choice(size, count, replace=False)) for size, count in pairs]

    def lend(self, learner: keras.Model, drawn: Sequence[np.ndarray]) -> None:
        """Copies the drawn filters into `learner`."""
        for variable, weights, where in self._entries(learner, drawn):
            variable.assign(weights[where])

    def take_back(self, learner: keras.Model, drawn: Sequence[np.ndarray]) -> None:
        """Copies the learner's filters into the drawn entries."""
        for variable, weights, where in self._entries(learner, drawn):
            weights[where] = variable.numpy()

    def _entries(
        self, learner: keras.Model, drawn: Sequence[np.ndarray]
    ) -> Iterator[tuple[Any, np.ndarray, Any]]:
        stored = iter(self.weights)
        inputs = np.arange(self.weights[0].shape[2])
        for (kernel, *vectors), filters in zip(_filter_weights(learner), drawn, strict=True):
            yield kernel, next(stored), (..., inputs[:, None], filters)
            for vector in vectors:
                yield vector, next(stored), filters
            inputs = filters


def _filter_weights(learner: keras.Model) -> list[list[keras.Variable]]:
    groups = []
    for layer in learner.layers:
        if isinstance(layer, keras.layers.Conv2D):
            groups.append(list(layer.weights))
        elif isinstance(layer, keras.layers.BatchNormalization):
            groups[-1] += layer.weights
    return groups
