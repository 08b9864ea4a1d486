"""The guided filter that brings a map of cells to the raster's pixels."""

import numpy as np
import pytest

from keras_rs.classifier.metadata import Metadata
from keras_rs.maps import refinement
from keras_rs.maps.tiling import Axis, Layout
from keras_rs.maps.windows import Cells
from keras_rs.raster.imagery import Imagery


def refined(pixels, cells, stride, rows_at_once=1000, radius=2):
    bands = pixels.shape[-1]
    imagery = Imagery.of(["b"] * bands, (8, 8), "float32", [0] * bands, [1] * bands)
    metadata = Metadata("cell_probe", (), imagery, {}, 0, "")
    layout = Layout(*(Axis(size, 8, stride) for size in pixels.shape[:2]))
    known = np.where(np.isnan(cells[..., 0]), np.nan, 1)
    stream = (
        Cells(top, *(x[top : top + rows_at_once] for x in (cells, known, known)))
        for top in range(0, len(cells), rows_at_once)
    )
    parts = list(
        refinement.Refinement(lambda window: pixels[window.toslices()], layout, metadata, radius)(stream)
    )
    assert [part.top for part in parts] == np.cumsum([0, *(len(x.novelty) for x in parts)])[:-1].tolist()
    return np.vstack([part.probabilities for part in parts])


def test_it_is_the_published_filter(rng):
    guide, cells = rng.random((15, 15, 3), np.float32), rng.dirichlet([30, 30], (15, 15)).astype(np.float32)
    fits = []
    for row, column in np.ndindex(3, 3):  # A ridge regression in each window that holds the middle pixel.
        colours, values = (
            x[5 + row : 8 + row, 5 + column : 8 + column].reshape(9, -1) for x in (guide, cells)
        )
        centred = colours - colours.mean(axis=0)
        slopes = np.linalg.solve(centred.T @ centred / 9 + 0.003 * np.eye(3), centred.T @ values / 9)
        fits.append((guide[7, 7] - colours.mean(axis=0)) @ slopes + values.mean(axis=0))
    np.testing.assert_allclose(refined(guide, cells, 1, radius=1)[7, 7], np.mean(fits, axis=0), atol=1e-4)


def test_an_edge_moves_from_the_cells_to_the_image(rng):
    truth = np.add.outer(np.arange(64), 2 * np.arange(64)) > 90
    shares = truth.reshape(8, 8, 8, 8).mean(axis=(1, 3), dtype=np.float32)
    pixels = np.float32(truth[..., None] + rng.normal(0, 0.05, (64, 64, 12)))
    assert np.sum((shares > 0.5).repeat(8, 0).repeat(8, 1) != truth) > 100
    np.testing.assert_array_equal(refined(pixels, np.dstack([1 - shares, shares]), 8).argmax(axis=-1), truth)


def test_texture_within_a_class_stays_in_that_class():
    rows, columns = np.indices((32, 64))
    pixels = np.where(columns < 32, 2 * ((rows + columns) % 2) - 1, 0.2).astype(np.float32)[..., None]
    cells = np.eye(2, dtype=np.float32)[np.tile(np.arange(16) // 8, (8, 1))]
    is_wrong = refined(pixels, cells, 4).argmax(axis=-1) != (columns >= 32)
    assert set(columns[is_wrong]) <= {31, 32}


@pytest.mark.parametrize("stride", [1, 3])
def test_blocks_leave_no_seam_and_gaps_get_no_class(stride, rng, monkeypatch):
    pixels = rng.random((40 * stride - stride // 2, 30 * stride - stride // 2, 2), np.float32)
    cells = rng.dirichlet([1, 1, 1], (40, 30)).astype(np.float32)
    pixels[: 12 * stride, : 12 * stride] = cells[:12, :12] = pixels[20, 20] = np.nan
    whole = refined(pixels, cells, stride)
    np.testing.assert_array_equal(np.isnan(whole[..., 0]), np.isnan(pixels[..., 0]))
    monkeypatch.setattr(refinement, "_ROW_VALUES", 1)
    monkeypatch.setattr(refinement, "_BLOCK_WIDTH", 7)
    for rows_at_once in (1, 17):
        np.testing.assert_allclose(refined(pixels, cells, stride, rows_at_once), whole, atol=1e-4)
