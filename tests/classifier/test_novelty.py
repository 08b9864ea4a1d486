import json
import warnings

import numpy as np
import pytest

from keras_rs import KerasRSWarning
from keras_rs.classifier.novelty import FeatureSummary, warn_of_novelty


@pytest.mark.parametrize("width", [16, 700])
def test_a_cluster_that_training_lacked_is_unfamiliar_and_the_others_are_not(rng, width):
    centres = rng.normal(size=(6, width))
    training, familiar, other = (
        centres[rng.choice(classes, 400)] + 0.3 * rng.normal(size=(400, width)) for classes in (5, 5, [5])
    )
    summary = FeatureSummary.of(training, np.arange(400))
    assert 0 < np.mean(summary.scores(familiar) > 1) < 0.1
    assert np.mean(summary.scores(other) > 1) > 0.95
    restored = FeatureSummary.from_config(json.loads(json.dumps(summary.to_config())))
    np.testing.assert_array_equal(restored.scores(other), summary.scores(other))


def test_near_copies_in_a_group_do_not_make_everything_else_unfamiliar(rng):
    training = rng.normal(size=(40, 1, 32)) + 0.01 * rng.normal(size=(40, 8, 32))
    summary = FeatureSummary.of(training.reshape(320, 32), np.arange(320) // 8)
    assert np.mean(summary.scores(rng.normal(size=(200, 32))) > 1) <= 0.1


def test_equal_features_have_no_summary():
    assert FeatureSummary.of(np.ones((9, 4)), np.arange(9)) is None


def test_the_warning_gives_the_share_and_spares_what_chance_explains():
    with pytest.warns(KerasRSWarning, match=r"100% of the tiles \(1 of 1\)"):
        warn_of_novelty(1, 1, "tiles")
    with warnings.catch_warnings(action="error"):
        warn_of_novelty(1, 5)
        warn_of_novelty(42, 420)
