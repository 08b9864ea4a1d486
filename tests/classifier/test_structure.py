"""A builder's record is true, survives a file, and is inferred alike for a network that has none."""

import keras
import pytest

import keras_rs
from keras_rs.classifier.structure import structure_of
from keras_rs.models.registry import MODELS

RESNET = {"weights": None, "config": MODELS["resnet50"].tiny["config"]}
SMALL = {
    "lpcnn": {"width": 0.1, "padding": "valid"},
    "hcsae": {"units": (4, 6), "patch_sizes": (5, 2), "grids": (8, 2)},
    "gbrcn": {"learners": 2, "width": 0.05},
    "dinov2": {"weights": None, "config": MODELS["dinov2"].tiny["config"]},
    "resnet50": RESNET,
}


@pytest.mark.parametrize("family", SMALL)
def test_a_record_equals_what_one_pass_measures(family):
    network = getattr(keras_rs, family)(3, (84, 84, 4), **SMALL[family])
    recorded = structure_of(network)
    inferred = structure_of(keras.Sequential([keras.Input((84, 84, 4)), network]))
    # HCSAE's zooms share each encoder, so its record names the layer that passes on the first zoom's maps.
    names = [stage.name.removeprefix(f"{family}/").replace("encoder", "codes") for stage in inferred.stages]
    measured = {name: stage[1:4] for name, stage in zip(names, inferred.stages, strict=True)}
    assert measured == {stage.name: stage[1:4] for stage in recorded.stages}
    assert inferred.classifiers == [f"{family}/{name}" for name in recorded.classifiers]
    assert inferred.pixels == recorded.pixels


def test_a_record_survives_a_file(tmp_path):
    network = keras_rs.resnet50(3, (32, 32, 4), **RESNET)
    network.save(tmp_path / "network.keras")
    loaded = structure_of(keras.saving.load_model(tmp_path / "network.keras"))
    assert loaded == structure_of(network)
    assert (loaded.pixels, loaded.added[-1]) == ("0_to_255", "logits")


def test_a_network_that_grew_from_ours_has_its_own_classifier():
    trunk = keras_rs.resnet50(5, **RESNET)
    features = trunk.get_layer("pooled").output
    structure = structure_of(keras.Model(trunk.input, keras.layers.Dense(3, name="mine")(features)))
    assert [stage[:2] for stage in structure.stages] == [("stage_1", 4), ("stage_2", 8)]
    assert (structure.classifiers, structure.pixels) == (["mine"], "0_to_255")
