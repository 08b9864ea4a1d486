import numpy as np
import pytest

from keras_rs.training.active_learning import choose_to_label


def clusters(rng, sizes, spread=0.3):
    classes = np.repeat(np.arange(len(sizes)), sizes)
    centres = rng.normal(size=(len(sizes), 32))
    return centres[classes] + spread * rng.normal(size=(len(classes), 32)), classes, centres


def test_without_labels_it_takes_a_typical_example_of_each_cluster(rng):
    features, classes, centres = clusters(rng, [200, 100, 50, 30, 20])
    chosen = choose_to_label(features, np.full(len(classes), -1), 5)
    assert sorted(classes[chosen]) == [0, 1, 2, 3, 4] and classes[chosen[0]] == 0
    distances = np.linalg.norm(features - centres[classes], axis=1)
    assert distances[chosen].mean() < np.percentile(distances, 25)


def test_it_takes_unsure_examples_that_differ(rng):
    features, classes, _ = clusters(rng, [60] * 8, spread=0.5)
    labels = np.where(np.arange(len(classes)) % 60 == 0, classes, -1)
    doubt = np.where(classes < 3, 0.4, 0.05) + rng.uniform(0, 0.05, len(classes))
    chosen = choose_to_label(features, labels, 3, probabilities=np.column_stack([doubt, 1 - doubt]))
    assert sorted(classes[chosen]) == [0, 1, 2]


def test_it_finds_a_class_without_a_label_that_the_model_is_sure_of(rng):
    features, classes, _ = clusters(rng, [200, 200, 30])
    labels = np.where((np.arange(len(classes)) % 20 == 0) & (classes < 2), classes, -1)
    doubt = np.where(classes == 2, 0.001, rng.uniform(0.01, 0.5, len(classes)))
    assert 2 in classes[choose_to_label(features, labels, 5)]
    assert 2 in classes[choose_to_label(features, labels, 5, probabilities=np.c_[doubt, 1 - doubt])]


@pytest.mark.parametrize("labels", [[-1] * 4, [0, -1, -1, -1], [0, 2, -1, -1], [0, 1, 1, -1], [0, 1, 0, 1]])
def test_it_takes_each_unlabelled_example_once_even_if_all_are_alike(labels):
    labels = np.array(labels)
    assert sorted(choose_to_label(np.ones((4, 3)), labels, 9)) == np.flatnonzero(labels < 0).tolist()
