"""From a map to a sample, through the labelling page, to the assessment."""

import numpy as np
import pandas as pd
import pytest
from affine import Affine
from rasterio.warp import transform

import keras_rs
from keras_rs import KerasRSError
from keras_rs.evaluation import label_page
from tests.evaluation.labelling import LabelPage
from tests.maps.drawing import write_map
from tests.support import UTM, arrays, cli, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::keras_rs.KerasRSWarning")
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
    points[["x", "y", "label"]].to_csv(tmp_path / "no_strata.csv", index=False)
    tables = (page.save(), tmp_path / "by_hand.csv", tmp_path / "no_strata.csv")
    saved, by_hand, no_strata = (keras_rs.assess(later, table).areas for table in tables)
    pd.testing.assert_frame_equal(saved, by_hand)
    assert not np.allclose(saved["estimated_m2"], no_strata["estimated_m2"])


def test_a_map_finds_its_imagery_after_both_have_moved(model_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_raster(tmp_path / "job/in/ortho.tif", np.hstack(arrays(1)[0]))  # It has no georeferencing.
    keras_rs.map_raster(model_file, "job/in/ortho.tif", "job/out/map.tif", stride=16)
    (tmp_path / "job").rename("moved")
    centres = []
    around = label_page._around
    monkeypatch.setattr(label_page, "_around", lambda *given: centres.append(given[2]) or around(*given))
    points = keras_rs.draw_sample("moved/out/map.tif", 6, "with")
    assert np.array_equal(centres[-6:], np.column_stack([-points["y"], points["x"]]))
    assert (tmp_path / "with/label.html").exists()

    (tmp_path / "moved/in/ortho.tif").unlink()
    assert "--imagery" in cli("assess", "moved/out/map.tif", "--sample", 6, "--out", "without").stdout
    assert [path.name for path in (tmp_path / "without").iterdir()] == ["sample.csv"]


def test_imagery_of_another_place_is_refused(tmp_path):
    classes = write_map(tmp_path / "map.tif", two_classes(8), NAMES)
    far = UTM | {"transform": Affine.translation(9000, 0) * UTM["transform"]}
    imagery = write_raster(tmp_path / "photo.tif", np.ones((64, 64, 3), np.uint8), **far)
    with pytest.raises(KerasRSError, match="same place"):
        keras_rs.draw_sample(classes, 6, tmp_path / "out", imagery=imagery)
    assert not (tmp_path / "out").exists()
