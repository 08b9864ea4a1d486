"""From a map to a sample, through the labelling page, to the assessment."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from affine import Affine
from rasterio.warp import transform

import keras_rs
from keras_rs import KerasRSError
from tests.maps.drawing import write_map
from tests.pages.browsing import LabelPage
from tests.support import UTM, arrays, cli, write_raster

pytestmark = pytest.mark.xdist_group("points")
NAMES = [(1, "forest"), (2, "water")]


def two_classes(forest_columns):
    return np.repeat([[1] * forest_columns + [2] * (64 - forest_columns)], 64, axis=0).astype(np.uint8)


def test_the_saved_table_keeps_its_strata_on_imagery_in_another_crs(browser, tmp_path, rng):
    first = write_map(tmp_path / "first.tif", two_classes(8), NAMES)
    later = write_map(tmp_path / "later.tif", two_classes(32), NAMES)
    (west,), (north,) = transform(UTM["crs"], "EPSG:4326", [UTM["transform"].c], [UTM["transform"].f])
    degrees = {"crs": "EPSG:4326", "transform": Affine(2e-5, 0, west - 1e-4, 0, -2e-5, north + 1e-4)}
    imagery = write_raster(tmp_path / "photo.tif", rng.integers(0, 255, (90, 90, 3), np.uint8), **degrees)
    out = tmp_path / "sample"
    assert "label.html" in cli("assess", first, "--sample", 12, "--imagery", imagery, "--out", out).stdout

    page = LabelPage(browser, out / "label.html")
    assert page.text(".class span").split() == ["forest", "water"] and not page.text("#verdict")
    keys = "121122 21221"
    page.press(keys)
    points = keras_rs.draw_sample(first, 12)
    points["label"] = [{"1": "forest", "2": "water"}.get(key) for key in keys]
    points.to_csv(tmp_path / "by_hand.csv", index=False)
    saved, by_hand = (
        keras_rs.assess(later, table, field="id") for table in (page.save(), tmp_path / "by_hand.csv")
    )
    pd.testing.assert_frame_equal(saved.areas, by_hand.areas)
    assert saved.strata and saved.class_names == ["forest", "water"]


@pytest.mark.parametrize("grid", [UTM, UTM | {"transform": Affine(2, 0, 500_000, 0, 2, 5_000_000)}, {}])
def test_the_crosshair_is_on_the_point_and_no_imagery_is_striped(browser, tmp_path, grid):
    classes = write_raster(tmp_path / "map.tif", two_classes(32), **grid)
    points = keras_rs.draw_sample(classes, 4)
    with rasterio.open(classes) as dataset:
        rows, columns = rasterio.transform.rowcol(dataset.transform, points["x"], points["y"])
    pixels = np.random.default_rng(0).integers(1, 9, (64, 64, 3), np.uint8)
    pixels[20:, :, 2] = 200
    pixels[np.abs(rows), columns, 0] = 200
    keras_rs.draw_sample(
        classes, 4, tmp_path / "out", imagery=write_raster(tmp_path / "a.tif", pixels, **grid)
    )
    page = LabelPage(browser, tmp_path / "out/label.html")
    for _ in range(4):
        for image, cross in zip(page.all("#views img"), page.all(".crosshair"), strict=True):
            assert image.rect == pytest.approx(cross.rect, abs=0.5)
        close, wide = page.pictures("#views img")
        assert all(picture[len(picture) // 2, len(picture) // 2, 0] > 150 for picture in (close, wide))
        beyond = wide[..., 1][wide[..., 1] > 100]  # The imagery has no green.
        assert beyond.size and beyond.std() > 20
        page.press(" ")
    assert page.text("#summary") == "0 of 4 labelled"


def test_the_work_outlasts_other_imagery_and_a_second_interpreter_starts_anew(browser, tmp_path, rng):
    classes = write_map(tmp_path / "map.tif", two_classes(32), NAMES)
    spring, autumn = (
        write_raster(tmp_path / f"{name}.tif", rng.integers(0, 255, (64, 64, 3), np.uint8), **UTM)
        for name in "ab"
    )
    keras_rs.draw_sample(classes, 6, tmp_path / "anna", imagery=spring)
    LabelPage(browser, tmp_path / "anna/label.html").press("121")
    keras_rs.draw_sample(classes, 6, tmp_path / "anna", imagery=autumn, overwrite=True)
    page = LabelPage(browser, tmp_path / "anna/label.html")
    assert page.text("#count") == "3 of 6 labelled"
    saved = page.save()

    keras_rs.draw_sample(classes, 6, tmp_path / "ben", imagery=autumn)
    page = LabelPage(browser, tmp_path / "ben/label.html")
    assert page.text("#count") == "0 of 6 labelled"
    pd.read_csv(saved).round(9).to_csv(
        tmp_path / "spreadsheet.csv", sep=";", decimal=",", encoding="utf-8-sig"
    )
    page.load(tmp_path / "spreadsheet.csv")
    assert page.save().read_bytes() == saved.read_bytes()


@pytest.mark.filterwarnings("ignore:.*unfamiliar")
def test_a_change_maps_sample_shows_each_point_before_and_after(
    browser, model_file, tmp_path, monkeypatch, rng
):
    monkeypatch.chdir(tmp_path)
    for band, year in enumerate(("2000", "2003")):
        pixels = np.hstack(arrays(1)[0]) // 2
        pixels[rng.random(pixels.shape[:2]) < 0.8, band] += 120
        keras_rs.map_raster(
            model_file,
            write_raster(Path(f"{year}.tif"), pixels, **UTM),
            f"map{year}.tif",
            stride=8,
            match="none",
        )
    keras_rs.change("map2000.tif", "map2003.tif", "change")
    keras_rs.draw_sample("change/change.tif", 18, "sample")
    page = LabelPage(browser, Path("sample/label.html"))
    assert [text.partition(":")[0] for text in page.texts("figcaption")] == ["Before"] * 2 + ["After"] * 2
    assert [picture.mean(axis=(0, 1)).argmax() for picture in page.pictures("#views img")] == [0, 0, 1, 1]


def test_imagery_of_another_place_is_refused(tmp_path):
    classes = write_map(tmp_path / "map.tif", two_classes(8), NAMES)
    far = UTM | {"transform": Affine.translation(9000, 0) * UTM["transform"]}
    imagery = write_raster(tmp_path / "photo.tif", np.ones((64, 64, 3), np.uint8), **far)
    with pytest.raises(KerasRSError, match="same place"):
        keras_rs.draw_sample(classes, 6, tmp_path / "out", imagery=imagery)
    assert not (tmp_path / "out").exists()
