import re

import numpy as np

import keras_rs
from keras_rs.evaluation.label_errors import find_suspects
from keras_rs.models.registry import MODELS
from tests.support import write_folder


def test_the_report_lists_planted_mistakes_first(tmp_path):
    data = write_folder(tmp_path / "scenes", 16)
    planted = {"scene03.tif": "stripes", "scene20.tif": "checks", "scene40.tif": "smooth"}
    for name, wrong in planted.items():
        next(data.glob(f"*/{name}")).rename(data / wrong / name)
    keras_rs.train_run("lpcnn", data, tmp_path / "run", train_ratio=1, **MODELS["lpcnn"].tiny)
    section = (tmp_path / "run" / "report.html").read_text().partition('id="suspects"')[2]
    listed = re.findall(r"<b>(\w+)</b>, looks like (\w+)\s*<br><small>(.*?)</small>", section)
    assert set(listed[:3]) == {
        ("stripes", "checks", "scene03.tif"),
        ("checks", "smooth", "scene20.tif"),
        ("smooth", "stripes", "scene40.tif"),
    }


def test_small_classes_and_empty_scenes_are_not_suspected(rng):
    labels = np.array([0] * 30 + [1] * 30 + [2, 2, 3])
    features = np.eye(8)[labels] + rng.normal(0, 0.02, (len(labels), 8))
    features[5] = np.nan
    assert find_suspects(features, np.eye(5)[labels]) == []
    labels[7] = 1
    assert [suspect[:2] for suspect in find_suspects(features, np.eye(5)[labels])] == [(7, 0)]
    assert find_suspects(np.ones((9, 4)), np.eye(3)[np.arange(9) % 3]) == []


def test_a_missing_and_an_extra_label_are_found(rng):
    targets = (np.arange(80)[:, None] >> np.arange(3) & 1).astype(float)
    features = targets + rng.normal(0, 0.05, targets.shape)
    targets[3, 1], targets[8, 2] = 0, 1
    assert {suspect[:2] for suspect in find_suspects(features, targets, True)[:2]} == {(3, 1), (8, 2)}
