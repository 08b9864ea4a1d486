"""Products as their providers deliver them: bands, units, clouds, dates, sources and formats."""

import json
import os
import shutil
import tarfile
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio import warp
from rasterio.windows import Window
from scipy.io import netcdf_file

import keras_rs
from keras_rs import KerasRSError
from keras_rs.maps.source import open_source
from keras_rs.raster import views
from keras_rs.raster.band_files import date_in
from keras_rs.raster.bands import Band
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.reader import open_raster
from keras_rs.raster.writer import write_scene
from tests.raster.reading import options_of, read
from tests.support import UTM, noted, write_raster

SHAPE = 24, 32
ROWS, COLUMNS = np.indices(SHAPE)
TOP = ROWS < 6
LEVELS = {"coastal": 300, "blue": 500, "green": 800, "red": 1100, "nir": 3000, "swir16": 2200, "swir22": 1500}
TM = {"B1": "blue", "B2": "green", "B3": "red", "B4": "nir", "B5": "swir16", "B7": "swir22"}
OLI = dict(zip(("B1", "B2", "B3", "B4", "B5", "B6", "B7"), LEVELS, strict=True))
MSI = {"B02": "blue", "B03": "green", "B04": "red", "B08": "nir"}
L5 = "LT05_L2SP_190028_20000701_20200901_02_T1"
L8 = "LC08_L2SP_190028_20200701_20200901_02_T1"
PLANET = "20210701_101559_12_2413_3B"


def counts(*colours):
    """Reflectances times 10,000."""
    return np.dstack([LEVELS[colour] + 3 * ROWS + COLUMNS for colour in colours]).astype(np.uint16)


def write(path, pixels, step=1, left=0, **profile):
    transform = Affine(2 * step, 0, 500_000 + 2 * left, 0, -2 * step, 5_300_000)
    profile = UTM | {"transform": transform, "photometric": "minisblack"} | profile
    return write_raster(path, pixels[::step, ::step], **profile)


def landsat(folder, product, bands, name="{}_SR_{}.TIF", stored=lambda values: (values + 2000) / 0.275):
    for band, colour in bands.items():
        write(folder / product / name.format(product, band), stored(counts(colour)).round().astype(np.uint16))
    return folder / product


def sentinel(folder, day="20210701", offset=0, gain=0, cloud=None, tile="T33TWK", left=0, level="2A"):
    product = folder / f"S2B_MSIL{level}_{day}T101559_N0509_R065_{tile}_{day}T130000.SAFE"
    images = product / "GRANULE" / "A020000" / "IMG_DATA"
    for band, colour in MSI.items():
        values = counts(colour)[..., 0] + offset + gain
        values = values if cloud is None else np.where(cloud, 9000, values).astype(np.uint16)
        name = (
            f"R10m/{tile}_{day}T101559_{band}_10m.tif" if level == "2A" else f"{tile}_{day}T101559_{band}.tif"
        )
        write(images / name, values, left=left)
    if cloud is not None and level == "2A":
        write(images / "R20m" / f"{tile}_{day}T101559_SCL_20m.tif", np.uint8(4 + 5 * cloud), 2, left)
    elif cloud is not None:
        flags = np.dstack([cloud, 0 * cloud, ~cloud]).astype(np.uint8)
        write(images.parent / "QI_DATA" / "MSK_CLASSI_B00.tif", flags, 2)
    scale, shift = ("BOA_", "BOA") if level == "2A" else ("", "RADIO")
    offsets = "".join(f'<{shift}_ADD_OFFSET band_id="{n}">-{offset}</{shift}_ADD_OFFSET>' for n in range(13))
    (product / f"MTD_MSIL{level}.xml").write_text(
        f"<a><AOT_QUANTIFICATION_VALUE>1000</AOT_QUANTIFICATION_VALUE>"
        f'<{scale}QUANTIFICATION_VALUE unit="none">'
        f"10000</{scale}QUANTIFICATION_VALUE>{offsets if offset else ''}</a>"
    )
    return product


@pytest.fixture
def trained_on(tmp_path_factory):
    """What a model remembers of a raster from which its chips were cut."""

    def imagery(raster, **given):
        chip = tmp_path_factory.mktemp("chips") / "class" / "a.tif"
        chip.parent.mkdir()
        options = options_of(**given)
        with open_source(raster, options) as (image, choice):
            write_scene(chip, image.read(), image.place, image.bands(), choice, options)
        return keras_rs.load_scenes(chip.parent.parent).describe()

    return imagery


def as_released(imagery, scale=1):
    """As a model of format 2 remembers the same training."""
    bands = (Band(b.name, scale=1 / scale, low=b.low, high=b.high) for b in imagery.bands)
    return replace(imagery, bands=tuple(bands), units_from="tags")


def test_a_model_finds_its_bands_on_another_sensor(tmp_path, trained_on):
    old = landsat(tmp_path, L5, TM)
    pixels, notes = read(landsat(tmp_path, L8, OLI), trained_on(old))
    np.testing.assert_array_equal(pixels, read(old)[0])
    assert "Landsat 8 are matched to those of Landsat 5" in notes


def test_bands_and_units_carry_from_sentinel_to_landsat_and_planet(tmp_path, trained_on):
    imagery = trained_on(sentinel(tmp_path))
    expected = counts(*MSI.values())
    dove = counts("coastal", "blue", "coastal", "green", "coastal", "red", "coastal", "nir")
    for other in (landsat(tmp_path, L5, TM), write(tmp_path / f"{PLANET}_AnalyticMS_SR_8b.tif", dove)):
        np.testing.assert_allclose(read(other, imagery)[0], expected, atol=0.2)


def test_a_band_that_the_sensor_lacks_is_not_taken_by_its_number(tmp_path, trained_on):
    same_numbers = {band: OLI[band] for band in TM}
    with pytest.raises(KerasRSError, match=r"lacks coastal \(B1 of Landsat 8\)"):
        read(landsat(tmp_path, L5, TM), trained_on(landsat(tmp_path, L8, same_numbers)))


@pytest.mark.parametrize(
    ("product", "name", "bands"),
    [
        (L5, "{}_SR_{}.TIF", TM),
        ("LE70160352000145EDC00", "{}_{}.TIF", TM),
        ("L5224063_06319880814", "{}_{}0.TIF", TM),
        ("LC81900282014182LGN00", "{}_{}.TIF", OLI),
        ("HLS.L30.T33TWK.2021182T095000.v2.0", "{}.{}.tif", OLI),
    ],
)
def test_true_colour_is_found_on_each_landsat(tmp_path, trained_on, product, name, bands):
    imagery = trained_on(landsat(tmp_path, product, bands, name))
    assert [list(bands.values())[band - 1] for band in imagery.named_rgb_bands] == ["red", "green", "blue"]


@pytest.mark.parametrize("bands", [TM, OLI])
def test_earth_engines_names_tell_the_sensor(tmp_path, trained_on, bands):
    path = write(tmp_path / "export.tif", counts(*bands.values()), names=[f"SR_{band}" for band in bands])
    np.testing.assert_array_equal(
        read(path, bands=["red", "nir", "swir2"])[0], counts("red", "nir", "swir22")
    )
    assert trained_on(path).find_band("nir") == list(bands.values()).index("nir")


def test_b8a_tells_the_sensor_of_loose_band_files(tmp_path):
    for band, colour in (MSI | {"B8A": "swir22"}).items():
        write(tmp_path / f"{band}.tif", counts(colour))
    np.testing.assert_array_equal(read(tmp_path, bands=["nir", "red"])[0], counts("nir", "red"))


@pytest.mark.parametrize(("tag", "unit"), [("wavelength", 1), ("CENTRAL_WAVELENGTH_UM", 1e-3)])
def test_wavelengths_name_the_bands(tmp_path, trained_on, tag, unit):
    path = write(tmp_path / "a.tif", counts("nir", "coastal", "red", "green", "blue"))
    with rasterio.open(path, "r+") as dataset:
        for band, centre in enumerate((842, 625, 660, 555, 485), 1):
            dataset.update_tags(band, ns="IMAGERY" if unit < 1 else None, **{tag: centre * unit})
    np.testing.assert_array_equal(read(path, trained_on(sentinel(tmp_path)))[0], counts(*MSI.values()))


def test_a_model_without_a_sensor_takes_stored_values_and_no_other_sensors_numbers(tmp_path, trained_on):
    old = landsat(tmp_path, L5, TM)
    imagery = as_released(trained_on(old))
    with pytest.raises(KerasRSError, match=r"of Landsat 8, the other sensor is unknown.*`bands`"):
        read(landsat(tmp_path, L8, OLI), imagery)
    assert not read(old, imagery)[1]
    product = sentinel(tmp_path, offset=1000)
    scaled = as_released(trained_on(product, scale=1e-4), 1e-4)
    np.testing.assert_allclose(read(product, scaled)[0], read(product, scale=1e-4)[0])


def test_scenes_and_sheets_of_two_sensors_are_read_alike(tmp_path):
    for label, product, bands in (("a", L5, TM), ("b", L5, TM), ("c", L8, OLI)):
        landsat(tmp_path / label, product, bands)
    with noted("by their common names"):
        scenes = keras_rs.load_scenes(tmp_path)
    np.testing.assert_array_equal(scenes.pixels(2), scenes.pixels(0))


@pytest.mark.parametrize("level", ["2A", "1C"])
def test_sentinels_offset_is_read_from_its_metadata(tmp_path, trained_on, level):
    newer = sentinel(tmp_path, "20230701", 1000, level=level)
    pixels, notes = read(newer, trained_on(sentinel(tmp_path, level=level)))
    np.testing.assert_allclose(pixels, counts(*MSI.values()), atol=1e-2)
    assert "`offset=-1000`" in notes


@pytest.mark.parametrize(("factor", "scale"), [(1, 1), (1, 1e-4), (1e-4, 1)])
def test_a_product_is_read_for_a_model_of_files_without_metadata(tmp_path, trained_on, factor, scale):
    export = write(tmp_path / "export.tif", np.float32(counts(*MSI.values()) * factor), names=list(MSI))
    pixels = read(sentinel(tmp_path), trained_on(export, scale=scale))[0]
    np.testing.assert_allclose(pixels, read(export, scale=scale)[0], 1e-5)


def test_another_processing_level_is_refused(tmp_path, trained_on):
    with pytest.raises(KerasRSError, match=r"holds top-of-atmosphere.*trained on surface reflectance"):
        read(sentinel(tmp_path, level="1C"), trained_on(sentinel(tmp_path)))


@pytest.mark.parametrize("kind", ["txt", "xml", "json"])
def test_landsats_units_are_read_from_each_kind_of_mtl(tmp_path, trained_on, kind):
    name = L8.replace("L2SP", "L1TP")
    product = landsat(tmp_path, name, OLI, "{}_{}.TIF", lambda values: (values + 1000) * 5.0)
    terms = {"RADIANCE_MULT": "1.2E-02", "REFLECTANCE_MULT": "2.0000E-05", "REFLECTANCE_ADD": "-0.100000"}
    terms = {f"{key}_BAND_{band}": value for key, value in terms.items() for band in range(1, 8)}
    line = "  {0} = {1}\r\n" if kind == "txt" else "<{0}>{1}</{0}>\n"
    text = json.dumps(terms) if kind == "json" else "".join(line.format(*term) for term in terms.items())
    (product / f"{name}_MTL.{kind}").write_text(text)
    pixels = read(product, trained_on(sentinel(tmp_path, level="1C")))[0]
    np.testing.assert_allclose(pixels, counts(*MSI.values()), atol=1e-2)


def test_planets_coefficients_lead_to_reflectance(tmp_path, trained_on):
    path = write(tmp_path / f"{PLANET}_AnalyticMS_clip.tif", counts(*MSI.values()) * np.uint16([1, 2, 4, 5]))
    (tmp_path / f"{PLANET}_AnalyticMS_metadata_clip.xml").write_text(
        "".join(f"<ps:reflectanceCoefficient>{1e-4 / n}</ps:reflectanceCoefficient>" for n in (1, 2, 4, 5))
    )
    pixels = read(path, trained_on(sentinel(tmp_path, level="1C")))[0]
    np.testing.assert_allclose(pixels, counts(*MSI.values()), atol=1e-2)


def clouded(folder, kind):
    """A product whose top quarter is cloud."""
    if kind in ("2A", "1C"):
        return sentinel(folder, cloud=TOP, level=kind)
    if kind == "pattern":
        return sentinel(folder, cloud=TOP) / "**" / "*_B0[234]_10m.tif"
    if kind == "udm2":
        flags = np.zeros((*SHAPE, 8), np.uint8)
        flags[..., 0], flags[..., 6] = ~TOP, 90
        flags[:3, :, 2] = flags[3:6, :, 5] = flags[20:, :, 1] = 1
        write(folder / f"{PLANET}_udm2_clip.tif", flags)
        return write(folder / f"{PLANET}_AnalyticMS_SR_clip.tif", counts(*MSI.values()))
    if kind == "a band":
        pixels = np.dstack([counts("red", "nir"), np.uint16(4 + 4 * TOP)])
        return write(folder / "export.tif", pixels, names=["B4", "B8", "SCL"])
    name, separator, clear, cloud, shadow = {
        "QA_PIXEL": (L8, "_", 21824, 22280, 23888),
        "BQA": ("LC08_L1TP_190028_20170701_20170715_01_T1", "_", 2720, 2800, 2976),
        "Fmask": ("HLS.L30.T33TWK.2021182T095000.v2.0", ".", 64, 66, 72),
    }[kind]
    product = landsat(folder, name, OLI, f"{{}}{separator}{{}}.TIF")
    write(
        product / f"{name}{separator}{kind}.TIF",
        np.uint16(np.select([ROWS < 3, TOP], [cloud, shadow], clear)),
    )
    return product


@pytest.mark.parametrize("kind", ["2A", "1C", "pattern", "udm2", "a band", "QA_PIXEL", "BQA", "Fmask"])
def test_cloud_and_shadow_are_missing_unless_they_are_kept(tmp_path, kind):
    product = clouded(tmp_path, kind)
    pixels, notes = read(product)
    kept, no_notes = read(product, keep_clouds=True)
    np.testing.assert_array_equal(pixels, np.where(TOP[..., None], np.nan, kept))
    assert "25.0% of the pixels cloud or shadow" in notes
    assert (np.isnan(kept).any(), no_notes) == (False, "")


def test_a_quality_layer_screens_only_its_own_scene(tmp_path):
    clouded(tmp_path, "udm2")
    other = write(tmp_path / "20210702_101559_12_2413_3B_AnalyticMS_SR_clip.tif", counts(*MSI.values()))
    assert not np.isnan(read(other)[0]).any()


@pytest.mark.parametrize(
    ("band", "layer", "clear", "cloud"),
    [
        ("HLSL30.020_B0{}_doy2021182_aid0001_33N", "HLSL30.020_Fmask_doy2021182_aid0001_33N", 64, 66),
        ("HLSS30.020_B0{}_20210701T000000_aid0001", "HLSS30.020_Fmask_20210701T000000_aid0001", 64, 72),
        (
            "L08.002_SR_B{}_CU_doy2021182000000_aid0001",
            "L08.002_QA_PIXEL_CU_doy2021182000000_aid0001",
            21824,
            22280,
        ),
        (
            "MOD09A1.061_sur_refl_b0{}_doy2021185_aid0001",
            "MOD09A1.061_sur_refl_state_500m_doy2021185_aid0001",
            11,
            9,
        ),
        ("T33TWK_20210701T101559_B0{}_10m_crop", "T33TWK_20210701T101559_SCL_20m_crop", 4, 9),
    ],
)
def test_quality_layers_are_found_under_the_names_that_tools_give(tmp_path, band, layer, clear, cloud):
    for number in (2, 3, 4):
        write(tmp_path / f"{band.format(number)}.tif", counts("red"))
    write(tmp_path / f"{layer}.tif", np.uint16(np.where(TOP, cloud, clear)))
    np.testing.assert_array_equal(np.isnan(read(tmp_path)[0]), np.dstack([TOP] * 3))


def test_planets_mask_is_found_under_a_longer_name(tmp_path):
    clouded(tmp_path, "udm2")
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_stem(f"{path.stem}_reproject_file_format"))
    np.testing.assert_array_equal(np.isnan(read(tmp_path)[0]), np.dstack([TOP] * 4))


@pytest.mark.parametrize("layer", ["scene_Fmask", "scene_cloud_mask", "other_udm2"])
def test_a_quality_layer_that_cannot_be_used_is_refused(tmp_path, layer):
    for band in ("B2", "B3"):
        write(tmp_path / f"scene_{band}.tif", counts("red"))
    mask = write(tmp_path / f"{layer}.tif", np.uint8(TOP))
    with pytest.raises(KerasRSError, match=f"{layer}.tif looks like a quality layer.*`mask`.*keep_clouds"):
        read(tmp_path)
    assert not np.isnan(read(tmp_path, keep_clouds=True)[0]).any()
    np.testing.assert_array_equal(np.isnan(read(tmp_path, mask=mask)[0][..., 0]), TOP)


def test_hls_has_its_units_without_tags(tmp_path, trained_on):
    product = landsat(tmp_path, "HLS.L30.T33TWK.2021182T095000.v2.0", OLI, "{}.{}.tif", lambda values: values)
    imagery = trained_on(sentinel(tmp_path, offset=1000))
    np.testing.assert_allclose(read(product, imagery)[0], counts(*MSI.values()) + 1000, atol=0.01)


def test_undeclared_fill_of_a_product_is_missing(tmp_path):
    product = landsat(tmp_path, L5, TM, stored=lambda values: values * ~TOP[..., None])
    np.testing.assert_array_equal(np.isnan(read(product)[0]).all(axis=-1), TOP)


@pytest.mark.parametrize("folder", [".", "gap_mask"])
def test_landsat_7s_gap_masks_are_gaps(tmp_path, folder):
    name = "LE07_L1TP_190028_20100701_20200901_02_T1"
    product = landsat(tmp_path, name, TM, "{}_{}.TIF")
    for band in TM:
        write(product / folder / f"{name}_GM_{band}.TIF", np.uint8(ROWS % 8 > 0))
    np.testing.assert_array_equal(np.isnan(read(product)[0]), np.dstack([ROWS % 8 == 0] * 6))


@pytest.mark.parametrize("names", [("LT52240631988227CUB02_B3", "LT52240631988227CUB02_B4"), ("red", "nir")])
def test_a_gap_in_one_band_of_8_bits_is_a_gap(tmp_path, names):
    write(tmp_path / f"{names[0]}.tif", np.uint8(ROWS + 9), nodata=0)
    write(tmp_path / f"{names[1]}.tif", np.uint8((ROWS + 9) * ~TOP), nodata=0)
    pixels, notes = read(tmp_path)
    np.testing.assert_array_equal(np.isnan(pixels), np.dstack([0 * TOP, TOP]))
    assert "no values in" in notes


def test_a_cloud_is_filled_from_the_dates_around_it_in_their_units(tmp_path):
    sentinel(tmp_path, "20220101", cloud=ROWS >= 22)
    sentinel(tmp_path, "20220111", gain=100, cloud=TOP | (ROWS >= 22))
    sentinel(tmp_path, "20220131", offset=1000, gain=300, cloud=ROWS >= 20)
    expected = np.dstack([counts(*MSI.values()) + shift for shift in (0.0, 100, 1300)])
    expected[20:22, :, 8:] -= 200
    expected[22:] = np.nan
    for source in (tmp_path, tmp_path / "S2B*.SAFE"):
        pixels, notes = read(source)
        np.testing.assert_array_equal(pixels, expected)
        assert "3 dates, from 2022-01-01 to 2022-01-31" in notes
    np.testing.assert_array_equal(read(tmp_path, bands=["nir", "B4"])[0], expected[..., [3, 2, 7, 6, 11, 10]])


def test_sheets_of_one_day_are_a_mosaic_and_days_side_by_side_too(tmp_path):
    sheet = counts(*MSI.values())
    sentinel(tmp_path, "20220101")
    sentinel(tmp_path, "20220111", gain=7, tile="T33TXK", left=32)
    np.testing.assert_array_equal(read(tmp_path)[0], np.hstack([sheet, sheet + 7]))
    sentinel(tmp_path, "20220111", gain=7)
    sentinel(tmp_path, "20220101", tile="T33TXK", left=32)
    np.testing.assert_array_equal(read(tmp_path)[0], np.tile(np.dstack([sheet, sheet + 7]), (1, 2, 1)))


@pytest.mark.parametrize(
    "names",
    [("ortho_2019", "ortho_2021"), ("2020-03/image", "2020-11/image"), ("z.A2020001", "a.A2020017")],
)
def test_dates_are_read_from_any_usual_spelling(tmp_path, names):
    for shift, name in enumerate(names):
        write(tmp_path / f"{name}.tif", counts("red", "nir") + shift)
    np.testing.assert_array_equal(read(tmp_path)[0], np.dstack([counts("red", "nir") + n for n in (0, 1)]))


@pytest.mark.parametrize(
    ("name", "date"),
    [
        (L5, "2000-07-01"),
        ("LT52240631988227CUB02_B4", "1988-08-14"),
        ("L5224063_06319880814_B40", "1988-08-14"),
        ("HLS.S30.T33TWK.2021182T095000.v2.0.B04", "2021-07-01"),
        ("ndvi_2021_07_01", "2021-07-01"),
        ("sheet_20211301", None),
        ("32_20210701999", None),
    ],
)
def test_the_day_in_a_name(name, date):
    assert date_in(name) == date


def test_a_model_takes_as_many_dates_of_another_year_and_sensor(tmp_path, trained_on):
    for day in ("0401", "0801"):
        landsat(tmp_path / "then", L5.replace("0701", day), TM)
        landsat(tmp_path / "now", L8.replace("0701", day), OLI)
    imagery = trained_on(tmp_path / "then")
    pixels, notes = read(tmp_path / "now", imagery)
    np.testing.assert_array_equal(pixels, read(tmp_path / "then")[0])
    assert "2 dates are interpolated" in notes
    with pytest.raises(KerasRSError, match=r"one date, which leave a gap .* 2000-08-01"):
        read(tmp_path / "now" / L8.replace("0701", "0401"), imagery)


def test_layers_that_were_stacked_by_name_keep_their_order(tmp_path):
    names = ("evi_20200101", "evi_20200201", "ndvi_20200101", "ndvi_20200201")
    for number, name in enumerate(names):
        write(tmp_path / f"{name}.tif", np.float32(ROWS + number))
    assert read(tmp_path)[0][0, 0].tolist() == [0, 1, 2, 3]


def test_a_year_of_real_band_files(real_data):
    pixels = read(real_data / "mato_grosso", bands=["mir"])[0]
    for index, path in enumerate(sorted((real_data / "mato_grosso").glob("*_mir_*"))):
        with rasterio.open(path) as dataset:
            stored = dataset.read(1)
        np.testing.assert_array_equal(pixels[..., index][np.isfinite(stored)], stored[np.isfinite(stored)])
    assert pixels.shape[-1] == 23


@pytest.mark.parametrize("names", [("north", "south"), ("a_20210701", "b_20210702")])
@pytest.mark.parametrize("nodata", [0, None])
def test_scenes_that_share_a_bounding_box_are_a_mosaic(tmp_path, names, nodata):
    whole = counts("red", "green", "nir")
    for name, own in zip(names, (ROWS < 14, ROWS >= 11), strict=True):
        write(tmp_path / f"{name}.tif", whole * own[..., None], nodata=nodata)
    np.testing.assert_array_equal(read(tmp_path)[0], whole)


def elevation(path, crs="EPSG:4326", step=1e-4):
    """A plane that rises by a metre with each column of the imagery, on a grid of its own."""
    (x,), (y,) = warp.transform(UTM["crs"], crs, [500_000], [5_300_000])
    side = round(1.5e-3 / step) if crs == "EPSG:4326" else round(150 / step)
    transform = Affine(step, 0, x - side * step / 4, 0, -step, y + side * step / 4)
    rows, columns = np.indices((side, side)).reshape(2, -1) + 0.5
    east, _ = warp.transform(crs, UTM["crs"], transform.c + step * columns, transform.f - step * rows)
    heights = (np.reshape(east, (side, side)) - 500_001) / 2
    return write_raster(path, np.float32(heights), crs=crs, transform=transform)


@pytest.mark.parametrize("grid", [("EPSG:4326", 1e-4), ("EPSG:32633", 0.5)], ids=["coarser", "finer"])
def test_an_added_raster_is_resampled_onto_the_first(tmp_path, grid, monkeypatch):
    monkeypatch.setattr(views, "_WARPED_VALUES", 3000)
    product, added = sentinel(tmp_path, cloud=TOP), elevation(tmp_path / "dem.tif", *grid)
    expected = np.where(TOP[..., None], np.nan, np.dstack([counts(*MSI.values()), COLUMNS]))
    np.testing.assert_allclose(read(product, with_rasters=added)[0], expected, atol=0.05)
    part = read(product, window=Window(5, 9, 11, 3), with_rasters=added)[0]
    np.testing.assert_allclose(part, expected[9:12, 5:16], atol=0.05)


def test_a_model_remembers_its_added_rasters(tmp_path, trained_on):
    old, new = landsat(tmp_path, L5, TM), landsat(tmp_path, L8, OLI)
    dem = elevation(tmp_path / "dem.tif")
    radar = tmp_path / "radar"
    for name in ("VV", "VH"):
        write(radar / f"s1_{name}.tif", np.float32(-ROWS - len(set(name))), 2)
    imagery = trained_on(old, with_rasters=[dem, radar])
    expected = read(old, with_rasters=[dem, radar])[0]
    assert imagery.band_names[6:] == ("dem", "vv", "vh")
    for added in ([radar, dem], [shutil.copy(dem, tmp_path / "srtm.tif"), radar]):
        np.testing.assert_array_equal(read(new, imagery, with_rasters=added)[0], expected)
    with pytest.raises(KerasRSError, match=r"`with_rasters=dem\.tif` `with_rasters=radar`"):
        read(new, imagery)


def test_an_added_raster_of_another_place_is_refused(tmp_path):
    far = write(tmp_path / "far.tif", np.float32(ROWS), left=900)
    for added, cause in (
        (far, "covers none"),
        (tmp_path / "absent.tif", "`with_rasters` .*absent.tif: no such file"),
    ):
        with pytest.raises(KerasRSError, match=cause):
            read(sentinel(tmp_path), with_rasters=added)


def write_cube(path, variables, days=None):
    with netcdf_file(path, "w") as cube:
        axes = {"time": (days, "days since 2021-01-01")} if days else {}
        axes["lat"] = 48 - (np.arange(SHAPE[0]) + 0.5) / 1000, "degrees_north"
        axes["lon"] = 15 + (np.arange(SHAPE[1]) + 0.5) / 1000, "degrees_east"
        for name, (values, unit) in axes.items():
            cube.createDimension(name, len(values))
            axis = cube.createVariable(name, "d", (name,))
            axis[:], axis.units = values, unit
        for name, values in variables.items():
            cube.createVariable(name, "h", tuple(axes))[:] = values
    return path


def test_netcdf_has_a_variable_per_band(tmp_path):
    expected = counts("red", "nir")
    path = write_cube(tmp_path / "cube.nc", {"red": expected[..., 0], "nir": expected[..., 1]})
    for source in (path, tmp_path):
        np.testing.assert_array_equal(read(source, bands=["red", "nir"])[0], expected)
    with open_raster(path) as raster:
        assert raster.place.crs.is_geographic
        assert raster.place.transform.almost_equals(Affine(1e-3, 0, 15, 0, -1e-3, 48))


def test_netcdf_with_time_and_a_quality_variable(tmp_path):
    red = np.stack([counts("red")[..., 0] + shift for shift in (0, 10, 40)])
    classes = np.stack([4 + 0 * TOP, 4 + 5 * TOP, 4 + 0 * TOP])
    path = write_cube(
        tmp_path / "cube.nc", {"B04": np.where(classes == 9, 9000, red), "SCL": classes}, [0, 5, 20]
    )
    pixels, notes = read(path)
    np.testing.assert_array_equal(pixels, red.transpose(1, 2, 0))
    assert "3 dates, from 2021-01-01 to 2021-01-21" in notes


def test_hdf5_keeps_its_rows_in_order_and_leaves_out_coordinates(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["bands/nir"], file["bands/red"] = counts("nir", "red").transpose(2, 0, 1)
        file["latitude"], file["thumbnail"] = np.float32(ROWS), np.zeros((4, 4), np.uint8)
    np.testing.assert_array_equal(read(tmp_path / "a.h5")[0], counts("nir", "red"))


def test_a_cube_or_an_archive_causes_no_request(tmp_path, server, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    service = f"<GDAL_WMTS><GetCapabilitiesUrl>{server.url}</GetCapabilitiesUrl></GDAL_WMTS>"
    (tmp_path / "service.nc").write_text(service)
    write_cube(tmp_path / "cube.nc", {"red": ROWS})
    (tmp_path / "cube.nc.ovr").write_text(service)
    (tmp_path / "packed").mkdir()
    (tmp_path / "packed" / "a.vrt").write_text(
        '<VRTDataset rasterXSize="9" rasterYSize="9"><VRTRasterBand><SimpleSource>'
        f"<SourceFilename>/vsicurl/{server.url}/a.tif</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    shutil.make_archive(tmp_path / "packed", "zip", tmp_path / "packed")
    for name in ("service.nc", "cube.nc", "packed.zip"):
        with pytest.raises(KerasRSError, match="Cannot read"):
            read(tmp_path / name)
    assert server.requests == []


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar"])
def test_packed_products_are_read_like_their_folders(tmp_path, kind):
    for day in ("20210701", "20210711"):
        product = sentinel(tmp_path / "unpacked", day, cloud=TOP)
        packed = shutil.make_archive(tmp_path / "packed" / product.stem, kind, product.parent, product.name)
    np.testing.assert_array_equal(read(Path(packed))[0], read(product)[0])
    np.testing.assert_array_equal(read(tmp_path / "packed")[0], read(tmp_path / "unpacked")[0])


def test_a_tar_stays_in_its_folder_and_a_short_one_is_refused(tmp_path):
    image = write(tmp_path / "a.tif", counts("red"))
    for name, inner in (("outside.tar", "../a.tif"), ("short.tar", "a.tif")):
        with tarfile.open(tmp_path / name, "w") as archive:
            archive.add(image, inner)
    os.truncate(tmp_path / "short.tar", 2000)
    for name, cause in (("outside.tar", "outside its folder"), ("short.tar", "Cannot unpack")):
        with pytest.raises(KerasRSError, match=cause):
            read(tmp_path / name)


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="It counts open files in /proc")
def test_few_of_many_bands_are_open_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(views, "_OPEN_FILES", 50)
    for number in range(80):
        write(tmp_path / f"B{number + 1}.tif", np.full((2, 2), number, np.uint8))
    before = len(os.listdir("/proc/self/fd"))
    with open_raster(tmp_path) as raster:
        assert raster.read().values[0, 0].tolist() == list(range(80))
        assert len(os.listdir("/proc/self/fd")) - before <= 52


def test_a_mosaic_knows_its_empty_ground(tmp_path):
    for left in (0, 5000):
        write(tmp_path / f"{left}.tif", counts("red", "nir"), left=left)
    with open_raster(tmp_path, ReadOptions()) as raster:
        assert [raster.shows(Window(left, 0, 100, 9)) for left in (31, 32, 4900, 4901)] == [1, 0, 0, 1]
