import os
import warnings

import numpy as np
import pytest
import rasterio
from PIL import Image

import keras_rs
from keras_rs import KerasRSError, KerasRSWarning
from keras_rs.errors import UnreadableError
from keras_rs.raster.choice import BandContext, choose_bands
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.reader import read_image
from keras_rs.raster.sources import is_image
from tests.support import UTM, arrays, probabilities, write_raster

RGB = arrays(1)[0][0]
RGBA = ["red", "green", "blue", "alpha"]
VRT = """<VRTDataset rasterXSize="32" rasterYSize="32">{}</VRTDataset>"""
VRT_BAND = """<VRTRasterBand dataType="Byte" band="{0}"><SimpleSource>
<SourceFilename relativeToVRT="1">{1}</SourceFilename><SourceBand>{0}</SourceBand>
</SimpleSource></VRTRasterBand>"""
ENCODINGS = {
    "plain.tif": {},
    "lzw.TIFF": {"compress": "lzw", "tiled": True, "blockxsize": 16, "blockysize": 16},
    "planar.tif": {"compress": "zstd", "interleave": "band"},
    "big.tif": {"bigtiff": "yes", "endianness": "big"},
    "cog.tif": {"driver": "COG", **UTM},
    "a.PNG": {"driver": "PNG"},
    "a.bmp": {"driver": "BMP"},
    "a.webp": {"driver": "WEBP", "lossless": True},
    "a.jp2": {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100},
}


def read(path, **options):
    image, options = read_image(path), ReadOptions(**options)
    return image.pixels.to_float(choose_bands(image.bands, BandContext(), options), options)


def write_vrt(path, source):
    path.write_text(VRT.format("".join(VRT_BAND.format(band, source) for band in (1, 2, 3))))
    return path


def test_every_lossless_encoding_gives_the_same_pixels_and_probabilities(tmp_path, model):
    paths = [write_raster(tmp_path / name, RGB, **options) for name, options in ENCODINGS.items()]
    paths += [
        write_raster(tmp_path / f"{dtype}.tif", RGB.astype(dtype)) for dtype in ("uint16", "int16", "float64")
    ]
    paths.append(
        write_raster(tmp_path / "opaque.png", np.dstack([RGB, np.full((32, 32), 255, np.uint8)]), "PNG")
    )
    paths.append(write_vrt(tmp_path / "a.vrt", "plain.tif"))
    for path in paths:
        np.testing.assert_array_equal(read(path), RGB, err_msg=path.name)
    found = probabilities(keras_rs.predict(model, tmp_path))
    np.testing.assert_allclose(found, np.tile(model(RGB[None]), (len(paths), 1)), atol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "top"), [("uint16", 65535), ("int16", -30000), ("float32", 0.3), ("int8", -100)]
)
def test_thirteen_bands_keep_their_depth(tmp_path, dtype, top):
    pixels = (np.random.default_rng(0).random((9, 7, 13)) * top).astype(dtype)
    np.testing.assert_array_equal(read(write_raster(tmp_path / "a.tif", pixels)), pixels)


def test_bands_scale_and_offset(tmp_path):
    found = read(write_raster(tmp_path / "a.tif", RGB), bands=(3, 1), scale=0.5, offset=-10)
    np.testing.assert_array_equal(found, RGB[..., [2, 0]] * 0.5 - 10)


def test_each_page_is_a_band_but_a_preview_is_not(tmp_path):
    pages = [Image.fromarray(RGB[..., band].astype(np.uint16)) for band in range(3)]
    for name in ("alone/a.tif", "dates/20200101.tif", "dates/20200202.tif"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        pages[0].save(tmp_path / name, save_all=True, append_images=[*pages[1:], pages[0].crop((0, 0, 8, 8))])
        (tmp_path / name).with_suffix(".tfw").write_text("2\n0\n0\n-2\n100\n900\n")
    np.testing.assert_array_equal(read(tmp_path / "alone" / "a.tif"), RGB)
    np.testing.assert_array_equal(read(tmp_path / "dates"), np.dstack([RGB, RGB]))


@pytest.mark.parametrize(("dtype", "bits"), [("uint8", 8), ("uint16", 16), ("uint16", 12)])
def test_white_is_zero_gives_the_greys_that_a_viewer_shows(tmp_path, dtype, bits):
    grey = RGB[..., :1].astype(dtype)
    path = write_raster(tmp_path / "a.tif", 2**bits - 1 - grey, photometric="miniswhite", nbits=bits)
    np.testing.assert_array_equal(read(path), grey)


def test_a_sidecar_is_found_in_a_folder_that_had_none(tmp_path):
    path = write_raster(tmp_path / "a.png", RGB, "PNG")
    os.utime(tmp_path, (0, 0))
    assert not read_image(path).georeferencing.is_placed
    path.with_suffix(".pgw").write_text("2\n0\n0\n-2\n100\n900\n")
    assert read_image(path).georeferencing.is_placed
    os.utime(tmp_path, (9, 9))
    assert read_image(path).georeferencing.is_placed


def test_a_palette_is_expanded(tmp_path):
    palette = {0: (10, 20, 30, 255), 1: (200, 100, 0, 255), 2: (0, 0, 0, 0)}
    found = read(write_raster(tmp_path / "a.png", np.array([[0, 1, 2]], np.uint8), "PNG", palette=palette))
    np.testing.assert_array_equal(found, [[[10, 20, 30], [200, 100, 0], [np.nan] * 3]])


@pytest.mark.parametrize("kind", ["nodata", "mask", "alpha", "nan", "infinity", "undeclared fill"])
def test_missing_pixels_become_nan(tmp_path, kind):
    pixels, shown, options = RGB.copy(), np.ones((32, 32), bool), {}
    shown[:8] = False
    if kind == "nodata":
        pixels[:8], pixels[20, 20, 0], options = 0, 0, {"nodata": 0}  # One dark band is still a pixel.
    elif kind == "mask":
        options = {"mask": shown}
    elif kind == "alpha":
        pixels, options = np.dstack([RGB, shown * np.uint8(255)]), {"colours": RGBA}
    else:
        pixels = np.where(
            shown[..., None], RGB, {"nan": np.nan, "infinity": -np.inf}.get(kind, -3.4e38)
        ).astype(np.float32)
    found = read(write_raster(tmp_path / "a.tif", pixels, **options))
    np.testing.assert_array_equal(found, np.where(shown[..., None], pixels[..., :3], np.nan))


def test_near_infrared_tagged_as_alpha_is_data(tmp_path):
    pixels = arrays(1, bands=4)[0][0]
    pixels[:4, :, 3] = 0
    np.testing.assert_array_equal(read(write_raster(tmp_path / "a.tif", pixels, colours=RGBA)), pixels)


@pytest.mark.parametrize("value", [0, 255])
def test_the_rest_of_the_set_settles_a_flat_fourth_band(tmp_path, value):
    images = arrays(1, bands=4)[0]
    images[0, ..., 3] = value
    for index, image in enumerate(images):
        write_raster(tmp_path / f"class{index}" / "a.tif", image, colours=RGBA)
    np.testing.assert_array_equal(keras_rs.load_scenes(tmp_path).pixels(0), images[0])


def test_bands_override_transparency(tmp_path):
    pixels = np.dstack([RGB, np.tri(32, dtype=np.uint8) * 255])
    np.testing.assert_array_equal(
        read(write_raster(tmp_path / "a.tif", pixels, colours=RGBA), bands=(1, 2, 3, 4)), pixels
    )


@pytest.mark.parametrize(
    ("name", "driver"),
    [
        ("a.tif", "GTiff"),
        ("a.jpg", "JPEG"),
        ("a.png", "PNG"),
        ("a.bmp", "BMP"),
        ("a.webp", "WEBP"),
        ("a.jp2", "JP2OpenJPEG"),
    ],
)
def test_a_truncated_image_is_refused(tmp_path, name, driver):
    path = write_raster(tmp_path / name, arrays(1, shape=(128, 128))[0][0], driver)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(UnreadableError):
        read_image(path)


def test_a_huge_image_is_refused_from_its_header(tmp_path, model):
    size = {"height": 100_000, "width": 100_000, "count": 3, "dtype": "uint8"}
    rasterio.open(tmp_path / "huge.tif", "w", "GTiff", **size, tiled=True, sparse_ok=True).close()
    with pytest.raises(KerasRSError, match=r"100000 x 100000.*keras-rs map"):
        keras_rs.predict(model, tmp_path / "huge.tif")


@pytest.mark.parametrize("route", ["url", "vsicurl", "nested", "disguised", "service", "sidecar"])
def test_a_local_file_never_reaches_the_network(tmp_path, server, route):
    url, path = f"{server.url}/a.tif", tmp_path / "a.vrt"
    if route in ("url", "vsicurl"):
        write_vrt(path, url if route == "url" else f"/vsicurl/{url}")
    elif route == "nested":
        write_vrt(path, write_vrt(tmp_path / "inner.vrt", url).name)
    elif route == "disguised":
        path = write_vrt(tmp_path / "a.tif", url)
    elif route == "service":
        (tmp_path / "b.tif").write_text(
            f"<GDAL_WMTS><GetCapabilitiesUrl>{url}</GetCapabilitiesUrl></GDAL_WMTS>"
        )
        write_vrt(path, "b.tif")
    else:
        path = write_raster(tmp_path / "a.tif", RGB)
        write_vrt(tmp_path / "a.tif.msk", url)
    with pytest.raises(UnreadableError):
        read_image(path)
    assert server.requests == []


@pytest.mark.parametrize(
    ("name", "bands", "has_gaps"),
    [
        ("RGBA.uint16.tif", 3, True),
        ("cog_rgba.tif", 3, True),
        ("cog_rgb_mask.tif", 3, True),
        ("cog_cmap.tif", 3, True),
        ("cog_nodata_nan.tif", 1, True),
        ("cog_gcps.tif", 1, True),
        ("derived_rgbn_uint8_nir_as_alpha.tif", 4, True),
        ("derived_rgbn_uint16.tif", 4, True),
        ("derived_s2_13band_planar.tif", 13, False),
        ("derived_palette.png", 3, False),
        ("s2_TCI.jp2", 3, True),
        ("white-gemini-iv.vrt", 3, False),
    ],
)
def test_real_files(real_data, name, bands, has_gaps):
    pixels = read(real_data / "rasters" / name)
    assert (pixels.shape[-1], np.isnan(pixels).any()) == (bands, has_gaps)


def test_real_encodings_agree(real_data):
    folder = real_data / "rasters"
    expected = read(folder / "derived_rgb_uint16.png")
    assert np.nanmax(expected) == 55258
    for name in ("derived_rgb_uint16_planar.tif", "derived_rgb_uint16_bigendian.tif"):
        np.testing.assert_array_equal(read(folder / name), expected)


def test_every_real_file_of_8_bits_is_classified_or_named(real_data, model):
    files = [path for path in (real_data / "rasters").iterdir() if is_image(path)]
    files = [path for path in files if read_image(path).bands.dtype == "uint8"]
    with warnings.catch_warnings(action="ignore", category=KerasRSWarning):  # They are unfamiliar.
        table = keras_rs.predict(model, files)
    failed = table.attrs["failed"]
    assert len(table) + len(failed) == len(files) > 10
    assert all("the model takes 3" in cause for _, cause in failed)
