import json
import re
from dataclasses import replace

import numpy as np
import pytest

import keras_rs
from keras_rs.inference.exporting.card import write_card
from keras_rs.inference.exporting.formats import FORMATS, Export, embedded_entries
from tests.inference.support import with_metadata
from tests.maps.drawing import box, write_shapes
from tests.pages.browsing import Page
from tests.support import UTM, arrays, write_raster


def card(model, folder, format="onnx", metrics=None):
    """The STAC item, and all the text that goes out with an export."""
    export = Export(folder / "m", format, folder / "card.html", folder / "stac.json", 4, 0, 1, False)
    write_card(folder, model, export, metrics)
    item = export.stac_item.read_text(encoding="utf-8")
    return json.loads(item), item + export.card.read_text(encoding="utf-8") + str(embedded_entries(model))


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("changes", [{}, {"architecture": "_f", "recipe": {}}])
def test_the_item_has_what_stac_and_its_model_extension_require(format, changes, model, tmp_path):
    item, _ = card(with_metadata(model, **changes), tmp_path, format)
    assert {"type", "stac_version", "id", "geometry", "properties", "links", "assets"} <= set(item)
    assert item["geometry"] is None and "bbox" not in item
    assert "https://stac-extensions.github.io/mlm/v1.5.2/schema.json" in item["stac_extensions"]
    properties = item["properties"]
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", properties["datetime"])
    assert re.fullmatch(r"[a-zA-Z][\w.\- ]+[a-zA-Z0-9]", properties["mlm:name"], re.ASCII)
    assert properties["mlm:architecture"] and properties.get("mlm:hyperparameters") != {}
    [given], [output] = properties["mlm:input"], properties["mlm:output"]
    assert given["name"] and given["bands"] == [band["name"] for band in properties["bands"]]
    assert output["name"] and output["tasks"] == properties["mlm:tasks"] == ["scene-classification"]
    for array in (given["input"], output["result"]):
        assert len(array["shape"]) == len(array["dim_order"]) and array["data_type"] == "float32"
    assert "bands" in given["input"]["dim_order"]
    assert [entry["value"] for entry in output["classification:classes"]] == [0, 1, 2]
    [asset] = [asset for asset in item["assets"].values() if "mlm:model" in asset["roles"]]
    assert asset["href"].startswith("./") and asset["mlm:artifact_type"]


@pytest.mark.parametrize(
    ("names", "short"),
    [
        (("森林", "河流", "forêt"), ["class_0", "class_1", "foret_2"]),
        (("a b", "a_b", "a_b_0"), ["a_b_0", "a_b_1", "a_b_0_2"]),
        (("лес 1", "луг 1", "<b>"), ["1_0", "1_1", "b_2"]),
        (("bare soil", "forêt", "01"), ["bare_soil", "foret", "01"]),
    ],
)
def test_class_names_stay_distinct(names, short, model, tmp_path):
    item, _ = card(with_metadata(model, class_names=names), tmp_path)
    classes = item["properties"]["mlm:output"][0]["classification:classes"]
    assert [(entry["name"], entry["description"]) for entry in classes] == list(
        zip(short, names, strict=True)
    )


@pytest.mark.parametrize(
    ("settings", "source"),
    [
        ({"start": "/home/anna/runs/first/model.keras"}, "model.keras"),
        ({"start": "anna/first"}, "first"),
        ({"start": "C:\\Users\\anna\\first", "weights": "/home/anna/w.h5"}, "first"),
        ({"start": "lpcnn_eurosat"}, "lpcnn_eurosat"),
        ({"weights": "anna/w.weights.h5"}, "w.weights.h5"),
        ({"weights": "facebook/dinov2-small"}, "facebook/dinov2-small"),
        ({}, None),
    ],
)
def test_pretraining_is_named_without_a_local_path(settings, source, model, tmp_path):
    item, text = card(with_metadata(model, recipe=model.recipe | settings), tmp_path)
    assert item["properties"]["mlm:pretrained"] is (source is not None)
    assert item["properties"]["mlm:pretrained_source"] == source
    assert "anna" not in text and str(tmp_path) not in text


def test_the_item_describes_stored_values_which_the_model_scales_itself(model, tmp_path):
    imagery = model.metadata.imagery
    bands = tuple(replace(band, scale=1e-4, offset=-0.1) for band in imagery.bands)
    scaled = with_metadata(model, imagery=replace(imagery, bands=bands, scale=0.5, offset=-10.0))
    properties = card(scaled, tmp_path)[0]["properties"]
    assert properties["mlm:input"][0]["value_scaling"] is None
    band = properties["bands"][0]
    assert 3000 * band["raster:scale"] + band["raster:offset"] == pytest.approx(0.2)
    assert band["statistics"]["mean"] * 0.5 - 10 == pytest.approx(imagery.mean[0])


def test_a_multi_label_card_has_its_own_metrics(model, tmp_path):
    metrics = {"mean_average_precision": 0.912, "micro_f1": 0.8, "macro_f1": 0.7, "scene_count": 9}
    item, text = card(
        with_metadata(model, multi_label=True, thresholds=(0.5,) * 3), tmp_path, metrics=metrics
    )
    assert item["properties"]["keras_rs:metrics"] == metrics
    assert item["properties"]["keras_rs:thresholds"] == [0.5] * 3
    assert "mean average precision of 91.2" in text


def run_the_cards_lines(browser, export, monkeypatch):
    """The variables that they leave."""
    page = Page(browser, export.card)
    monkeypatch.chdir(export.card.parent)
    variables = {}
    exec(page.text("#use"), variables)
    return page, variables


@pytest.mark.parametrize("format", FORMATS)
def test_the_cards_lines_call_the_export(format, browser, trained, tmp_path, monkeypatch, capsys):
    names = ("it's <b>", 'a "\\" b', "水")
    model = with_metadata(trained("lpcnn"), class_names=names)  # Its scenes are 32 px high and 40 px wide.
    export = keras_rs.export(model, tmp_path / f"anna's model{FORMATS[format].suffix}", format)
    page, variables = run_the_cards_lines(browser, export, monkeypatch)
    expected = np.asarray(model(variables["image"]))
    assert variables["image"].shape == (1, 32, 40, 3)
    np.testing.assert_allclose(variables["probabilities"], expected, atol=1e-3)
    assert capsys.readouterr().out.splitlines()[-1] == names[expected.argmax()]
    assert "32 px high and 40 px wide" in page.text("body")


def test_a_map_models_card_gives_its_cells_and_credits_no_backbone_that_it_lacks(
    browser, tmp_path, monkeypatch
):
    raster = write_raster(tmp_path / "in.tif", np.hstack(arrays(1, shape=(64, 32))[0]), **UTM)
    labels = write_shapes(tmp_path / "a.geojson", [(box(8, 8, 24, 24), "a"), (box(8, 72, 24, 88), "b")])
    run = keras_rs.train_map(raster, labels, tmp_path / "run", weights=None, suggest=0)
    export = keras_rs.export(run.folder, tmp_path / "cells.onnx")
    page, variables = run_the_cards_lines(browser, export, monkeypatch)
    cells = variables["image"].shape[1] // run.stride
    assert variables["cell_probabilities"].shape == (1, cells, cells, 2)
    item = export.stac_item.read_text("utf-8")
    assert "cell_probabilities" in item and "dino" not in (item + page.text("body")).casefold()
