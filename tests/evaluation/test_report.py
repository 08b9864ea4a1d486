"""The report in a real browser, and class names that try to be code."""

import csv
from xml.etree import ElementTree

import pytest
import rasterio
from selenium.webdriver.common.by import By

import keras_rs
from keras_rs.errors import keeping_warnings, warn
from keras_rs.models.registry import MODELS
from tests.pages.browsing import Page
from tests.support import CLASSES, UTM, arrays, write_folder, write_raster

NAMES = ["<script>alert(1)</script>", "=1+1", "forêt & $水_$"]
pytestmark = pytest.mark.xdist_group("report")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hostile")
    paths = sorted(write_folder(folder / "scenes", 25).rglob("*.tif"))
    # Every fifth label is wrong, so that the report has mistakes to show.
    rows = [
        (path, NAMES[(CLASSES.index(path.parent.name) + (index % 5 == 0)) % 3])
        for index, path in enumerate(paths)
    ]
    with (folder / "list.csv").open("w", encoding="utf-8") as file:
        csv.writer(file).writerows([("path", "label"), *rows])
    return keras_rs.train_run("lpcnn", folder / "list.csv", folder / "run", **MODELS["lpcnn"].tiny)


def test_the_report_and_the_card_show_everything_and_run_nothing(run, browser, tmp_path):
    browser.get((run.folder / "report.html").as_uri())
    assert browser.find_element(By.ID, "overall-accuracy").text == f"{run.evaluation.overall_accuracy:.1%}"
    assert [cell.text for cell in browser.find_elements(By.CSS_SELECTOR, "#classes tbody th")] == NAMES
    assert sum(int(cell.text or 0) for cell in browser.find_elements(By.CSS_SELECTOR, ".confusion td")) == 15
    mistakes = 15 - run.evaluation.confusion.trace()
    suspects = len(browser.find_elements(By.CSS_SELECTOR, "#suspects img"))
    pictures = browser.find_elements(By.TAG_NAME, "img")
    assert mistakes > 0 and len(pictures) == 2 * mistakes + suspects + 2
    assert all(picture.get_property("naturalWidth") > 0 for picture in pictures)
    assert not browser.find_elements(By.CSS_SELECTOR, "script, link, [src]:not([src^='data:'])")

    browser.get(keras_rs.export(run.folder, tmp_path / "serving").card.as_uri())
    assert [item.text for item in browser.find_elements(By.TAG_NAME, "li")] == NAMES
    assert f"{run.evaluation.overall_accuracy:.1%} overall" in browser.find_element(By.TAG_NAME, "body").text
    assert not browser.find_elements(By.TAG_NAME, "script")


def test_names_are_inert_in_tables_and_still_match(run):
    for name in ("predictions.csv", "split.csv"):
        with (run.folder / name).open(encoding="utf-8") as file:
            cells = [cell for row in csv.reader(file) for cell in row]
        assert "'=1+1" in cells and "=1+1" not in cells
    assert keras_rs.evaluate(run.folder, run.folder / "split.csv").per_class == run.evaluation.per_class


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_stay_text_in_a_map(run, tmp_path):
    raster = write_raster(tmp_path / "in.tif", arrays(1)[0].reshape(96, 32, 3), **UTM)
    keras_rs.map_raster(run.model, raster, tmp_path / "map.tif", preview=tmp_path / "map.png")
    assert [
        element.text for element in ElementTree.parse(tmp_path / "map.tif.aux.xml").iter("Category")
    ] == NAMES
    with rasterio.open(tmp_path / "map.tif") as dataset:
        assert [dataset.tags(1)[f"CLASS_{index}"] for index in range(3)] == NAMES


def test_the_report_counts_the_scenes_that_the_model_has_seen_and_names_no_folder(run, browser, tmp_path):
    scenes = run.folder.parent / "list.csv"
    keras_rs.evaluate(run.folder, scenes, tmp_path / "honest")
    page = Page(browser, tmp_path / "honest/report.html")
    assert "60 more were left out" in page.text("#seen") and "Evaluated on 15 scenes" in page.text("body")
    keras_rs.evaluate(run.folder, scenes, tmp_path / "all", include_seen=True)
    assert "overstate" in Page(browser, tmp_path / "all/report.html").text("#seen")
    for folder in (run.folder, tmp_path / "honest"):
        assert run.folder.parent.name not in (folder / "report.html").read_text("utf-8")


def test_a_warning_is_written_into_the_report(run, browser, tmp_path):
    with keeping_warnings(), pytest.warns(keras_rs.KerasRSWarning):
        warn("The <b>sky</b> is green.")
        keras_rs.evaluate(run.folder, run.folder / "split.csv", tmp_path)
    assert "The <b>sky</b> is green." in Page(browser, tmp_path / "report.html").text(".warning")
