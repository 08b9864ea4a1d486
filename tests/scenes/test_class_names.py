import warnings

import pytest

from keras_rs import KerasRSWarning, load_scenes
from keras_rs.scenes.class_names import natural_order
from tests.support import arrays, noted, write_folder


@pytest.mark.parametrize(
    "names",
    [
        ["1", "2", "3", "10"],
        ["-10", "-1", "0.25", "0.5", "9", "water"],
        ["zone 2", "zone 10", "zone 10b"],
        ["1_water", "2_field", "11_town"],
        ["Water", "bare soil", "bare-soil", "bare_soil", "forêt"],
    ],
)
def test_numbers_sort_as_numbers_and_other_names_as_text(names):
    assert natural_order(reversed(names)) == natural_order(sorted(names)) == names


def test_numeric_classes_keep_the_first_release_s_scenes_split_and_fingerprint(tmp_path):
    scenes = load_scenes(write_folder(tmp_path, 4, ("10", "2", "1")))
    assert scenes.class_names == ["1", "2", "10"]
    assert scenes.labels.tolist() == [0] * 4 + [2] * 4 + [1] * 4
    assert [scene.key for scene in scenes.split()[1].records] == ["scene10", "scene00", "scene05"]
    assert scenes.fingerprint()[:16] == "ed6b60421a4d1c95"


def listed(folder, labels):
    paths = sorted(write_folder(folder, 1).rglob("*.tif"))
    rows = "".join(f"{path};{label}\n" for path, label in zip(paths, labels, strict=True))
    (folder / "list.csv").write_text(f"path;label\n{rows}", encoding="utf-8")
    return folder / "list.csv"


@pytest.mark.parametrize(
    ("usual", "other"),
    [
        ("beach", "Beach"),
        ("1", "1.0"),
        ("12", "12,00"),
        ("12", "1.200000000000000000e+01"),
        ("bare soil", "bare  soil"),
        ("bare soil", "bare_soil"),
        ("bare soil", "Bare-soil"),
        ("bare soil", "bare\u00a0soil"),
        ("forêt", "FORÊT\u200b"),
        ("water", "\uff57ater"),
    ],
)
def test_spellings_of_a_label_are_one_class(tmp_path, usual, other):
    labels = [other, usual, usual]
    for source in ([listed(tmp_path, labels)], [arrays(1)[0], labels]):
        with noted("Read as one class") as caught:
            assert load_scenes(*source).class_names == [usual]
        assert repr(other) in str(caught[0])


def test_class_folders_of_two_parts_may_differ_in_case(tmp_path):
    write_folder(tmp_path / "train", 2, ("field", "lake", "town"))
    write_folder(tmp_path / "test", 1, ("Field", "LAKE", "town "), seed=1)
    with noted("'Field' and 'field' as 'field'"):
        test = load_scenes(tmp_path).split()[1]
    assert (test.class_names, test.labels.tolist()) == (["field", "lake", "town"], [0, 1, 2])


@pytest.mark.parametrize(
    "pair",
    [
        ("01", "1"),
        ("1.1", "1.10"),
        ("water", "water."),
        ("foret", "forêt"),
        ("l'eau", "l\u2019eau"),
        ("sea / lake", "sea/lake"),
    ],
)
def test_labels_that_may_be_one_are_kept_and_named(tmp_path, pair):
    with pytest.warns(KerasRSWarning, match=f"different classes: {pair[0]!r} and {pair[1]!r}"):
        assert load_scenes(listed(tmp_path, [*pair, pair[0]])).class_names == list(pair)


@pytest.mark.parametrize(
    "codes", [["1.1", "1.11", "11"], ["1.1.1", "1.11.1", "11.1.1"], ["<5%", "5%", ">5%"]]
)
def test_the_codes_of_a_legend_stay_apart(tmp_path, codes):
    with warnings.catch_warnings(action="error", category=KerasRSWarning):
        assert load_scenes(listed(tmp_path, codes)).class_names == natural_order(codes)


def test_a_test_set_is_numbered_by_the_training_set_s_spellings():
    test = load_scenes(arrays(1)[0], ["Beach", "1.0", "bare  soil"])
    with noted("'Beach' as the class 'beach'"):
        dataset = test.to_dataset(3, shuffle=False, class_names=["bare soil", "1", "beach"])
    assert next(dataset.as_numpy_iterator())[1].tolist() == [2, 1, 0]
