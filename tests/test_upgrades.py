"""What earlier formats stored becomes today's, whatever today's defaults are."""

import json
import shutil
from contextlib import nullcontext
from dataclasses import asdict, replace
from pathlib import Path

import pytest

import keras_rs
from keras_rs import KerasRSError
from keras_rs.inference.saved import find_saved
from keras_rs.models.registry import MODELS
from keras_rs.runs.plan import plan_job
from keras_rs.runs.request import Request
from keras_rs.training.checkpoints import read_checkpoint, write_checkpoint
from keras_rs.training.recipes import GeneralRecipe
from keras_rs.upgrades import recipe_fields
from tests.support import arrays, noted, scene_set, write_folder

RELEASED = Path(__file__).parent / "released"


@pytest.mark.parametrize("path", sorted(RELEASED.glob("format_*/*.keras")), ids=lambda path: path.stem)
def test_a_stored_recipe_gains_every_field_that_was_added(path):
    missing = set(MODELS[path.stem].recipe("fast", {}).names()) - set(find_saved(path).metadata.recipe)
    assert not missing, "Give these a row in recipe_fields._ADDED_SETTINGS."


def test_a_recipes_revision_follows_its_values_but_not_an_added_field(monkeypatch):
    recipe = asdict(GeneralRecipe(normalisation="z_score"))
    assert recipe_fields.recipe_revision("mine", recipe) == "", "Give new fields a row in _ADDED_SETTINGS."
    assert recipe_fields.recipe_revision("mine", recipe | {"jitter": 0.3}) != ""
    monkeypatch.setattr(
        recipe_fields, "_ADDED_SETTINGS", [*recipe_fields._ADDED_SETTINGS, (3, ["own"], {"new": [1]})]
    )
    assert recipe_fields.recipe_revision("mine", recipe | {"new": (1,)}) == ""
    assert recipe_fields.recipe_revision("mine", recipe | {"new": (2,)}) != ""


@pytest.mark.parametrize("version", ["format_1", "format_2", "format_3"])
def test_a_changed_default_does_not_reach_a_stored_run(version, tmp_path, monkeypatch):
    runs = RELEASED / version / "runs"
    path = shutil.copy(runs / "lpcnn" / "checkpoint.npz", tmp_path / "checkpoint.npz")
    changed = replace(MODELS["lpcnn"].recipe("fast", {}), momentum=0.5, dropout=0.4, views=8)
    monkeypatch.setitem(MODELS, "lpcnn", replace(MODELS["lpcnn"], recipes={"fast": changed}))
    request = Request.of("lpcnn", "fast", json.loads((runs / "lpcnn" / "settings.json").read_text()))
    training, test = keras_rs.load_scenes(runs / "scenes").split()
    # Only a run that does not name its recipe could have been meant to get another.
    said = noted("goes on as it began.*momentum=0.9")
    with nullcontext() if version == "format_3" else said:
        job = plan_job(request, training, test=test, resume=path)
    assert (job.recipe.momentum, job.recipe.dropout, job.recipe.views) == (0.9, 0.2, 1)
    assert (job.recipe.optimizer, job.recipe.filters, job.recipe.pools) == ("adam", None, None)
    assert job.checkpoint.done == read_checkpoint(path).done > 0


@pytest.mark.parametrize(
    ("recipe", "settings", "cause"),
    [
        ("best", {"dropout": 0.3}, "was fast, and is now best"),
        ("fast", {}, "dropout was 0.3, and is now 0.1"),
    ],
)
def test_another_recipe_or_a_dropped_setting_is_refused(recipe, settings, cause, tmp_path):
    path, scenes = tmp_path / "checkpoint.npz", scene_set(2)
    write_checkpoint(path, plan_job(Request.of("lpcnn", "fast", {"dropout": 0.3}), scenes).checkpoint)
    with pytest.raises(KerasRSError, match=cause):
        plan_job(Request.of("lpcnn", recipe, settings), scenes, resume=path)


def test_a_run_without_class_names_numbers_text_labels_as_text(tmp_path):
    def resumed(scenes):
        checkpoint = plan_job(Request.of("lpcnn"), scenes).checkpoint
        del checkpoint.identity["classes"]
        write_checkpoint(tmp_path / "checkpoint.npz", checkpoint)
        return plan_job(Request.of("lpcnn"), scenes, resume=tmp_path / "checkpoint.npz").scenes.class_names

    assert resumed(keras_rs.load_scenes(write_folder(tmp_path / "a", 1, ("10", "2", "1")))) == [
        "1",
        "10",
        "2",
    ]
    images, labels = arrays(1)[0], ["10", "2", "1"]
    assert resumed(keras_rs.load_scenes(images, labels)) == ["1", "10", "2"]
    assert resumed(keras_rs.load_scenes(images, [10, 2, 1])) == ["1", "2", "10"]
    assert resumed(keras_rs.load_scenes(images, [0, 1, 1], class_names=["b", "a"])) == ["b", "a"]
