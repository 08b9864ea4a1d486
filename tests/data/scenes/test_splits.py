from collections import Counter
from typing import NamedTuple

from hypothesis import given, settings
from hypothesis import strategies as st

from keras_rs.data.scenes.splits import hold_out

quick = settings(derandomize=True, deadline=None, max_examples=150)
RATIOS, SEEDS = st.floats(0.05, 0.95), st.integers(0, 1000)


class Item(NamedTuple):
    label: str
    key: str
    digest: str
    group: str | None = None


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
    assert hold_out(scenes, 1, 0) == set()
