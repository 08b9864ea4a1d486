import tracemalloc

import numpy as np
import pytest

from keras_rs.training.label_propagation import neighbour_graph, propagate, with_unlabelled
from keras_rs.training.linear_head import fit_linear_head
from keras_rs.training.ridge import LabelledFeatures


def clusters(counts, random):
    """Classes far apart in a few directions, and noise in many."""
    labels = np.repeat(np.arange(len(counts)), counts)
    return (
        4 * np.eye(60)[labels].repeat(4, axis=1)[:, :60] / 2 + random.normal(size=(len(labels), 60))
    ), labels


def accuracies(shots, unlabelled_counts, seed):
    random = np.random.default_rng(seed)
    features, labels = clusters([shots] * 4, random)
    targets = np.eye(4, dtype=np.float32)[labels]
    alone = fit_linear_head(features, targets, kind="ridge")
    labelled = LabelledFeatures(features, targets, np.ones(len(labels)), np.arange(len(labels)), False)
    both = with_unlabelled(alone, labelled, clusters(unlabelled_counts, random)[0])
    assert np.isfinite(both.held_out_logits).all() == (shots > 1)
    test, truth = clusters([200] * 4, random)
    return [np.mean(head.logits(test).argmax(axis=1) == truth) for head in (alone, both)]


@pytest.mark.parametrize(
    "counts", [[60] * 4, [100, 100, 10, 10], [50] * 7], ids=["even", "uneven", "other classes"]
)
@pytest.mark.parametrize(("shots", "gain"), [(1, 0.03), (5, -0.01)])
def test_unlabelled_examples_help_one_label_a_class_and_do_not_harm_five(counts, shots, gain):
    alone, both = np.mean([accuracies(shots, counts, seed) for seed in range(4)], axis=0)
    assert both > alone + gain


def test_a_cluster_that_no_label_reaches_has_no_weight(rng):
    labels = np.arange(90) % 3
    features = np.eye(3)[labels] + rng.normal(0, 0.05, (90, 3))
    seeds = np.zeros((90, 2))
    seeds[:2] = np.eye(2)
    targets, weights = propagate(neighbour_graph(features), seeds)
    assert (targets.argmax(axis=1) == labels)[labels < 2].all()
    assert weights[labels < 2].min() > 0.5 and not weights[labels == 2].any()


def test_the_graph_needs_no_table_of_all_distances(rng):
    features = rng.normal(size=(6000, 32)).astype(np.float32)
    tracemalloc.start()
    graph = neighbour_graph(features)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6000**2 / 4
    cosines = features[1:] @ features[0] / np.linalg.norm(features[1:], axis=1)
    assert graph[[0], 1 + np.argsort(cosines)[-10:]].all()
