"""`map --match`: another date is brought to the radiometry of the first."""

import numpy as np
import pytest
import rasterio
from affine import Affine

import keras_rs
from keras_rs import KerasRSError
from keras_rs.maps.radiometry import fit_unchanged
from tests.support import UTM, arrays, cli, write_raster

PIXELS = np.vstack(np.split(np.hstack(arrays(3, seed=1)[0]), 3, axis=1)).astype(np.float32)


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read(1)


def test_ground_that_changed_does_not_bend_the_line(rng):
    wanted = rng.uniform(20, 120, (600, 4))
    values = wanted + rng.normal(0, 1, wanted.shape)
    values[:180] = rng.uniform(150, 250, (180, 4))  # Three tenths were cleared, and are brighter.
    scales, offsets = np.array([1.5, 1.2, 0.8, 1]), np.array([-30, 0, 10, 5])
    found = np.array(fit_unchanged((values - offsets) / scales, wanted))
    np.testing.assert_allclose(found[:, 0], scales, rtol=0.02)
    np.testing.assert_allclose(found[:, 1], offsets, atol=2)


@pytest.mark.filterwarnings("ignore::keras_rs.KerasRSWarning")
@pytest.mark.parametrize("rows", [32, 96], ids=["a part", "the whole"])
def test_a_hazy_date_gets_the_probabilities_of_the_clear_one(model, rows, tmp_path):
    clear = write_raster(tmp_path / "clear.tif", PIXELS, **UTM)
    hazy = write_raster(tmp_path / "hazy.tif", PIXELS[:rows] * np.float32([0.2, 0.3, 0.4]) + 30, **UTM)
    for name, raster, match in (("a", clear, None), ("b", hazy, None), ("c", hazy, clear)):
        confidence = tmp_path / f"{name}.tif"
        keras_rs.map_raster(
            model,
            raster,
            tmp_path / f"map_{name}.tif",
            confidence=confidence,
            match=match,
            scale=1 + 0.1 * (name == "c"),
        )
    expected, plain, matched = (read(tmp_path / f"{name}.tif")[: rows // 32] for name in "abc")
    assert np.abs(plain - expected).max() > 0.01
    np.testing.assert_allclose(matched, expected, atol=1e-3)


def test_other_ground_is_refused_and_the_match_is_never_replaced(model_file, tmp_path):
    here = write_raster(tmp_path / "here.tif", PIXELS, **UTM)
    far = write_raster(tmp_path / "far.tif", PIXELS, crs=UTM["crs"], transform=Affine(2, 0, 6e5, 0, -2, 53e5))
    result = cli("map", model_file, here, tmp_path / "map.tif", "--match", far)
    assert result.exit_code and "too little ground" in result.output and not (tmp_path / "map.tif").exists()
    with pytest.raises(KerasRSError, match="is an input"):
        keras_rs.map_raster(model_file, here, far, match=far, overwrite=True)
