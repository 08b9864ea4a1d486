"""Other units are refused with what would fit, and other land cover is not."""

import numpy as np
import pytest

import keras_rs
from keras_rs import KerasRSError
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.ranges import UnitCheck
from keras_rs.raster.read_options import ReadOptions
from tests.raster.reading import ground, mapped, read
from tests.support import UTM, write_raster

# Water, forest, crop and town in blue, green, red and near-infrared, as reflectance times 10,000.
COVERS = np.array(
    [[450, 500, 300, 150], [280, 480, 280, 3000], [480, 800, 700, 3400], [1200, 1400, 1600, 2200]]
)
ENCODINGS = {
    "counts": lambda values: np.uint16(values),
    "reflectance": lambda values: np.float32(values / 1e4),
    "counts and 1000": lambda values: np.uint16(values + 1000),
    "reflectance and 0.1": lambda values: np.float32(values / 1e4 + 0.1),
    "landsat": lambda values: np.uint16((values + 2000) / 0.275),
}


def land(covers=COVERS, seed=0):
    return np.repeat(covers, 500, axis=0) * np.random.default_rng(seed).normal(
        1, 0.1, (500 * len(covers), covers.shape[1])
    )


def misfit(trained, given, options=ReadOptions()):  # noqa: B008
    imagery = Imagery.of(["a"] * trained.shape[1], (8, 8), trained.dtype.name).measured(trained)
    check = UnitCheck(imagery, options)
    check.see("a.tif", np.float32(given * options.scale + options.offset), given.dtype.name)
    return check.misfit()


@pytest.mark.parametrize("trained", ENCODINGS)
@pytest.mark.parametrize("given", ENCODINGS)
def test_other_units_get_the_scale_and_offset_that_fit(trained, given):
    expected = ENCODINGS[trained](land())
    values = ENCODINGS[given](land())
    found = misfit(expected, values)
    assert (found is None) == (trained == given)
    if found:
        scale, offset = found.scaling
        np.testing.assert_allclose(values * scale + offset, expected, atol=expected.max() / 1000)
        assert found.scaling.arguments in found.message
        assert misfit(expected, values, ReadOptions(scale=scale, offset=offset)) is None


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_one_class_alone_or_an_unseen_one_is_not_refused(encoding):
    encode = ENCODINGS[encoding]
    cloud = [7000, 7000, 7200, 7500]
    for cover in (*COVERS, cloud):
        assert misfit(encode(land()), encode(land(np.array([cover]), 1))) is None, cover
    assert misfit(encode(land()), encode(land(COVERS * 1.25, 1))) is None


@pytest.mark.parametrize("bands", [1, 2])
def test_decibels_and_power_are_told_apart(bands):
    decibels = np.float32(land(np.array([[-22, -28], [-8, -14], [-12, -19], [-3, -10]])[:, :bands]))
    power = 10 ** (decibels / 10)
    assert "convert them to decibels" in misfit(decibels, power).message
    assert "convert them to power" in misfit(power, decibels).message
    for values in (decibels, power):
        for cover in np.split(values, 4):
            assert misfit(values, cover) is None


@pytest.mark.parametrize(
    ("factor", "dtype", "scale"), [(1 / 255, "float32", "255"), (257, "uint16", "0.00389")]
)
def test_predict_and_map_refuse_before_they_write(tmp_path, model, factor, dtype, scale):
    path = write_raster(tmp_path / "a.tif", (ground() * float(factor)).astype(dtype), **UTM)
    for call in (lambda: keras_rs.predict(model, path), lambda: mapped(model, path, tmp_path)):
        with pytest.raises(KerasRSError, match=f"trained on .* `scale={scale}"):
            call()
    assert list(tmp_path.iterdir()) == [path]


def test_no_part_of_real_imagery_is_refused(real_data):
    for name in ("sentinel2_village/sentinel2.tif", "landsat_nc", "taizhou/2000.tif", "mato_grosso"):
        pixels = read(real_data / name)[0]
        rows = pixels.reshape(-1, pixels.shape[-1])
        rows = rows[~np.isnan(rows).any(axis=1)][::7]
        by_brightness = rows[rows.mean(axis=1).argsort()]
        assert not any(misfit(rows, part) for part in np.array_split(by_brightness, 8)), name
