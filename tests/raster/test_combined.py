"""Folders and patterns of band files and of sheets."""

import os
from pathlib import Path

import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio import warp
from rasterio.windows import Window

from keras_rs import KerasRSError
from keras_rs.raster.band_files import is_band_folder
from keras_rs.raster.reader import open_raster, read_image
from tests.raster.reading import ground, imagery_of, mapped, read, write_tagged
from tests.support import UTM, write_raster

RGB = ground()
LANDSAT = "LC08_L2SP_016037_20200813_20200920_02_T1"
QUARTERS = [(0, 0, 27, 50), (0, 50, 27, 96), (27, 0, 64, 41), (27, 41, 64, 96)]


def placed(top=0, left=0, step=1):
    return UTM | {"transform": Affine(2 * step, 0, 500_000 + 2 * left, 0, -2 * step, 5_300_000 - 2 * top)}


def write_sheets(folder, pixels=RGB, boxes=QUARTERS, name="sheet{}.tif", **profile):
    for number, (top, left, bottom, right) in enumerate(boxes):
        part = pixels[top:bottom, left:right]
        write_raster(folder / name.format(len(boxes) - number), part, **placed(top, left) | profile)
    return folder


def test_a_sentinel_product_is_one_raster(tmp_path):
    bands, product = ground(5, (66, 90)).astype(np.uint16), tmp_path / "S2B_MSIL2A.SAFE"
    steps, granule = {"B02": 1, "B08": 1, "B8A": 2, "B09": 6, "B11": 2}, product / "GRANULE" / "L2A"
    for index, (name, step) in [*enumerate(steps.items()), (4, ("B02", 2)), (0, ("SCL", 2)), (0, ("AOT", 1))]:
        path = granule / "IMG_DATA" / f"R{step}0m" / f"T33UUP_20200101T101010_{name}_{step}0m.tif"
        write_raster(path, bands[::step, ::step, index], **placed(step=step))
    write_raster(granule / "IMG_DATA" / "R10m" / "T33UUP_20200101T101010_TCI_10m.tif", RGB, **UTM)
    write_raster(granule / "QI_DATA" / "MSK_DETFOO_B02.tif", bands[..., 3], **UTM)
    write_raster(product / "S2B_MSIL2A-ql.jpg", RGB, "JPEG")
    (product / "MTD_MSIL2A.xml").write_text("<a/>")
    expected = np.dstack([bands[::s, ::s, i].repeat(s, 0).repeat(s, 1) for i, s in enumerate(steps.values())])
    np.testing.assert_array_equal(read(product)[0], expected)
    np.testing.assert_array_equal(
        read(product, window=Window(7, 5, 30, 11), bands=["B9", "B8A"])[0], expected[5:16, 7:37, [3, 2]]
    )
    with open_raster(product) as raster:
        assert (raster.tags.names, raster.place.transform) == (tuple(steps), UTM["transform"])


def test_landsat_bands_keep_their_own_types_nodata_and_units(tmp_path):
    expected = ground().astype(np.float32)
    kinds = {"SR_B2": ("uint8", 0), "SR_B4": ("int16", -9999), "ST_B10": ("float32", -0.1)}
    for index, (name, (dtype, nodata)) in enumerate(kinds.items()):
        band = expected[..., index].astype(dtype)
        band[index], expected[index, :, index] = nodata, np.nan
        write_tagged(tmp_path / f"{LANDSAT}_{name}.TIF", band, (index + 1, 0), nodata=nodata, **UTM)
    for name in ("QA_PIXEL", "ST_QA", "SR_QA_AEROSOL", "ST_EMIS", "VZA"):
        write_raster(tmp_path / f"{LANDSAT}_{name}.TIF", RGB[..., 0] & 0b11100000, **UTM)
    (tmp_path / f"{LANDSAT}_MTL.txt").write_text("GROUP = LANDSAT_METADATA_FILE")
    pixels, notes = read(tmp_path)
    np.testing.assert_array_equal(pixels, expected)
    assert not notes
    np.testing.assert_array_equal(read(tmp_path / "*_SR_B?.TIF")[0], expected[..., :2])
    bands = read_image(tmp_path).bands
    assert (bands.names, [tag.scale for tag in bands]) == (("B2", "B4", "B10"), [1, 2, 3])


def test_landsats_panchromatic_band_does_not_set_the_grid(tmp_path):
    write_raster(tmp_path / f"{LANDSAT}_B4.TIF", RGB[::2, ::2, 0], **placed(step=2))
    write_raster(tmp_path / f"{LANDSAT}_B8.TIF", RGB[:-1, :-1, 1], **placed(0.5, 0.5))
    np.testing.assert_array_equal(read(tmp_path)[0], RGB[::2, ::2, :2])


@pytest.mark.parametrize(
    "names",
    [("red", "green", "blue"), ("x_9", "x_10", "x_11"), ("band1", "band2", "band10"), ("B1", "B2", "B3")],
)
@pytest.mark.parametrize("place", [UTM, {}], ids=["placed", "plain"])
def test_band_files_come_in_their_natural_order_and_strangers_are_named(tmp_path, names, place):
    for index, name in enumerate(names):
        write_raster(tmp_path / f"{name}.tif", RGB[..., index], **place)
    write_raster(tmp_path / "truth.tif", RGB[..., 0] // 50, **place)
    pixels, notes = read(tmp_path)
    np.testing.assert_array_equal(pixels, RGB)
    assert "truth.tif" in notes


def test_sheets_and_band_files_give_the_map_of_the_whole(tmp_path, model):
    expected = mapped(model, write_raster(tmp_path / "whole.tif", RGB, **UTM), tmp_path, stride=16)
    sheets = write_sheets(tmp_path / "sheets [2020]")
    for band in range(3):
        write_sheets(tmp_path / "both", RGB[..., band], name=f"scene{{}}_B{band + 1}.tif")
    for number, source in enumerate((sheets / "sheet*.tif", tmp_path / "both")):
        assert mapped(model, source, tmp_path / str(number), stride=16) == expected
    for _ in range(2):  # The first map, among the sheets, is no sheet.
        assert mapped(model, sheets, sheets, stride=16, overwrite=True) == expected


def test_a_band_that_is_cropped_is_still_a_band(tmp_path):
    write_raster(tmp_path / "B4.tif", RGB[..., 0], **UTM)
    write_raster(tmp_path / "B8.tif", RGB[30:, :, 1], **placed(30))
    write_raster(tmp_path / "composite.tif", RGB, **UTM)
    expected = RGB[..., :2].astype(np.float32)
    expected[:30, :, 1] = np.nan
    np.testing.assert_array_equal(read(tmp_path)[0], expected)


def test_finer_sheets_lie_over_a_coarser_one(tmp_path):
    write_raster(tmp_path / "all.tif", RGB[::2, ::2], **placed(step=2))
    expected = RGB[::2, ::2].repeat(2, 0).repeat(2, 1)
    expected[27:] = RGB[27:]
    pixels, notes = read(write_sheets(tmp_path, boxes=QUARTERS[2:]))
    np.testing.assert_array_equal(pixels, expected)
    assert "resolution: all.tif" in notes


def test_an_orthophoto_among_other_layers_is_not_passed_over(tmp_path):
    for name, pixels in (("dem", RGB[..., 0]), ("labels", RGB[..., 1]), ("ortho", RGB)):
        write_raster(tmp_path / f"{name}.tif", pixels, **UTM)
    with pytest.raises(KerasRSError, match=r"dem\.tif, labels\.tif, ortho\.tif cover the same ground"):
        read(tmp_path)


def test_a_preview_does_not_hide_the_bands_below_it(tmp_path):
    for index in range(3):
        write_raster(tmp_path / "R10m" / f"B0{index + 2}.tif", RGB[..., index], **UTM)
    write_raster(tmp_path / "preview.tif", RGB[::4, ::4], **placed(step=4))
    np.testing.assert_array_equal(read(tmp_path)[0], RGB)


def test_sheets_in_a_sub_folder_are_named(tmp_path):
    write_sheets(tmp_path / "north", boxes=QUARTERS[:2])
    assert "north are not read" in read(write_sheets(tmp_path, boxes=QUARTERS[2:]))[1]
    np.testing.assert_array_equal(read(tmp_path / "**" / "*")[0], RGB)


def test_a_model_without_band_names_is_told_the_order_of_a_stack(tmp_path):
    imagery = imagery_of(tmp_path, [RGB, RGB + 1, RGB + 2], photometric="minisblack")
    for index, name in enumerate(("B09", "B8A", "B08")):
        write_raster(tmp_path / "scene" / f"{name}.tif", RGB[..., index], **UTM)
    assert "nir (B08 of Sentinel-2), nir08 (B8A" in read(tmp_path / "scene", imagery)[1]
    pixels, notes = read(tmp_path / "scene", imagery, bands=["B9", "B8A", "B8"])
    np.testing.assert_array_equal(pixels, RGB)
    assert not notes


def test_ground_without_a_sheet_is_missing(tmp_path):
    expected = RGB.astype(np.float32)
    expected[:27, :50] = np.nan
    np.testing.assert_array_equal(read(write_sheets(tmp_path, boxes=QUARTERS[1:]))[0], expected)


@pytest.mark.parametrize("edge", ["nodata", "alpha", "undeclared"])
def test_the_collar_of_a_sheet_does_not_hide_its_neighbour(tmp_path, edge):
    left, right = RGB[:, :60].copy(), RGB[:, 36:].copy()
    left[:, 50:], right[:, :10] = 0, 0
    if edge == "alpha":
        left = np.dstack([left + np.uint8(left == 0), (left[..., 0] > 0) * np.uint8(255)])
    write_raster(tmp_path / "a.tif", left, **UTM, nodata=0 if edge == "nodata" else None)
    write_raster(tmp_path / "b.tif", right, **placed(left=36), nodata=0 if edge == "nodata" else None)
    np.testing.assert_array_equal(read(tmp_path)[0], RGB)


def test_sheets_are_brought_to_one_order_unit_and_direction(tmp_path):
    counts, names = RGB.astype(np.uint16), ["B2", "B3", "B4"]
    write_tagged(tmp_path / "a.tif", counts[:, :32], (1e-4, 0), names=names, **UTM)
    write_tagged(
        tmp_path / "b.tif", counts[:, 32:64, ::-1] + 1000, (1e-4, -0.1), names=names[::-1], **placed(0, 32)
    )
    south_up = UTM | {"transform": Affine(2, 0, 500_128, 0, 2, 5_300_000 - 128)}
    write_tagged(tmp_path / "c.tif", counts[::-1, 64:], (1e-4, 0), names=names, **south_up)
    np.testing.assert_allclose(read(tmp_path)[0], RGB, atol=1e-3)


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="It counts open files in /proc")
def test_few_of_many_sheets_are_open_at_once(tmp_path):
    boxes = [(top, left, top + 8, left + 6) for top in range(0, 64, 8) for left in range(0, 96, 6)]
    before = len(os.listdir("/proc/self/fd"))
    with open_raster(write_sheets(tmp_path, boxes=boxes)) as raster:
        np.testing.assert_array_equal(raster.read().values, RGB)
        assert len(os.listdir("/proc/self/fd")) - before <= 102 < len(boxes)


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (("cir.tif", RGB, UTM), ("rgb.tif", RGB, UTM), "cover the same ground"),
        (("a.tif", RGB, {}), ("b.tif", RGB, {}), "have no georeferencing"),
        (("a.tif", RGB[..., 0], {}), ("b.tif", RGB[:40, :, 0], {}), "differ in shape"),
        (("june_B4.tif", RGB[..., 0], UTM), ("may_B4.tif", RGB[..., 0], UTM), "the same band"),
        (("a.tif", RGB, UTM), ("b.tif", RGB, placed(64) | {"crs": None}), "coordinate systems"),
        (("a.tif", RGB, UTM), ("b.tif", RGB[..., 0], placed(64)), "neither sheets"),
        (("a.tif", RGB, UTM), ("b.tif", RGB, UTM | {"transform": Affine(2, 1, 0, 1, -2, 0)}), "rotated"),
    ],
)
def test_files_that_do_not_belong_together_are_listed(tmp_path, first, second, cause):
    for name, pixels, place in (first, second):
        write_raster(tmp_path / name, pixels, **place)
    with pytest.raises(KerasRSError, match=f"{first[0]}.*{second[0]}.*{cause}.*pattern"):
        read(tmp_path)


def test_sheets_in_two_utm_zones_are_one_raster(tmp_path):
    points = []
    for code, longitude, pixels in ((32633, 17.9975, RGB), (32634, 18.0, RGB[::-1])):
        (x,), (y,) = warp.transform(4326, code, [longitude], [45])
        write_raster(tmp_path / f"{code}.tif", pixels, crs=code, transform=Affine(2, 0, x, 0, -2, y))
        points.append((code, x + 2 * 48, y - 2 * 32, pixels[30:34, 46:50].reshape(-1, 3)))
    with open_raster(tmp_path) as raster:
        pixels = raster.read()
        for code, x, y, near in points:
            world = np.array(warp.transform(code, raster.place.crs, [x], [y]))
            (column,), (row,) = np.array(raster.place.to_pixels(*world), int)
            assert (near == pixels.values[row, column]).all(axis=1).any()
    assert pixels.values.dtype == np.uint8
    assert np.count_nonzero(~pixels.missing[..., 0]) == pytest.approx(2 * 64 * 96, rel=0.03)


@pytest.mark.parametrize("names", [("north", "south"), ("a_20210701", "a_20210711")])
@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_a_granule_without_scale_tags_has_the_units_of_the_others(tmp_path, names, dtype):
    counts = RGB.astype(np.uint16) * 20
    is_series = "2021" in names[0]
    write_tagged(tmp_path / f"{names[0]}.tif", counts.astype(dtype), **UTM)
    gappy = np.where(np.indices(counts.shape)[0] < 9 * is_series, 0, counts)
    write_tagged(tmp_path / f"{names[1]}.tif", gappy, (1e-4, 0), nodata=0, **placed(0 if is_series else 64))
    np.testing.assert_array_equal(read(tmp_path)[0], np.concatenate([counts] * 2, axis=2 * is_series))


def test_a_sheet_of_reflectances_is_brought_to_the_counts_of_its_neighbour(tmp_path):
    counts = RGB.astype(np.uint16) * 20
    write_tagged(tmp_path / "a.tif", counts, (1e-4, 0), **UTM)
    write_raster(tmp_path / "b.tif", np.float32(counts / 1e4), **placed(64))
    np.testing.assert_allclose(read(tmp_path)[0], np.vstack([counts] * 2), atol=0.01)


def test_a_damaged_sheet_and_an_empty_source_are_named(tmp_path):
    for source, cause in ((tmp_path, "holds no image"), (tmp_path / "*.tif", "no image matches")):
        with pytest.raises(KerasRSError, match=cause):
            read(source)
    sheet = write_sheets(tmp_path) / "sheet2.tif"
    sheet.write_bytes(sheet.read_bytes()[:2000])
    with pytest.raises(KerasRSError, match=r"sheet2\.tif: it is truncated"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("S2A_36_85_B01 S2A_36_85_B02 S2A_36_85_B8A", True),
        ("L_SR_B4 L_ST_B10 L_QA_PIXEL", True),
        ("red green blue", True),
        ("T_B04_10m T_B11_20m T_SCL_20m", True),
        ("beach01 beach02", False),
        ("a_B4 b_B4", False),
        ("a_B4 a_B5 b_B4 b_B5", False),
        ("A1 A2 B1 B2 C1", False),
    ],
)
def test_band_files_are_told_from_scenes_by_name(names, expected):
    assert is_band_folder([Path(f"{name}.tif") for name in names.split()]) == expected


def test_the_real_landsat_folder(real_data):
    bands = []
    for path in sorted((real_data / "landsat_nc").glob("*.tif")):
        with rasterio.open(path) as dataset:
            bands.append(dataset.read(1, masked=True).astype(np.float32).filled(np.nan))
    np.testing.assert_array_equal(read(real_data / "landsat_nc")[0], np.dstack(bands))
