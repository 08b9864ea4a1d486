"""Models that a release wrote open for ever, with the same answers."""

from pathlib import Path

import numpy as np
import pytest

import keras_rs
from keras_rs.training.registry import MODELS
from tests.support import CLASSES

FILES = sorted(Path(__file__).parent.glob("format_*/*.keras"))


def test_every_architecture_is_kept():
    assert {path.stem for path in FILES} >= set(MODELS)


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_opens_with_the_same_answers(path):
    model, expected = keras_rs.load_model(path), np.load(path.with_suffix(".npz"))
    assert model.class_names == list(CLASSES)
    assert model.tile_size == (32, 32)
    np.testing.assert_allclose(model(expected["images"]), expected["probabilities"], atol=1e-4)
