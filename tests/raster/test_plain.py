"""A TIFF that is read without GDAL is exactly what GDAL would have read."""

import numpy as np
import pytest

from keras_rs.errors import UnreadableError
from keras_rs.raster import reader
from keras_rs.raster.plain import open_plain
from tests.support import UTM, write_raster

PIXELS = np.random.default_rng(0).integers(256, size=(37, 50, 3), dtype=np.uint8)


def outcome(path):
    try:
        image = reader.read_image(path)
    except UnreadableError as error:
        return str(error)
    missing = image.pixels.missing
    return (
        image.pixels.values.tolist(),
        missing is None or missing.tolist(),
        image.bands,
        image.ground_resolution,
    )


def assert_as_gdal(path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "open_plain", lambda _: None)
        expected = outcome(path)
    assert outcome(path) == expected


@pytest.mark.parametrize("options", [{}, {"endianness": "big"}, {"blockysize": 5}, {"blockysize": 1}])
def test_a_plain_file_is_read_directly(options, tmp_path):
    path = write_raster(tmp_path / "field_2021-07-01.tif", PIXELS, **options)
    assert open_plain(path) is not None
    assert_as_gdal(path)


@pytest.mark.parametrize(
    "options",
    [
        UTM,
        {"nodata": 0},
        {"names": ["nir", "red", "green"]},
        {"mask": PIXELS[..., 0] > 99},
        {"compress": "lzw"},
        {"interleave": "band"},
        {"tiled": True},
        {"photometric": "minisblack"},
        {"bigtiff": "yes"},
    ],
)
def test_any_other_kind_is_left_to_gdal(options, tmp_path):
    assert open_plain(write_raster(tmp_path / "a.tif", PIXELS, **options)) is None


@pytest.mark.parametrize("name", ["a.tfw", "a.TFW", "a.tifw", "a.wld", "a.tif.aux.xml", "a.tif.msk"])
def test_a_file_with_a_sidecar_is_left_to_gdal(name, tmp_path):
    (tmp_path / name).touch()
    assert open_plain(write_raster(tmp_path / "a.tif", PIXELS)) is None


def test_a_damaged_file_is_never_read_otherwise(tmp_path, rng):
    path = write_raster(tmp_path / "a.tif", PIXELS, blockysize=20)
    content = path.read_bytes()
    path.write_bytes(content[:-1])
    assert_as_gdal(path)
    for at in range(len(content) - PIXELS.size):
        path.write_bytes(content[:at] + bytes([content[at] ^ 1 << rng.integers(8)]) + content[at + 1 :])
        if open_plain(path) is not None:
            assert_as_gdal(path)
