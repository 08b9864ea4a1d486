"""The model's first layer, against what the reader does with SciPy and OpenCV."""

from dataclasses import replace

import numpy as np
import pytest

from keras_rs.classifier.stored_pixels import StoredPixels
from keras_rs.raster.imagery import LARGEST_VALUE, Imagery
from keras_rs.raster.missing import without_gaps
from keras_rs.raster.resampling import averaged_down

IMAGERY = Imagery.of(("a", "b", "c"), (12, 16))


def computed(images, imagery=IMAGERY, resizes=True):
    outputs = StoredPixels(imagery, resizes)(images).numpy()
    return np.where(outputs < LARGEST_VALUE, outputs, np.nan)


def test_gaps_of_any_shape_are_mirrored_as_the_reader_does(rng):
    images = rng.random((6, 21, 27, 3), np.float32)
    rows, columns = np.indices((21, 27))
    images[0, rows + 2 * columns < 45] = np.nan
    images[1, rng.random((21, 27)) < 0.7] = np.nan
    images[2, np.hypot(rows - 9, columns - 20) > 3] = np.nan
    images[3, :4, :, 0] = images[3, ..., 1] = images[3, 8:, 20:] = np.nan
    images[4, 1:] = images[4, :, 1:] = np.nan
    np.testing.assert_array_equal(computed(images), [without_gaps(image) for image in images])


@pytest.mark.parametrize("size", [(23, 31), (24, 32), (61, 45), (9, 70)])
def test_a_large_scene_is_averaged_down_as_the_reader_does(size, rng):
    images = rng.random((2, *size, 3), np.float32)
    np.testing.assert_allclose(computed(images), [averaged_down(x, (12, 16)) for x in images], atol=1e-5)
    np.testing.assert_array_equal(computed(images, resizes=False), images)


@pytest.mark.parametrize(("dtype", "dark_band"), [("uint8", 1), ("int16", 201)])
def test_nodata_is_found_among_the_stored_values_before_they_are_scaled(dtype, dark_band):
    imagery = replace(IMAGERY, scale=2.0, offset=1.0, nodata=0.0, source_dtype=dtype, dtype=dtype)
    image = np.full((1, 4, 4, 3), 100, dtype)
    image[0, 0] = image[0, 3, 3, 0] = 0
    expected = np.full(image.shape, 201)
    expected[0, 3, 3, 0] = dark_band
    np.testing.assert_array_equal(computed(image, imagery), expected)
