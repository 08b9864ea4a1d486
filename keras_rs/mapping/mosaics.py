"""Puts each tile's feature map together from the maps of the pieces that a trunk ran on."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_rs.classifier.tracing import Grid


class Spans(NamedTuple):
    """Where some tiles or pieces lie along one direction, in pixels of the network's input."""

    starts: np.ndarray
    length: float

    def mirrored(self) -> "Spans":
        """The same, counted from the other end."""
        return Spans(-self.starts - self.length, self.length)


def locate_cells(
    grid: Grid, shape: tuple[int, ...], spans: list[tuple[Spans, Spans]], view: int
) -> np.ndarray:
    """For each cell of each tile, its index among the cells of all pieces, as they lie in this view.

    Args:
        grid: One tile's feature map.
        shape: That of the pieces' feature maps.
        spans: For rows and for columns: where each tile lies, and where each row or column of pieces does.
        view: The orientation in which the trunk saw the pieces.
    """
    spans = [
        (tiles.mirrored(), pieces.mirrored()) if view & flip else (tiles, pieces)
        for flip, (tiles, pieces) in zip((1, 2), spans, strict=True)
    ]
    jumps = [len(spans[1][1].starts), 1]  # From one row, or column, of pieces to the next.
    if view & 4:
        spans, jumps = spans[::-1], jumps[::-1]
    height, width = shape[1:3] if grid.class_tokens is None else (grid.rows, grid.columns)
    step = grid.stride if grid.sliding else None
    down, rows = _nearest(*spans[0], grid.rows, height, step)
    across, columns = _nearest(*spans[1], grid.columns, width, step)
    pieces = jumps[0] * down[:, :, None] + jumps[1] * across[:, None, :]
    return ((pieces * height + rows[:, :, None]) * width + columns[:, None, :]).astype(np.int32)


def _nearest(
    tiles: Spans, pieces: Spans, wanted: int, present: int, step: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """For a tile's `wanted` cells, the piece that has each nearest its centre, and which of its cells."""
    step = step or tiles.length / wanted
    cells = (tiles.starts[:, None, None] - pieces.starts) / step + np.arange(wanted)[:, None]
    piece = np.abs(cells - (present - 1) / 2).argmin(axis=-1)
    cell = np.take_along_axis(cells, piece[..., None], axis=-1)[..., 0]
    return piece, cell.round().clip(0, present - 1).astype(int)


def gather_cells(grid: Grid, maps: tf.Tensor, places: tf.Tensor) -> tf.Tensor:
    """Each tile's feature map. Its class token is the mean of the pieces', by their share of its cells."""
    if grid.class_tokens is None:
        return tf.gather(tf.reshape(maps, [-1, maps.shape[-1]]), places)
    extra, cells = grid.class_tokens, grid.rows * grid.columns
    places = tf.reshape(places, [-1, cells])
    pieces = places // cells
    patches = tf.gather(tf.reshape(maps, [-1, maps.shape[-1]]), places + (pieces + 1) * extra)
    shares = tf.reduce_mean(tf.one_hot(pieces, tf.shape(maps)[0]), axis=1)
    tokens = tf.concat([tf.tensordot(shares, maps[:, :extra], 1), patches], axis=1)
    return tf.ensure_shape(tokens, (None, extra + cells, maps.shape[-1]))
