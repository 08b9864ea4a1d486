"""Gives a preset of format 1 the summary by which it notices unfamiliar imagery. Its answers stay the same.

python benchmarks/summarise_preset.py PRESET FOLDER

FOLDER holds the scenes that it was trained on. Its test scenes have no part in the summary.
"""

import dataclasses
import sys

import numpy as np
from make_preset import save_preset

import keras_rs
from keras_rs.classifier.novelty import FeatureSummary
from keras_rs.data.scenes.scene_set import records
from keras_rs.data.scenes.splits import group_numbers
from keras_rs.presets import preset_record

MOST_SCENES = 5000


def main(name: str, folder: str) -> None:
    scenes, held = keras_rs.load_scenes(folder), set(preset_record(name)["test_scenes"].split())
    trained_on = [index for index, scene in enumerate(records(scenes)) if scene.key not in held]
    if len(scenes) - len(trained_on) != len(held):
        sys.exit(f"{folder} lacks the test scenes of {name}, so it is another data set.")
    scenes = scenes.subset(sorted(np.random.default_rng(0).permutation(trained_on)[:MOST_SCENES]))
    summary = FeatureSummary.of(keras_rs.embed(name, scenes), group_numbers(records(scenes)))
    model = keras_rs.load_model(name)
    metadata = dataclasses.replace(model.metadata, novelty=summary)
    save_preset(keras_rs.SceneClassifier(model.preparation, model.network, metadata, model.views), name)


if __name__ == "__main__":
    main(*sys.argv[1:])
