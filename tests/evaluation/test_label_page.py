"""The labelling page, in a real browser."""

import base64
import io

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
from rasterio import Affine, warp
from rasterio.crs import CRS
from selenium.webdriver import Keys

from keras_rs.evaluation.label_page import Item, write_label_page, write_point_page
from keras_rs.evaluation.pages import data_uri
from keras_rs.raster.georeferencing import WGS84, Georeferencing
from keras_rs.tables import read_table
from tests.evaluation.labelling import LabelPage

ODD_NAMES = ["</script><b>x</b>", "=1+1", 'a "b", c', "水田", "01", "constructor", "-3;=4"]


def scenes_page(browser, folder, class_names, guesses, earlier=()):
    picture = data_uri(np.zeros((4, 4, 3)))
    items = [Item([f"{n}.tif"], f"{n}.tif", [picture], guess) for n, guess in enumerate(guesses)]
    path = folder / "label.html"
    write_label_page(path, items, ["path"], class_names, save_as="a.csv", next_step="", earlier_rows=earlier)
    return LabelPage(browser, path)


def rows_of(path):
    table = read_table(path, lambda keys: "label" in keys)
    return [table.header, *table.rows]


def test_keys_label_skip_and_go_back_and_a_reload_loses_nothing(browser, tmp_path):
    page = scenes_page(browser, tmp_path, ["forest", "water"], ["water"] * 6, [("old.tif", "forest")])
    assert "guess: water" in page.text("#verdict")
    page.press("1", Keys.ENTER, " ", "9", "1", Keys.BACKSPACE)  # No class has the key 9.
    assert page.text("#verdict") == "Your label: forest"
    page.press("2", "/", "Rvier", Keys.ENTER)
    page.all(".rename")[0].click()
    browser.switch_to.alert.send_keys("river")
    browser.switch_to.alert.accept()
    browser.refresh()
    assert (page.text("#count"), page.text("#caption")) == ("4 of 6 labelled", "6 of 6 · 5.tif")
    page.press("3", Keys.LEFT, Keys.DELETE, Keys.RIGHT)
    page.all("#revisit")[0].click()
    assert page.text("#caption") == "3 of 6 · 2.tif"
    labels = {"old": "forest", "0": "forest", "1": "water", "3": "water", "4": "river"}
    assert rows_of(page.save()) == [["path", "label"], *([f"{n}.tif", name] for n, name in labels.items())]

    page = scenes_page(browser, tmp_path, [], [None] * 3)  # The next round, under the same name.
    assert page.text("#count") == "0 of 3 labelled"
    page.press("bare  soil ", Keys.ENTER, "/", "Bare soil", Keys.ENTER, "/", "a|b", Keys.ENTER)
    assert "cannot hold |" in page.text("#message")
    page.press(Keys.ESCAPE)
    assert (page.text(".class span"), page.text("#count")) == ("bare soil", "2 of 3 labelled")


def test_many_classes_with_odd_names_stay_text(browser, tmp_path):
    names = [*ODD_NAMES, *(f"crop {number}" for number in range(40))]
    page = scenes_page(browser, tmp_path, names, [ODD_NAMES[0]] * 11, [("@old.tif", "=1+1")])
    assert page.text(".class span").splitlines() == names and ODD_NAMES[0] in page.text("#verdict")
    page.press("1234567", "Z", "/", "p 39", Keys.DOWN, Keys.ENTER, "/", "+cmd", Keys.ENTER)
    page.all(".class")[40].click()
    saved = page.save()
    expected = ["=1+1", *ODD_NAMES, names[35], "crop 39", "+cmd", names[40]]
    assert [label for _, label in rows_of(saved)[1:]] == expected
    cells = pd.read_csv(saved, dtype=str).to_numpy().ravel()
    assert not [cell for cell in cells if cell.startswith(tuple("=+-@")) or ";=" in cell]


def test_the_crosshair_is_on_the_point_and_its_row_is_saved_whole(browser, tmp_path):
    pixels = np.zeros((400, 500, 4), np.float32)
    pixels[200:, :, 3] = 100
    rows, columns = np.array([150, 0, 399]), np.array([260, 499, 3])
    pixels[rows, columns, 2] = 100
    place = Georeferencing((400, 500), CRS.from_epsg(32633), Affine(2, 0, 500_000, 0, -2, 5_000_000))
    xs, ys = place.to_world(columns + 0.5, rows + 0.5)
    points = pd.DataFrame(
        {"x": xs, "y": ys, "map_class": "secret", "share": [0.25, 1 / 3, None], "label": ""}
    )
    path = tmp_path / "label.html"
    write_point_page(path, points, lambda at: pixels[at.toslices()], place, (3, 4, 1), "ab", save_as="p.csv")
    page = LabelPage(browser, path)
    for key in "2 1":
        assert page.text("figcaption").splitlines() == ["106 m across", "642 m across"]
        assert "secret" not in page.text("body") and not page.all(".guess")
        for image, cross in zip(page.all("#views img"), page.all(".crosshair"), strict=True):
            assert image.rect == pytest.approx(cross.rect, abs=0.5)
            content = base64.b64decode(image.get_attribute("src").partition(",")[2])
            red = matplotlib.image.imread(io.BytesIO(content), format="jpeg")[..., 0]
            assert np.unravel_index(red.argmax(), red.shape) == (len(red) // 2,) * 2
        page.press(key)
    saved = pd.read_csv(page.save())
    assert list(saved) == ["longitude", "latitude", "map_class", "share", "label"]
    assert saved["label"].fillna("").tolist() == ["b", "", "a"]
    np.testing.assert_allclose(saved["share"], points["share"])
    np.testing.assert_allclose(warp.transform(WGS84, place.crs, saved.longitude, saved.latitude), [xs, ys])
