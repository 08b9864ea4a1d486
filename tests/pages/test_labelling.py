"""The labelling page, in a real browser."""

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver import ActionChains, Keys

from keras_rs.pages.labelling import Item, write_label_page
from keras_rs.pages.rendering import data_uri
from keras_rs.tables import read_table
from tests.pages.browsing import LabelPage

pytestmark = pytest.mark.xdist_group("labelling")
ODD_NAMES = ["</script><b>x</b>", "=1+1", 'a "b", c', "水田", "01", "constructor", "-3;=4"]


def scenes_page(browser, folder, class_names, guesses=(None,) * 6, earlier=()):
    pictures = [data_uri(np.zeros((4, 4, 3)))]
    items = [Item([f"{n}.tif"], f"{n}.tif", pictures, guess) for n, guess in enumerate(guesses)]
    earlier = [Item([name], name, pictures, label=label) for name, label in earlier]
    folder.mkdir(exist_ok=True)
    path = folder / "label.html"
    write_label_page(path, items, ["path"], class_names, save_as="a.csv", next_step="", earlier=earlier)
    return LabelPage(browser, path)


def saved_labels(page):
    table = read_table(page.save(), lambda keys: "label" in keys)
    assert table.header == ["path", "label"]
    return {path.removesuffix(".tif"): label for path, label in table.rows}


def test_keys_label_skip_and_go_back_and_a_reload_loses_nothing(browser, tmp_path):
    page = scenes_page(browser, tmp_path, ["forest", "water"], ["water"] * 6, [("old.tif", "forest")])
    assert "guess: water" in page.text("#verdict")
    page.press("1", Keys.ENTER, " ", "9", "1", Keys.BACKSPACE)  # No class has the key 9.
    assert page.text("#verdict") == "Your label: forest"
    page.press("2", "/", "Rvier", Keys.ENTER)
    page.rename(2, "river")
    browser.refresh()
    assert (page.text("#count"), page.text("#caption")) == ("4 of 6 labelled", "6 of 6 · 5.tif")
    page.press("3", Keys.LEFT, Keys.DELETE, Keys.RIGHT)
    page.one("#revisit").click()
    assert page.text("#caption") == "3 of 6 · 2.tif"
    assert saved_labels(page) == {"old": "forest", "0": "forest", "1": "water", "3": "water", "4": "river"}

    page = scenes_page(browser, tmp_path, [], [None] * 3)  # The next round, under the same name.
    assert page.text("#count") == "0 of 3 labelled"
    page.press("2nd  growth ", Keys.ENTER, "/", "2ND growth", Keys.ENTER)
    assert (page.text(".class span"), page.text("#count")) == ("2nd growth", "2 of 3 labelled")


def test_the_same_page_in_two_folders_keeps_two_sets_of_labels(browser, tmp_path):
    scenes_page(browser, tmp_path / "anna", ["forest", "water"]).press("11")
    second = scenes_page(browser, tmp_path / "ben", ["forest", "water"])
    assert second.text("#count") == "0 of 6 labelled"
    second.press("2")
    assert saved_labels(LabelPage(browser, tmp_path / "anna/label.html")) == {"0": "forest", "1": "forest"}


def test_earlier_labels_are_renamed_merged_and_corrected_and_no_key_moves(browser, tmp_path):
    earlier = [("a.tif", "forrest"), ("b.tif", "forest"), ("c.tif", "watr"), ("d.tif", "watr")]
    page = scenes_page(browser, tmp_path, ["forrest", "forest", "watr"], ["watr"] * 3, earlier)
    page.rename(2, "water")
    page.rename(0, "Forest")
    assert page.texts(".class kbd, .class span") == ["2", "forest", "3", "water"]
    page.press(Keys.LEFT)
    assert page.text("#caption") == "Earlier label 4 of 4 · d.tif"
    page.press("2", "1", "3", Keys.ENTER)
    expected = {"a": "forest", "b": "forest", "c": "water", "d": "forest", "0": "water", "1": "water"}
    assert saved_labels(page) == expected


def test_typing_a_name_or_clicking_twice_labels_one_scene_and_can_be_undone(browser, tmp_path):
    page = scenes_page(browser, tmp_path, [f"crop {number}" for number in range(21)])
    page.press("12", Keys.LEFT, Keys.LEFT, "beach")
    assert page.text("#count") == "2 of 6 labelled"
    page.press(Keys.ENTER)
    assert page.text("#last") == "1 of 6: beach, was crop 0" and page.all("#last img")
    page.press(Keys.RIGHT)
    ActionChains(browser).double_click(page.all(".class")[4]).perform()
    assert saved_labels(page) == {"0": "beach", "1": "crop 1", "2": "crop 4"}
    page.one("#undo").click()
    ActionChains(browser).key_down(Keys.CONTROL).send_keys("z").key_up(Keys.CONTROL).perform()
    assert saved_labels(page) == {"0": "crop 0", "1": "crop 1"} and "beach" not in page.text("#classes")


def test_the_number_keys_work_on_azerty(browser, tmp_path):
    page = scenes_page(browser, tmp_path, ["forest", "water", "town"])
    for key, code in (("&", "Digit1"), ("é", "Digit2"), ('"', "Digit3"), ("1", "Numpad1")):
        browser.execute_cdp_cmd(
            "Input.dispatchKeyEvent", {"type": "keyDown", "key": key, "text": key, "code": code}
        )
    assert list(saved_labels(page).values()) == ["forest", "water", "town", "forest"]


@pytest.mark.parametrize("separator", "|;")
def test_a_name_that_a_table_would_split_is_refused(browser, tmp_path, separator):
    page = scenes_page(browser, tmp_path, ["forest"])
    page.press(f"a{separator}b", Keys.ENTER)
    assert f"cannot hold {separator}" in page.text("#message")
    page.press(Keys.ESCAPE)
    page.rename(0, f"a{separator}b")
    assert (page.text(".class span"), page.text("#count")) == ("forest", "0 of 6 labelled")


def test_a_refused_download_is_not_called_saved(browser, tmp_path):
    page = scenes_page(browser, tmp_path, ["forest"])
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "deny"})
    page.press("1")
    page.one("#save").click()
    assert "Check that a.csv is among your downloads" in page.text("#message")
    assert "Saved" not in page.text("body") and "✓" not in page.text("body")


def test_odd_names_stay_text_and_are_loaded_as_they_were_saved(browser, tmp_path):
    names = [*ODD_NAMES, *(f"crop {number}" for number in range(40))]
    page = scenes_page(browser, tmp_path / "a", names, [ODD_NAMES[0]] * 10, [("@old.tif", "=1+1")])
    assert page.texts(".class span") == names and ODD_NAMES[0] in page.text("#verdict")
    page.press("1234567", "p 39", Keys.DOWN, Keys.ENTER, "/", "+cmd", Keys.ENTER)
    page.all(".class")[40].click()
    labels = saved_labels(page)
    assert list(labels.values()) == ["=1+1", *ODD_NAMES, "crop 39", "+cmd", names[40]]
    saved = page.save()
    cells = pd.read_csv(saved, dtype=str).to_numpy().ravel()
    assert not [cell for cell in cells if cell.startswith(tuple("=+-@")) or ";=" in cell]

    other = scenes_page(browser, tmp_path / "b", names, [None] * 10, [("@old.tif", "01")])
    (tmp_path / "foreign.csv").write_text("path,label\nx.tif,forest\n")
    other.load(tmp_path / "foreign.csv")
    assert "no label for any of these scenes" in other.text("#message")
    other.load(saved)
    assert saved_labels(other) == labels
