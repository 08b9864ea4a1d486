"""The client's report on a map, on a screen and on paper."""

import re

import numpy as np
import pytest
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.warp import transform
from scipy import ndimage
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

import keras_rs
from keras_rs import KerasRSError
from keras_rs.maps.legend import class_colours
from tests.maps.drawing import point, write_map, write_shapes
from tests.pages.browsing import DOTS_PER_INCH, Page
from tests.support import UTM, write_raster

pytestmark = pytest.mark.xdist_group("map report")
# The class 1 is in the west, and 2 in the east.
HALVES = np.uint8([1, 2]).repeat(32)[None].repeat(64, axis=0)
CORNERS = [
    GroundControlPoint(row, column, *UTM["transform"] * (column, row))
    for row in (0, 64)
    for column in (0, 64)
]


def report(browser, folder, values=HALVES, names=("forest", "water"), grid=UTM, **options):
    """The report on a map against a reference that covers it, and differs in its first row."""
    codes = list(enumerate(names, 1))
    truth = values.copy()
    truth[0] = 1
    classes = write_map(folder / "map.tif", values, codes, **grid)
    keras_rs.assess(classes, write_map(folder / "truth.tif", truth, codes, **grid), folder / "out", **options)
    return Page(browser, folder / "out/report.html")


def patches(sheet, colour):
    """The slices of each patch of this colour on a printed page, but for hairlines."""
    boxes = ndimage.find_objects(ndimage.label(np.abs(sheet - colour).max(axis=-1) < 4)[0])
    return [(rows, columns) for rows, columns in boxes if rows.stop - rows.start > 2]


def test_chosen_points_give_mapped_areas_alone_and_names_stay_text(browser, tmp_path):
    names = ["<script>alert(1)</script>", "=forêt"]
    classes = write_map(tmp_path / "map.tif", HALVES, enumerate(names, 1))
    checks = [
        (point(9, 9), names[0]),
        (point(30, 9), names[0]),
        (point(50, 9), names[1]),
        (point(9, 50), names[1]),
    ]
    reference = write_shapes(tmp_path / "a.geojson", [(spot.buffer(4), name) for spot, name in checks])
    keras_rs.assess(classes, reference, tmp_path / "out", title=names[0], colours="=forêt=#010203")
    page = Page(browser, tmp_path / "out/report.html")
    assert page.texts("h1") == names[:1] and page.texts("#areas tbody th") == names
    assert page.text("#overall-accuracy") == "75.0%" and page.texts("#confusion td") == ["24", "12", "", "12"]
    assert not re.search("±|Estimated|95% interval:", browser.page_source)
    assert len(page.all("script")) == 1 and "UTM zone 33N (EPSG:32633)" in page.text("#facts")
    assert page.pictures("#map")[0][0, -1].tolist() == [1, 2, 3]


def test_a_probability_sample_gives_the_intervals_of_areas_csv(browser, tmp_path):
    classes = write_map(tmp_path / "map.tif", HALVES, [(1, "forest"), (2, "water")])
    points = keras_rs.draw_sample(classes, 40)
    points["label"] = points["map_class"].mask(points["id"] % 5 == 0, "forest")
    points.to_csv(tmp_path / "sample.csv", index=False)
    result = keras_rs.assess(classes, tmp_path / "sample.csv", tmp_path / "out")
    page = Page(browser, tmp_path / "out/report.html")
    intervals = [f"{row.low_m2:,.0f} to {row.high_m2:,.0f}" for row in result.areas.itertuples()]
    assert page.texts("#areas td:nth-child(4)") == intervals and "±" not in browser.page_source
    assert len(page.all("#ground circle")) == 40
    assert len(page.all("#ground circle[fill='#000']")) == (points["label"] != points["map_class"]).sum()


def test_the_map_lies_over_its_image_and_zooms_only_when_asked(browser, tmp_path):
    # The image is in degrees and larger than the map. It is bright on just the map's right half.
    (lon,), (lat,) = transform(UTM["crs"], "EPSG:4326", [500_064], [5_299_936])
    pixels = np.tile(np.where(np.arange(400) < 150, 20, 220).astype(np.uint8)[:, None], (200, 1, 3))
    grid = {"crs": "EPSG:4326", "transform": Affine(1e-5, 0, lon - 150e-5, 0, -1e-5, lat + 100e-5)}
    page = report(browser, tmp_path, imagery=write_raster(tmp_path / "ortho.tif", pixels, **grid))
    viewer, under, over, bar = map(page.one, ("#viewer", "#image", "#map", ".scale-bar"))
    assert (page.pictures("#image")[0][..., 0] > 128).mean(axis=1) == pytest.approx(0.5, abs=0.02)
    assert under.rect == over.rect and "ortho.tif" in page.text("#facts")

    whole = over.rect
    wheel = ScrollOrigin.from_element(viewer)
    ActionChains(browser).scroll_from_origin(wheel, 0, 100).scroll_from_origin(wheel, 0, -300).pause(
        0.3
    ).perform()
    assert over.rect == whole
    page.one("#zoom-in").click()
    ActionChains(browser).drag_and_drop_by_offset(viewer, 50, 0).perform()
    assert over.rect["x"] == pytest.approx(whole["x"] - whole["width"] / 2 + 50, abs=2)
    zoom = ActionChains(browser).key_down(Keys.CONTROL).scroll_from_origin(wheel, 0, -300)
    zoom.pause(0.3).key_up(Keys.CONTROL).perform()
    assert over.rect["width"] > 3 * whole["width"] and under.rect == over.rect
    metres = float(page.text("#scale").removesuffix(" m"))
    assert bar.rect["width"] / over.rect["width"] == pytest.approx(metres / 128, rel=0.02)
    assert page.all("#xs span")
    for tick in page.all("#xs span"):
        share = (tick.rect["x"] + tick.rect["width"] / 2 - over.rect["x"]) / over.rect["width"]
        assert float(tick.text) == pytest.approx(500_000 + 128 * share, abs=0.3)
    page.one("#fade").send_keys(Keys.HOME)
    page.one("#zoom-all").click()
    assert over.value_of_css_property("opacity") == "0" and over.rect == whole
    assert not browser.execute_script("return performance.getEntriesByType('resource').length")


def test_imagery_of_other_ground_is_refused(tmp_path):
    classes = write_map(tmp_path / "map.tif", HALVES)
    far = write_raster(tmp_path / "far.tif", HALVES, crs="EPSG:32634", transform=UTM["transform"])
    with pytest.raises(KerasRSError, match="none of the map's ground"):
        keras_rs.assess(classes, write_map(tmp_path / "truth.tif", HALVES), tmp_path / "out", imagery=far)


@pytest.mark.parametrize(
    ("stored", "affine"),
    [
        (lambda values: values[::-1], Affine(2, 0, 500_000, 0, 2, 5_299_872)),
        (np.transpose, Affine(0, 2, 500_000, -2, 0, 5_300_000)),
    ],
    ids=["south-up", "turned"],
)
def test_north_is_up_however_the_raster_is_stored(browser, tmp_path, stored, affine):
    values = np.ones((64, 64), np.uint8)
    values[:16, 40:] = 2  # A lake in the north-east.
    grid = UTM | {"transform": affine}
    imagery = write_raster(tmp_path / "photo.tif", stored(values) * 100, **grid)
    page = report(browser, tmp_path, stored(values), grid=grid, imagery=imagery)
    image, classes = page.pictures("#image, #map")
    np.testing.assert_array_equal(classes[..., 2] > 128, values == 2)
    np.testing.assert_array_equal(image[..., 0] > 128, values == 2)
    ticks = sorted(page.all("#ys span"), key=lambda tick: tick.rect["y"])
    assert 5_300_000 > float(ticks[0].text) > float(ticks[-1].text) > 5_299_872


@pytest.mark.parametrize(
    ("grid", "tick", "scale", "aspect"),
    [
        ({"crs": "EPSG:4326", "transform": Affine(1e-3, 0, -70.032, 0, -1e-3, 60.032)}, "70° W", "1 km", 0.5),
        ({"crs": "EPSG:3857", "transform": Affine(10, 0, -320, 0, -10, 8.4e6)}, "0", "100 m", 1),
        ({"transform": Affine(1, 0, 0, 0, -1, 0)}, "20", "20 map units", 1),
        ({"crs": "EPSG:32633", "gcps": CORNERS}, "500050", "20 m", 1),
    ],
    ids=["degrees", "Mercator", "no CRS", "control points"],
)
def test_coordinates_and_scale_are_those_of_the_ground(browser, tmp_path, grid, tick, scale, aspect):
    page = report(browser, tmp_path, grid=grid)
    size = page.one("#map").rect
    assert tick in page.texts("#xs span") and page.text("#scale") == scale
    assert size["width"] / size["height"] == pytest.approx(aspect, rel=0.03)
    assert bool(page.all("#north")) == ("crs" in grid)


def test_the_arrow_points_to_true_north(browser, tmp_path):
    # On the meridian 45° E of the Arctic's grid, the pole lies to the left.
    page = report(browser, tmp_path, grid={"crs": "EPSG:3413", "transform": Affine(2, 0, 2e6, 0, -2, 64)})
    assert page.one("#north").value_of_css_property("rotate") == "-90deg"


def test_on_paper_the_legend_has_the_maps_colours_and_the_scale_bar_is_true(browser, tmp_path):
    values = np.uint8([1, 2]).repeat(300)[None].repeat(100, axis=0)
    names = ("shrubland", "farmland")
    page = report(browser, tmp_path, values, names, imagery=write_raster(tmp_path / "a.tif", values, **UTM))
    page.one("#fade").send_keys(Keys.HOME)
    text, (sheet, *_) = page.printed()
    (west, swatch, *_), (east, other, *_) = (patches(sheet, colour) for colour in class_colours(names))
    assert all(8 < side.stop - side.start < 20 for side in (*swatch, *other))

    below = sheet[west[0].stop :][: DOTS_PER_INCH // 2]
    bar = max(columns.stop - columns.start for _, columns in patches(below, (0x1C, 0x27, 0x30)))
    assert "200 m" in text and bar / (east[1].stop - west[1].start) == pytest.approx(200 / 1200, rel=0.03)


@pytest.mark.parametrize("count", [21, 45])
def test_on_paper_a_wide_matrix_has_every_column(browser, tmp_path, count):
    values = np.arange(1, count + 1, dtype=np.uint8).repeat(30)[None].repeat(41, axis=0)
    names = [f"medium residential {number}" for number in range(count)]
    text, sheets = report(browser, tmp_path, values, names).printed()
    assert text.partition("Confusion matrix")[2].count("1,200") == count - 1
    assert all((sheet[:, -DOTS_PER_INCH // 2 :] == 255).all() for sheet in sheets)


def test_the_report_names_the_sensor_bands_and_dates_but_no_folder(browser, tmp_path):
    for day in ("20210701", "20210905"):
        for band in ("B02", "B03", "B04"):
            write_raster(
                tmp_path / f"ACME/T33UVP_{day}T100031_{band}_10m.tif", HALVES * np.uint16(900), **UTM
            )
    facts = report(browser, tmp_path, imagery=tmp_path / "ACME").text("#facts")
    assert "Sentinel-2" in facts and "2021-07-01, 2021-09-05" in facts and "B04" in facts
    assert "ACME" not in browser.page_source


def test_a_kind_of_ground_has_its_natural_hue_whatever_its_name():
    forests = ["Deciduous Forest", "mixed_forest", "forest"]
    waters = ["Open water", "SeaLake", "river"]
    colours = class_colours(["non-forest", *forests, *waters, *map(str, range(300))])
    assert np.argmax(colours[1:7], axis=1).tolist() == [1, 1, 1, 2, 2, 2]
    assert np.argmax(colours[0]) != 1 and len(set(colours)) == len(colours)
