"""`assess`, against the paper's worked example, scikit-learn and the geometry of the Earth."""

import base64
import io
import json

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
from affine import Affine
from rasterio.warp import transform
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from sklearn import metrics

import keras_rs
from keras_rs import KerasRSError, KerasRSWarning
from keras_rs.maps.assessment.estimator import estimate
from tests.maps import drawing
from tests.maps.drawing import box, point, write_shapes
from tests.support import UTM, cli, python, snapshot, write_raster

# Olofsson et al. 2014, section 5.
NAMES = ["deforestation", "forest gain", "stable forest", "stable non-forest"]
MAPPED_PIXELS = [200_000, 150_000, 3_200_000, 6_450_000]
COUNTS = [[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]]
EQUAL_AREA = {"crs": "EPSG:6933", "transform": Affine(30, 0, 0, 0, -30, 4_000_000)}

HALVES = np.repeat([[1] * 32 + [2] * 32], 64, axis=0).astype(np.uint8)
POINTS = [
    (point(5.5, 5.5), 0),
    (point(9.5, 5.5), 0),
    (point(9.6, 5.6), 1),
    (point(5.5, 40.5), 1),
    (point(9.5, 40.5), 1),
]


def write_map(path, values=HALVES, names=(), **profile):
    return drawing.write_map(path, values, names, **profile)


def write_points(path, labels):
    return write_shapes(path, [(shape, labels[index]) for shape, index in POINTS])


def test_the_papers_worked_example(tmp_path):
    codes = np.repeat(np.arange(1, 5, dtype=np.uint8), MAPPED_PIXELS).reshape(4000, 2500)
    write_map(tmp_path / "map.tif", codes, enumerate(NAMES, 1), compress="deflate", **EQUAL_AREA)
    strata, truths = np.divmod(np.repeat(np.arange(16), np.ravel(COUNTS)), 4)
    rows = np.cumsum([0, *MAPPED_PIXELS])[strata] // 2500 + 5
    lons, lats = transform("EPSG:6933", "EPSG:4326", 100 * np.arange(640) + 15, 4_000_000 - 30 * rows)
    pd.DataFrame({"lon": lons, "lat": lats, "label": np.take(NAMES, truths)}).to_csv(tmp_path / "points.csv")

    result = cli("assess", tmp_path / "map.tif", tmp_path / "points.csv", "--out", tmp_path / "out")
    assert result.exit_code == 0 and "21,158" in result.stdout and "Warning" not in result.stderr
    areas = pd.read_csv(tmp_path / "out" / "areas.csv", index_col="class") / 1e4
    assert list(areas.index) == NAMES
    assert areas.round().to_dict("list") == {
        "mapped_m2": [18_000, 13_500, 288_000, 580_500],
        "estimated_m2": [21_158, 11_686, 285_770, 581_386],
        "margin_m2": [6158, 3756, 15_510, 16_282],
    }
    found = json.loads((tmp_path / "out" / "metrics.json").read_text())
    assert found["confusion"] == COUNTS
    assert (round(found["overall_accuracy"], 2), round(found["overall_accuracy_margin"], 2)) == (0.95, 0.02)
    classes = pd.DataFrame(found["per_class"]).T.round(2)
    assert classes["users_accuracy"].tolist() == [0.88, 0.73, 0.93, 0.96]
    assert classes["users_accuracy_margin"].tolist() == [0.07, 0.10, 0.04, 0.02]
    assert classes["producers_accuracy"].tolist() == [0.75, 0.85, 0.93, 0.96]


def test_stehmans_worked_example(tmp_path):
    """Stehman 2014, section 4. Its standard errors have a correction for finite strata, of 0.05% at most."""
    said = "AAAAAAABBB" "ABBBBBBBBB" "BBCCCCCCBB" "DDDDDDDDDD"  # fmt: skip
    truth = "AAAAACBABC" "ABBBBBAABB" "CCCCCDDBBA" "DDDDDDDCCB"  # fmt: skip
    path = write_map(
        tmp_path / "map.tif",
        np.array([[*map(ord, said)]], np.uint8),
        {ord(x): x for x in "ABCD"},
        transform=Affine.scale(1, -1),
    )
    strata = np.arange(40) // 10
    points = {"x": np.arange(40) + 0.5, "y": 0.5, "label": [*truth], "map_class": strata}
    pd.DataFrame(points | {"map_area": 40_000 - 10_000 * strata}).to_csv(tmp_path / "points.csv")
    result = keras_rs.assess(path, tmp_path / "points.csv")
    a, b, c, _ = result.per_class.values()
    figures = a["estimated_share"], c["estimated_share"], b["users_accuracy"], b["producers_accuracy"]
    assert (result.overall_accuracy, *figures) == pytest.approx((0.63, 0.35, 0.2, 0.574, 0.794), abs=5e-4)
    margins = result.overall_accuracy_margin, a["share_margin"], c["share_margin"], b["users_accuracy_margin"]
    assert np.divide(margins, 1.96) == pytest.approx([0.085, 0.082, 0.064, 0.125], abs=5e-4)


@pytest.fixture
def reused(tmp_path):
    """A labelled sample of one map, and a second map. A tenth of the ground is of class 2."""
    truth = np.ones((100, 100), np.uint8)
    truth[:10] = 2
    first, second = truth.copy(), np.ones_like(truth)
    first[5:10], second[:3], second[30:34] = 1, 2, 2
    points = keras_rs.draw_sample(write_map(tmp_path / "first.tif", first), 300)
    points["row"] = ((5_300_000 - points["y"]) // 2).astype(int)
    return points.assign(label=truth[points["row"], 0]), second


def scored(tmp_path, points, values, **options):
    points.to_csv(tmp_path / "points.csv", index=False, **options)
    return keras_rs.assess(
        write_map(tmp_path / "map.tif", values), tmp_path / "points.csv", crs=UTM["crs"], nodata=0
    )


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("loss", ["none", "nodata", "cropped"])
def test_a_sample_keeps_the_strata_that_it_was_drawn_in(tmp_path, reused, loss):
    points, second = reused
    rows = 100 if loss == "none" else 60
    second[rows:] = 0
    renamed = points.rename(columns={"map_class": "Map Class", "map_area": "MAP_AREA"})
    result = scored(tmp_path, renamed, second[:rows] if loss == "cropped" else second, sep=";", decimal=",")
    weights = points["map_area"] / points.groupby("map_class")["id"].transform("size")
    weights *= points["row"] < rows
    is_right = second[points["row"], 0] == points["label"]
    assert result.overall_accuracy == pytest.approx(np.average(is_right, weights=weights))
    share = np.average(points["label"] == 2, weights=weights)
    assert result.areas["estimated_m2"][1] == pytest.approx(share * rows * 400, rel=1e-3)
    assert "another map" in result.caveat


def test_a_sample_that_lost_its_strata_says_so(tmp_path, reused):
    points, second = reused
    with pytest.warns(KerasRSWarning, match="drawn on another.*map_area"):
        scored(tmp_path, points.drop(columns="map_area"), second)
    with pytest.warns(KerasRSWarning, match="stand for 50%"):
        scored(tmp_path, points, np.vstack([second, second]))
    with pytest.raises(KerasRSError, match="features 1 lack"):
        scored(tmp_path, points.assign(map_area=points["map_area"].where(points.index > 0)), second)


@pytest.mark.parametrize("name", ["Unclassified", "no data", "Non classé"])
def test_a_reference_without_a_class_is_no_error_of_the_map(tmp_path, name):
    classified = write_map(tmp_path / "map.tif", names={1: "wood", 2: "lake"})
    values = HALVES * (np.arange(64, dtype=np.uint8) % 2)
    raster = write_map(tmp_path / "truth.tif", values, {0: name, 1: "wood", 2: "lake"})
    shapes = [(box(0, 0, 9, 9), "wood"), (box(0, 40, 9, 49), "lake"), (box(20, 0, 29, 64), name)]
    for reference in (raster, write_shapes(tmp_path / "a.geojson", shapes)):
        with pytest.warns(KerasRSWarning, match=f"'{name}'.* is no class"):
            result = keras_rs.assess(classified, reference)
        assert (result.class_names, result.overall_accuracy) == (["wood", "lake"], 1)


def test_margins_are_the_spread_of_repeated_samples(rng):
    sizes, truth = np.array([1.0, 3, 6]), np.array([[0.7, 0.2, 0.1], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]])
    results = [estimate("abc", rng.multinomial(200, truth), sizes, "points") for _ in range(600)]
    table = pd.DataFrame([result.per_class["a"] for result in results])
    assert table["estimated_share"].mean() == pytest.approx(0.13, abs=0.002)
    for figure, margin in (
        ("estimated_share", "share_margin"),
        ("producers_accuracy", "producers_accuracy_margin"),
    ):
        assert table[margin].mean() == pytest.approx(1.96 * table[figure].std(), rel=0.1)


@pytest.mark.parametrize(
    ("map_names", "labels", "expected"),
    [
        ({1: "wood", 2: "lake"}, ["Wood", "LAKE"], ["wood", "lake"]),
        ({}, [1, 2], ["1", "2"]),
        ({1: "wood", 2: "lake"}, [1.0, 2.0], ["wood", "lake"]),
        ({1: "2", 2: "10"}, [2, 10], ["2", "10"]),
    ],
)
@pytest.mark.filterwarnings("ignore:Only one side names")
def test_classes_match_by_name_or_by_code_and_each_point_counts(tmp_path, map_names, labels, expected):
    result = keras_rs.assess(
        write_map(tmp_path / "map.tif", names=map_names), write_points(tmp_path / "a.gpkg", labels)
    )
    assert (result.class_names, result.confusion.tolist()) == (expected, [[2, 1], [0, 2]])
    assert result.overall_accuracy == pytest.approx((2 / 3 + 1) / 2)


def test_names_outrank_codes_and_a_plain_map_takes_the_references(tmp_path):
    reference = write_map(tmp_path / "truth.tif", 3 - HALVES, {2: "wood", 1: "lake"})
    classified = write_map(tmp_path / "map.tif")
    with pytest.warns(KerasRSWarning, match="matched by pixel value"):
        result = keras_rs.assess(classified, reference)
    assert (result.class_names, result.overall_accuracy) == (["lake", "wood"], 0)
    names = "<CategoryNames><Category/><Category>wood</Category><Category>lake</Category></CategoryNames>"
    (tmp_path / "map.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1">{names}</PAMRasterBand></PAMDataset>'
    )
    assert keras_rs.assess(classified, reference).overall_accuracy == 1


def test_a_coarse_map_is_scored_on_the_references_pixels(tmp_path, rng):
    cells, truth = (
        rng.integers(3, size=(8, 8), dtype=np.uint8),
        rng.integers(3, size=(64, 64), dtype=np.uint8),
    )
    classified = write_map(
        tmp_path / "map.tif", cells, crs=UTM["crs"], transform=Affine(16, 0, 500_000, 0, -16, 5_300_000)
    )
    result = keras_rs.assess(classified, write_map(tmp_path / "truth.tif", truth))
    pair = truth.ravel(), cells.repeat(8, 0).repeat(8, 1).ravel()
    np.testing.assert_array_equal(result.confusion, metrics.confusion_matrix(*pair).T)
    assert result.overall_accuracy == pytest.approx(metrics.accuracy_score(*pair))
    assert result.mean_iou == pytest.approx(metrics.jaccard_score(*pair, average="macro"))
    assert result.areas["estimated_m2"].tolist() == pytest.approx(4 * np.bincount(pair[0]), rel=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_map_of_a_plain_image(tmp_path, sign):
    cells = np.array([[1, 1], [2, 1]], np.uint8)
    classified = write_map(tmp_path / "map.tif", cells, transform=Affine.scale(32, -32))
    mask = write_raster(tmp_path / "mask.png", HALVES, "PNG")
    assert keras_rs.assess(classified, mask).confusion.tolist() == [[1024, 2048], [1024, 0]]
    (tmp_path / "a.csv").write_text(f"x,y,label\n5,{5 * sign},1\n5,{50 * sign},1\n")
    with pytest.warns(KerasRSWarning, match="Fewer than two"):
        assert keras_rs.assess(classified, tmp_path / "a.csv").confusion.tolist() == [[1, 0], [1, 0]]


def test_a_label_raster_in_another_crs(tmp_path):
    (lon,), (lat,) = transform(UTM["crs"], "EPSG:4326", [500_064], [5_299_936])
    truth = write_map(
        tmp_path / "truth.tif",
        HALVES,
        crs="EPSG:4326",
        transform=Affine(1e-4, 0, lon - 32e-4, 0, -1e-4, lat + 32e-4),
    )
    assert keras_rs.assess(write_map(tmp_path / "map.tif"), truth).confusion.tolist() == [
        [2048, 0],
        [0, 2048],
    ]


def test_polygons_count_their_pixels_and_their_margins_are_disowned(tmp_path):
    shapes = [(box(0, 0, 10, 40), 1), (box(20, 40, 30, 50), 2), (box(40.1, 1.1, 40.2, 1.2), 2)]
    arguments = write_map(tmp_path / "map.tif"), write_shapes(tmp_path / "a.shp", shapes, "EPSG:3857")
    assert "not a probability sample" in cli("assess", *arguments, "--out", tmp_path / "out").stdout
    assert "not a probability sample" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert json.loads((tmp_path / "out" / "metrics.json").read_text())["confusion"] == [[320, 1], [80, 100]]


def test_areas_in_degrees_are_true_and_the_sample_follows_them(tmp_path):
    world = np.repeat([1, 2], 360 * 90).astype(np.uint8).reshape(180, 360)
    path = write_map(tmp_path / "map.tif", world, crs="EPSG:4326", transform=Affine(1, 0, -180, 0, -1, 90))
    assert keras_rs.assess(path, path).areas["mapped_m2"].tolist() == pytest.approx(
        [510.066e12 / 2] * 2, rel=1e-3
    )
    # Half of a sphere lies within 30 degrees of its equator, but only a third of these pixels.
    assert (keras_rs.draw_sample(path, 1000)["y"].abs() < 30).mean() == pytest.approx(0.5, abs=0.05)


def test_gaps_in_the_sample_are_named_and_widen_the_margins(tmp_path):
    values = HALVES.copy()
    values[48:], values[:7, :7] = 3, 0
    arguments = write_map(tmp_path / "map.tif", values), write_points(tmp_path / "a.geojson", [7, 2])
    with pytest.warns(KerasRSWarning) as notes:
        result = keras_rs.assess(*arguments, tmp_path / "out", nodata=0)
    said = " ".join(str(note.message) for note in notes)
    assert "no class there: the features 1" in said and "no class '7'" in said and "map says 3" in said
    areas = result.areas.set_index("class")
    assert areas["estimated_m2"].sum() == pytest.approx(areas["mapped_m2"].sum())
    assert areas["mapped_m2"]["7"] == 0 and (areas["margin_m2"] > 0.97 * areas["mapped_m2"]["3"]).all()
    assert result.per_class["3"]["users_accuracy_margin"] is None
    assert "NaN" not in (tmp_path / "out" / "metrics.json").read_text()


@pytest.mark.filterwarnings("ignore:Left out, because they have no")
@pytest.mark.parametrize(("grid", "name"), [(UTM, "sample.geojson"), ({"nodata": 9}, "sample.csv")])
def test_a_drawn_sample_can_be_labelled_and_scored(tmp_path, grid, name):
    values = np.ones((40, 1100), np.uint8)
    values[:, 1000:], values[0, :3] = 2, 3
    path, sample = write_map(tmp_path / "map.tif", values, **grid), tmp_path / "out" / name
    assert cli("assess", path, "--sample", 200, "--out", tmp_path / "out").exit_code == 0
    points = keras_rs.draw_sample(path, 200)
    assert points["map_class"].value_counts().to_dict() == {"1": 147, "2": 50, "3": 3}
    assert not points.duplicated(["x", "y"]).any() and not points.equals(
        keras_rs.draw_sample(path, 200, seed=1)
    )

    result = keras_rs.assess(path, sample, tmp_path / "out", field="map_class")
    assert result.confusion.tolist() == np.diag([147, 50, 3]).tolist()
    assert result.areas["mapped_m2"].isna().all() == (name == "sample.csv")
    with pytest.raises(KerasRSError, match="value in 'label'"):
        keras_rs.assess(path, sample)


def test_mistakes_are_named_and_write_nothing(tmp_path):
    path, points = write_map(tmp_path / "map.tif"), write_points(tmp_path / "a.geojson", ["wood", "lake"])
    photo = write_raster(tmp_path / "photo.tif", np.dstack([HALVES] * 3), **UTM)
    far = write_map(tmp_path / "far.tif", **EQUAL_AREA)
    heights = write_map(tmp_path / "heights.tif", HALVES / np.float32(3))
    before = snapshot(tmp_path)
    for arguments, cause in (
        ([path], "either a REFERENCE"),
        ([path, points], "--field"),
        ([points, path], "must be a raster"),
        ([photo, points], "3 bands"),
        ([heights, path], "fractions"),
        ([path, far], "same place"),
        ([path, "--sample", 3], "two points a class"),
    ):
        result = cli("assess", *arguments, "--out", tmp_path / "out")
        assert result.exit_code and cause in result.stderr, cause
    assert snapshot(tmp_path) == before
    keras_rs.assess(path, path, tmp_path / "out")
    with pytest.raises(KerasRSError, match="--overwrite"):
        keras_rs.assess(path, path, tmp_path / "out")


def test_our_own_map_is_scored_without_tensorflow(model, tmp_path):
    raster = write_raster(tmp_path / "in.tif", np.full((64, 64, 3), 95, np.uint8) + HALVES[..., None], **UTM)
    mapped = keras_rs.map_raster(model, raster, tmp_path / "map.tif").set_index("class_name")["area_m2"]
    labels = write_shapes(tmp_path / "a.geojson", [(box(0, 0, 64, 64), "smooth")])
    code = "import sys, keras_rs; keras_rs.assess(*sys.argv[1:]); assert 'tensorflow' not in sys.modules"
    python(code, tmp_path / "map.tif", labels, tmp_path / "out")
    areas = pd.read_csv(tmp_path / "out" / "areas.csv", index_col="class")
    assert areas["mapped_m2"].tolist() == pytest.approx(mapped[areas.index].tolist())
    assert areas["estimated_m2"]["smooth"] == pytest.approx(mapped.sum())


def test_the_report_shows_everything_and_runs_nothing(browser, tmp_path):
    names = ["<script>alert(1)</script>", "=forêt"]
    path = write_map(tmp_path / "map.tif", names=enumerate(names, 1))
    keras_rs.assess(
        path,
        write_points(tmp_path / "a.geojson", names),
        tmp_path / "out",
        title=names[0],
        colours="=forêt=#010203",
    )
    browser.get((tmp_path / "out" / "report.html").as_uri())

    def texts(selector):
        return [element.text for element in browser.find_elements("css selector", selector)]

    assert texts("#overall-accuracy") == ["83.3%"] and texts("#areas tbody th") == names
    assert texts("#confusion td") == ["2", "1", "", "2"] and len(texts("circle")) == 5
    assert browser.find_element("tag name", "img").get_property("naturalWidth") == 64
    assert len(texts("script")) == 1 and "'=forêt" in (tmp_path / "out" / "areas.csv").read_text("utf-8")
    assert texts("h1") == names[:1] and "UTM zone 33N (EPSG:32633)" in texts("#facts")[0]
    assert "rgb(1, 2, 3)" in browser.page_source


def test_the_reports_map_lies_over_its_image_and_zooms_and_fades(browser, tmp_path):
    # The image is in degrees and larger than the map. It is bright on just the map's right half.
    (lon,), (lat,) = transform(UTM["crs"], "EPSG:4326", [500_064], [5_299_936])
    pixels = (
        np.where(np.arange(400) < 150, 20, 220).astype(np.uint8)[None, :, None].repeat(200, 0).repeat(3, 2)
    )
    grid = {"crs": "EPSG:4326", "transform": Affine(1e-5, 0, lon - 150e-5, 0, -1e-5, lat + 100e-5)}
    image = write_raster(tmp_path / "ortho.tif", pixels, **grid)
    path, points = write_map(tmp_path / "map.tif"), write_points(tmp_path / "a.geojson", [1, 2])
    keras_rs.assess(path, points, tmp_path / "out", imagery=image)
    browser.set_window_size(1000, 1000)
    browser.get((tmp_path / "out" / "report.html").as_uri())
    viewer, under, over, bar = (
        browser.find_element("css selector", name) for name in ("#viewer", "#image", "#map", ".scale-bar")
    )
    shown = matplotlib.image.imread(
        io.BytesIO(base64.b64decode(under.get_attribute("src").partition(",")[2])), "jpeg"
    )
    assert (shown[..., 0] > 128).mean(axis=1) == pytest.approx(0.5, abs=0.02)
    assert (
        under.rect == pytest.approx(over.rect, abs=1)
        and "ortho.tif" in browser.find_element("id", "facts").text
    )

    def check_scale():
        metres = float(browser.find_element("id", "scale").text.removesuffix(" m"))
        assert bar.rect["width"] / over.rect["width"] == pytest.approx(metres / 128, rel=0.02)

    check_scale()
    whole = over.rect
    browser.find_element("id", "zoom-in").click()
    assert over.rect["width"] == pytest.approx(2 * whole["width"], abs=2)
    ActionChains(browser).drag_and_drop_by_offset(viewer, 50, 0).perform()
    assert over.rect["x"] == pytest.approx(whole["x"] - whole["width"] / 2 + 50, abs=2)
    ActionChains(browser).scroll_from_origin(ScrollOrigin.from_element(viewer), 0, -300).pause(0.3).perform()
    assert over.rect["width"] > 3 * whole["width"] and under.rect == pytest.approx(over.rect, abs=2)
    check_scale()
    browser.find_element("id", "fade").send_keys(Keys.HOME)
    browser.find_element("id", "zoom-all").click()
    assert over.value_of_css_property("opacity") == "0" and over.rect == whole
    assert not browser.execute_script("return performance.getEntriesByType('resource').length")

    far = write_raster(tmp_path / "far.tif", pixels, **EQUAL_AREA)
    with pytest.raises(KerasRSError, match="none of the map's ground"):
        keras_rs.assess(path, points, tmp_path / "other", imagery=far)


def test_the_report_names_the_imagerys_sensor_bands_and_dates(tmp_path):
    (tmp_path / "bands").mkdir()
    for day in ("20210701", "20210905"):
        for band in ("B02", "B03", "B04"):
            write_raster(
                tmp_path / "bands" / f"T33UVP_{day}T100031_{band}_10m.tif", HALVES * np.uint16(900), **UTM
            )
    inputs = write_map(tmp_path / "map.tif"), write_points(tmp_path / "a.geojson", [1, 2])
    assert cli("assess", *inputs, "--imagery", tmp_path / "bands", "--out", tmp_path / "out").exit_code == 0
    facts = (tmp_path / "out" / "report.html").read_text("utf-8").partition('id="facts"')[2]
    assert "Sentinel-2" in facts and "2021-07-01, 2021-09-05" in facts and "B04" in facts
