"""Convolution and pooling in NumPy, for batches with the channels last."""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from keras_rs.layers.winograd import INPUT, KERNEL, OUTPUT

# With fewer channels, the transforms cost more than they save.
_WINOGRAD_CHANNELS = 32


class Convolution:
    """An unpadded convolution with a stride of 1, and then a max pool over `pool` x `pool` pixels."""

    def __init__(self, kernel: np.ndarray, pool: int = 1) -> None:
        self.size, self.pool = kernel.shape[:2], pool
        self.is_winograd = (
            self.size == (3, 3) and min(kernel.shape[2:]) >= _WINOGRAD_CHANNELS and 4 % pool == 0
        )
        if self.is_winograd:
            kernel = np.tensordot(KERNEL, kernel.reshape(9, *kernel.shape[2:]), 1)
        self.kernel = kernel.astype(np.float32)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._winograd(x) if self.is_winograd else max_pool(self._direct(x), self.pool)

    def _direct(self, x: np.ndarray) -> np.ndarray:
        """One product of all patches with the kernel."""
        kernel = self.kernel.reshape(-1, self.kernel.shape[-1])
        if x.shape[-1] < 8:  # Then whole rows of a band are copied much faster than pixels.
            bands = np.ascontiguousarray(np.moveaxis(x, -1, 0))
            windows = sliding_window_view(bands, self.size, (2, 3))
            patches = windows.transpose(4, 5, 0, 1, 2, 3).reshape(len(kernel), -1).T
        else:
            patches = np.moveaxis(sliding_window_view(x, self.size, (1, 2)), 3, 5).reshape(-1, len(kernel))
        return (patches @ kernel).reshape(len(x), x.shape[1] - self.size[0] + 1, -1, kernel.shape[1])

    def _winograd(self, x: np.ndarray) -> np.ndarray:
        """Tiles of 6 x 6 pixels, 4 apart, each give 4 x 4 outputs."""
        height, width = ((side - 2) // self.pool for side in x.shape[1:3])
        side = 4 // self.pool
        rows, columns = -(-height // side), -(-width // side)
        lacking = max(4 * rows + 2 - x.shape[1], 0), max(4 * columns + 2 - x.shape[2], 0)
        if any(lacking):
            x = np.pad(x, ((0, 0), (0, lacking[0]), (0, lacking[1]), (0, 0)))
        tiles = sliding_window_view(x, (6, 6), (1, 2))[:, : 4 * rows : 4, : 4 * columns : 4]
        y = INPUT @ tiles.transpose(4, 5, 0, 1, 2, 3).reshape(36, -1)
        y = y.reshape(36, -1, x.shape[-1]) @ self.kernel
        y = OUTPUT @ y.reshape(36, -1)
        y = max_pool(y.reshape(1, 4, 4, -1), self.pool).reshape(side, side, len(x), rows, columns, -1)
        y = y.transpose(2, 3, 0, 4, 1, 5).reshape(len(x), rows * side, columns * side, -1)
        return y[:, :height, :width]


def add_per_channel(x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`x + values`. Broadcasting along whole rows is faster than along a few channels."""
    return x + np.tile(values, (x.shape[2], 1))


def max_pool(x: np.ndarray, size: int) -> np.ndarray:
    """The maximum of each whole block of `size` x `size` pixels."""
    return _pool(np.maximum, x, size)


def average_pool(x: np.ndarray, size: int) -> np.ndarray:
    """The mean of each whole block of `size` x `size` pixels."""
    return _pool(np.add, x, size) / size**2


def adaptive_max_pool(x: np.ndarray, grid: list[int]) -> np.ndarray:
    """As `AdaptiveMaxPooling2D`."""
    for axis, cells in enumerate(grid, 1):
        length, lines = x.shape[axis], x.swapaxes(0, axis)
        maxima = [lines[at * length // cells : -(-(at + 1) * length // cells)].max(0) for at in range(cells)]
        x = np.stack(maxima).swapaxes(0, axis)
    return x


def _pool(combine: np.ufunc, x: np.ndarray, size: int) -> np.ndarray:
    height, width = (side // size * size for side in x.shape[1:3])
    x = functools.reduce(combine, (x[:, at:height:size] for at in range(size)))
    return functools.reduce(combine, (x[:, :, at:width:size] for at in range(size)))
