import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver import Keys

import keras_rs
from keras_rs import KerasRSError
from keras_rs.classifier.runner import Runner
from keras_rs.models.registry import MODELS
from keras_rs.runs import suggest as library
from tests.pages.browsing import LabelPage
from tests.support import CLASSES, cli, noted, write_folder

TINY = ["--set", "weights=none", "--set", "blocks=1", "--set", "size=28"]


@pytest.fixture
def photos(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_folder(Path("photos"), 6)


@pytest.fixture
def plain_features(monkeypatch):
    """Each band's mean and deviation in place of a backbone. It lists the pictures that it is given."""
    seen = []

    def features(scenes, *_):
        seen[:] = map(scenes.pixels, range(len(scenes)))
        return np.array([[*each.mean(axis=(0, 1)), *each.std(axis=(0, 1))] for each in seen])

    monkeypatch.setattr(library, "_features", features)
    return seen


def truth(paths):
    return {str(path): Path(path).parent.name for path in paths}


def test_two_rounds_on_the_page_give_a_table_that_trains(photos, browser, monkeypatch):
    assert "Chose 6" in cli("suggest", photos, "--out", "one", "--count", 6, *TINY).stdout
    first = pd.read_csv("one/to_label.csv")
    assert list(first) == ["path", "label"] and first["label"].isna().all()
    page = LabelPage(browser, Path("one/label.html"))
    assert not page.all(".class") and not page.text("#verdict")
    for index, label in enumerate(truth(first["path"]).values()):
        page.press("/" if index else "", label, Keys.ENTER)

    monkeypatch.delattr(Runner, "_open")  # The second round must not run the backbone.
    assert not cli("suggest", photos, "--out", "two", "--count", 3, "--labels", page.save(), *TINY).exit_code
    second = pd.read_csv("two/to_label.csv")
    assert len(second) == 3 and not set(second["path"]) & set(first["path"])
    page = LabelPage(browser, Path("two/label.html"))
    page.press(Keys.ENTER, " ", Keys.ENTER)  # The guess is taken, and one scene is skipped.
    scenes = keras_rs.load_scenes(page.save())
    labels = dict(zip(scenes.paths, np.take(scenes.class_names, scenes.labels), strict=True))
    assert labels == truth([*first["path"], *second["path"][::2]])


def test_names_have_no_say_and_a_copy_is_not_offered(photos, plain_features):
    Path("flat").mkdir()
    files = sorted(photos.rglob("*.tif"))
    for number, file in enumerate(reversed(files)):
        for copy in "ab":
            shutil.copy(file, f"flat/{number}{copy}.tif")
    nested, flat = (keras_rs.suggest(folder, count=5) for folder in (photos, "flat"))
    assert [Path(path).read_bytes() for path in nested["path"]] == [
        Path(p).read_bytes() for p in flat["path"]
    ]
    assert set(truth(nested["path"]).values()) == set(CLASSES) and not nested["guess"].any()
    with noted("Only 17"):
        rest = keras_rs.suggest("flat", count=20, labels={"flat/0b.tif": "one"})
    assert len(rest) == 17 and not rest["path"].str.endswith("/0a.tif").any()


def test_tables_with_gaps_join_and_survive_a_move(photos, plain_features):
    files = sorted(photos.rglob("*.tif"))
    Path("a.csv").write_text(f"path;label\n{files[0].absolute()};Wrong\n{files[1]};\n{files[6]};two\n")
    Path("b.csv").write_text(f"path,label\n{files[0].relative_to(photos).as_posix()},one\n")
    with noted("Only 16"):
        table = keras_rs.suggest(photos, count=99, labels=["a.csv", "b.csv"])
    assert set(table["guess"]) == {"one", "two"} and str(files[1].absolute()) in set(table["path"])
    photos.rename("moved")
    Path("a.csv").write_text(f"path,label\n{files[0].absolute()},one\n")
    with noted("found by name"):
        assert len(keras_rs.suggest("moved", count=17, labels="a.csv")) == 17


@pytest.mark.slow
def test_the_features_of_a_training_serve_to_suggest(photos, empty_cache, monkeypatch):
    keras_rs.train("dinov2", photos, **MODELS["dinov2"].tiny)
    monkeypatch.delattr(Runner, "_open")
    assert len(keras_rs.suggest(photos, count=2, **MODELS["dinov2"].tiny)) == 2


def test_of_very_many_scenes_each_round_looks_at_the_same_sample(photos, plain_features, monkeypatch):
    monkeypatch.setattr(library, "MOST_CANDIDATES", 8)
    first = keras_rs.suggest(photos, count=2)
    seen = np.array(plain_features)
    keras_rs.suggest(photos, count=2, labels=truth(first["path"]))
    assert len(seen) == 8 and np.array_equal(seen, plain_features)


def test_mistakes_are_named(photos, plain_features):
    keras_rs.suggest(photos, "out", count=2)
    assert "--train-ratio 1" in Path("out/label.html").read_text()  # The few labels all train.
    everything = truth(photos.rglob("*.tif"))
    for arguments, message in (
        ({"out": "out"}, "overwrite=True"),
        ({"out": "out", "labels": "out/to_label.csv", "overwrite": True}, "would be replaced"),
        ({"labels": "out/to_label.csv"}, "no label yet"),
        ({"labels": "absent.csv"}, r"Cannot read absent\.csv"),
        ({"labels": {"other.tif": "a"}}, "No labelled file is among"),
        ({"labels": everything}, "Every scene has a label"),
        ({"model": "lpcnn"}, "no pretrained backbone"),
        ({"epochs": 3}, "Nothing is fine-tuned"),
        ({"count": 0}, "1 or more"),
    ):
        with pytest.raises(KerasRSError, match=message):
            keras_rs.suggest(photos, **arguments)
    with pytest.raises(KerasRSError, match="Unpack it"):
        keras_rs.suggest(shutil.make_archive("photos", "zip", photos))
