"""The pages of one run of `train_map`: the report, the advice, and the points to label next."""

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

import keras_rs
from tests.maps.drawing import box, write_shapes
from tests.pages.browsing import LabelPage, Page
from tests.support import UTM, write_raster

pytestmark = pytest.mark.xdist_group("advice")
READING = {"bands": (2, 3, 4), "nodata": 60_000, "weights": None}
# The fifth is mislabelled.
SQUARES = [
    (box(top, left, top + 8, left + 8), "water" if left > 50 and top != 48 else "forest")
    for top, left in ((8, 8), (8, 70), (48, 8), (30, 84), (48, 70), (80, 8), (80, 70), (80, 30), (66, 86))
]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Unnamed bands of blue, green and red after a spoilt one. Outside the aoi, all is magenta."""
    folder = tmp_path_factory.mktemp("ACME")
    pixels = np.random.default_rng(0).normal(300, 20, (96, 128, 4))
    pixels[:, :50, 2] += 600
    pixels[:, 50:, 1] += 600
    pixels[:, 100:] = 0, 900, 200, 900
    pixels[..., 0] = 50_000
    pixels[:3] = 60_000
    write_raster(folder / "scene_a.tif", pixels.astype(np.uint16), photometric="minisblack", **UTM)
    labels = write_shapes(folder / "labels.shp", SQUARES, UTM["crs"])
    aoi = write_shapes(folder / "aoi.gpkg", [(box(0, 0, 96, 100), "site")], UTM["crs"])
    keras_rs.train_map(
        folder / "scene_*.tif", labels, folder / "run", aoi=aoi, rgb_bands=(3, 2, 1), **READING
    )
    keras_rs.draw_sample(folder / "run/map.tif", 8, folder / "sample")
    return folder


@pytest.mark.parametrize(
    "name", ["run/report.html", "run/advice.html", "run/label.html", "sample/label.html"]
)
def test_pictures_have_the_chosen_colours_and_show_nothing_outside_the_aoi(job, browser, name):
    page = Page(browser, job / name)
    pixels = np.vstack([picture.reshape(-1, 3) for picture in page.pictures("img:not(#map)")])
    red, green, blue = (pixels > 150).T
    assert (green & ~red & ~blue).any() and (blue & ~red & ~green).any()
    assert not (red & (pixels[:, 1] < 60)).any()
    assert "as red" in page.text("body") and "ACME" not in browser.page_source


def test_the_report_has_one_accuracy_that_of_the_shapes_and_no_estimates(job, browser):
    page = Page(browser, job / "run/report.html")
    assert "Accuracy on the labelled shapes" in page.text(".cards") and page.text(".cards").count("%") == 1
    assert "±" not in browser.page_source and "Estimated" not in page.text("#areas")
    assert "*" not in page.text("h1, #facts")


def test_a_disputed_shape_has_its_fid_its_outline_and_a_layer(job, browser):
    page = Page(browser, job / "run/advice.html")
    assert page.text("#disputed b") == "FID 4" and len(page.all("#disputed polygon")) == 1
    x, y = map(float, page.text("#disputed small").removeprefix("labels.shp at ").split(","))
    assert SQUARES[4][0].contains(shapely.Point(x, y))
    about, _, outlines, columns = pyogrio.raw.read(job / "run/disputed.gpkg")
    row = {name: values[0] for name, values in zip(about["fields"], columns, strict=True)}
    assert (row["feature"], row["label"], row["predicted"]) == ("4", "forest", "water")
    assert shapely.from_wkb(outlines[0]).hausdorff_distance(SQUARES[4][0]) < 0.01


def test_a_long_list_of_disputed_shapes_says_where_it_stops(job, browser, tmp_path, monkeypatch):
    monkeypatch.setattr("keras_rs.maps.pages.advice._MOST_PICTURES", 1)
    labels = write_shapes(tmp_path / "labels.gpkg", [*SQUARES, (box(28, 28, 32, 32), "water")], UTM["crs"])
    keras_rs.train_map(job / "scene_a.tif", labels, tmp_path / "run", suggest=0, **READING)
    count = pyogrio.read_info(tmp_path / "run/disputed.gpkg")["features"]
    assert count > 1 and f"the first 1 of {count}" in Page(browser, tmp_path / "run/advice.html").text("body")


def test_labelled_points_train_the_next_map_whatever_the_field(job, browser, tmp_path):
    page = LabelPage(browser, job / "run/label.html")
    page.press("1212")
    saved = page.save()
    points = pd.read_csv(saved)
    assert len(points) == 50 and (points["confidence"][points["reason"] == "least sure"] <= 0.9).all()
    labels = write_shapes(tmp_path / "labels.gpkg", SQUARES, UTM["crs"], field="id")
    run = keras_rs.train_map(
        job / "scene_a.tif", [labels, saved], tmp_path / "run", field="id", suggest=0, **READING
    )
    assert list(run.areas["class"]) == ["forest", "water"]
    assert "Trained on 13 shapes" in Page(browser, run.folder / "report.html").text("body")


def test_the_report_says_how_much_of_a_reference_trained_the_map(job, browser, tmp_path):
    reference = write_shapes(tmp_path / "a.gpkg", [*SQUARES[:2], (box(28, 28, 32, 32), "forest")], UTM["crs"])
    said = set()
    for include_seen in (False, True):
        out = tmp_path / str(include_seen)
        result = keras_rs.assess(job / "run/map.tif", reference, out, include_seen=include_seen)
        said.add(caveat := Page(browser, out / "report.html").text("#caveat"))
        assert result.seen_count and f"{result.seen_count} " in caveat
    assert len(said) == 2
