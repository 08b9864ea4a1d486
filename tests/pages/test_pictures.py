import numpy as np
import pytest

from keras_rs.raster.imagery import Imagery
from keras_rs.raster.pictures import Stretch, shown_bands


def test_a_stretch_is_the_same_in_any_unit_and_keeps_a_lone_hue(rng):
    forest = rng.uniform(0, 1, (40, 40, 1)) * [30, 120, 20]
    picture = Stretch.of(forest)(forest)
    assert picture[..., 1].mean() > 2 * picture[..., [0, 2]].mean()
    hazy = forest * 1e-3 + [0.1, 0.2, 0.5]
    np.testing.assert_allclose(Stretch.of(hazy)(hazy), picture, atol=1e-2)


@pytest.mark.parametrize("value", [0, 7, -20, np.nan])
def test_flat_or_missing_pixels_give_a_picture(value):
    pixels = np.full((4, 4, 3), value, np.float32)
    picture = Stretch.of(pixels)(pixels, hatch=True)
    assert picture.min() >= 0 and picture.max() <= 1 and (picture.std() > 0.1) == np.isnan(value)


@pytest.mark.parametrize(
    ("count", "shown"), [(1, [0, 0, 0]), (4, [0, 1, 2]), (6, [2, 1, 0]), (13, [3, 2, 1])]
)
def test_unnamed_multispectral_bands_start_with_blue(count, shown):
    assert shown_bands(Imagery.of([f"band {n + 1}" for n in range(count)], (8, 8))) == shown
