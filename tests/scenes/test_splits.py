from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_rs import KerasRSError, load_scenes
from keras_rs.scenes import splits
from keras_rs.scenes.ground import linked, sharing
from tests.support import arrays, noted, scene_set, write_folder

quick = settings(derandomize=True, deadline=None, max_examples=60)
RATIOS, SEEDS = st.floats(0.05, 0.95), st.integers(0, 1000)


class Item(NamedTuple):
    label: str
    key: str
    digest: str
    group: str | None = None


def hold_out(scenes, ratio, seed, multi_label=False):
    links = [sharing([scene.digest for scene in scenes]), sharing([scene.group for scene in scenes])]
    return splits.hold_out(scenes, linked(len(scenes), links), ratio, seed, multi_label)


FACTS = st.tuples(st.sampled_from("abc"), st.integers(0, 60), st.none() | st.sampled_from("pqrstu"))
SETS = st.lists(FACTS, min_size=1, max_size=40).map(
    lambda rows: [
        Item(label, str(key), str(pixels), group) for key, (label, pixels, group) in enumerate(rows)
    ]
)


@quick
@given(SETS, RATIOS, SEEDS)
def test_related_scenes_stay_together_and_every_class_trains(scenes, ratio, seed):
    held = hold_out(scenes, ratio, seed)
    test, train = (
        [scenes[index] for index in held],
        [scene for index, scene in enumerate(scenes) if index not in held],
    )
    assert not {scene.digest for scene in test} & {scene.digest for scene in train}
    assert not {scene.group for scene in test} & {scene.group for scene in train} - {None}
    assert {scene.label for scene in train} == {scene.label for scene in scenes}


@quick
@given(SETS, RATIOS, SEEDS, st.randoms(use_true_random=False))
def test_listing_order_does_not_matter(scenes, ratio, seed, random):
    shuffled = random.sample(scenes, len(scenes))
    assert {scenes[i] for i in hold_out(scenes, ratio, seed)} == {
        shuffled[i] for i in hold_out(shuffled, ratio, seed)
    }


@quick
@given(st.lists(st.integers(2, 30), min_size=1, max_size=4), RATIOS, SEEDS)
def test_independent_scenes_are_stratified(sizes, ratio, seed):
    scenes = [
        Item(str(label), str(key), f"{label}/{key}")
        for label, size in enumerate(sizes)
        for key in range(size)
    ]
    counts = Counter(scenes[index].label for index in hold_out(scenes, ratio, seed))
    for label, size in enumerate(sizes):
        assert 0 < counts[str(label)] < size
        assert abs(counts[str(label)] - size * (1 - ratio)) < 1


def test_a_split_is_the_same_in_every_release_and_differs_by_seed():
    scenes = [Item("a", str(key), str(key)) for key in range(20)]
    assert sorted(hold_out(scenes, 0.8, 0)) == [12, 17, 18, 19]
    assert hold_out(scenes, 0.8, 1) != hold_out(scenes, 0.8, 0)
    assert not len(scene_set(2).split(1)[1])


MULTI = st.lists(
    st.tuples(st.sets(st.sampled_from("abcde")), st.none() | st.sampled_from("pqrstu")),
    min_size=1,
    max_size=40,
).map(
    lambda rows: [
        Item("|".join(sorted(names)), str(key), str(key), group) for key, (names, group) in enumerate(rows)
    ]
)


def label_counts(scenes):
    return Counter(name for scene in scenes for name in scene.label.split("|") if name)


@quick
@given(MULTI, RATIOS, SEEDS)
def test_multi_label_groups_stay_together_every_label_trains_and_order_does_not_matter(scenes, ratio, seed):
    test = {scenes[index] for index in hold_out(scenes, ratio, seed, multi_label=True)}
    train = set(scenes) - test
    assert not {scene.group for scene in test} & {scene.group for scene in train} - {None}
    assert label_counts(train).keys() == label_counts(scenes).keys()
    assert test == {scenes[~index] for index in hold_out(scenes[::-1], ratio, seed, multi_label=True)}


@pytest.mark.parametrize("ratio", [0.2, 0.5, 0.8, 0.9])
def test_rare_labels_land_on_both_sides_though_no_combination_repeats(ratio):
    random = np.random.default_rng(0)
    shown = [[f"common {n}" for n in np.flatnonzero(random.random(12) < 0.4)] for _ in range(300)]
    for rare in range(10):
        for index in random.choice(300, 2, replace=False):
            shown[index].append(f"rare {rare}")
    scenes = [Item("|".join(names), str(key), str(key)) for key, names in enumerate(shown)]
    draws = [hold_out(scenes, ratio, seed, multi_label=True) for seed in range(5)]
    assert len(set(map(frozenset, draws))) == 5
    for held in draws:
        counts = label_counts(scenes[index] for index in held)
        assert len(held) / 300 == pytest.approx(1 - ratio, abs=0.04)
        for name, size in label_counts(scenes).items():
            assert counts[name] == (1 if size == 2 else pytest.approx(size * (1 - ratio), abs=3))


def test_shots_are_nested_and_leave_the_test_scenes_as_they_are():
    scenes = scene_set(10)
    training, test = scenes.split(0.8, seed=3)
    (one, _), (three, same) = (scenes.split(0.8, seed=3, shots=shots) for shots in (1, 3))
    assert same.paths == test.paths
    assert np.bincount(three.labels).tolist() == [3, 3, 3]
    assert set(one.paths) < set(three.paths)
    assert sorted(three.paths + three.rest.paths) == sorted(training.paths)
    assert three.paths != scenes.split(0.8, seed=4, shots=3)[0].paths
    with noted("fewer than 9"):
        assert scenes.split(0.8, seed=3, shots=9)[0].paths == training.paths
    with pytest.raises(KerasRSError, match="1 or more"):
        scenes.split(shots=0)


def test_shots_skip_copies_and_a_given_splits_validation_scenes(tmp_path):
    for seed, part in enumerate(("train", "validation", "test")):
        write_folder(tmp_path / part, 2, seed=seed)
    for path in list(tmp_path.glob("train/*/*.tif")):
        path.with_stem(f"copy_{path.stem}").write_bytes(path.read_bytes())
    few, _ = load_scenes(tmp_path).split(shots=2)
    assert len({scene.digest for scene in few.records}) == len(few) == 6
    assert {scene.split for scene in few.records} == {"train"}


def test_folds_test_each_scene_once_in_even_classes_and_whole_groups():
    groups = [f"field {index // 2}" for index in range(36)]
    scenes = load_scenes(*arrays(12), groups=groups)
    assert scenes.groups == groups and "18 groups" in repr(scenes)
    folds = scenes.folds(3)
    assert sorted(path for _, test in folds for path in test.paths) == sorted(scenes.paths)
    for training, test in folds:
        assert np.bincount(test.labels).tolist() == [4, 4, 4] and len(training) == 24
        assert set(training.groups).isdisjoint(test.groups)
    assert folds[0][1].paths == scenes.folds(3)[0][1].paths != scenes.folds(3, seed=1)[0][1].paths
    with pytest.raises(KerasRSError, match="too few for 19 folds"):
        scenes.folds(19)
    with pytest.raises(KerasRSError, match="one for each of the 36 images"):
        load_scenes(*arrays(12), groups=groups[1:])


def test_a_class_of_one_group_trains_in_every_fold():
    with noted("Not evaluated.*checks"):
        folds = load_scenes(*arrays(4), groups=["a"] * 4 + [None] * 8).folds(2)
    assert [np.bincount(test.labels).tolist() for _, test in folds] == [[0, 2, 2]] * 2
