import numpy as np
import pytest

import keras_rs
from keras_rs import KerasRSError
from keras_rs.evaluation.renaming import read_renames, renamed
from tests.support import CLASSES, arrays, cli, probabilities, write_folder


def test_a_table_renames_merges_and_leaves_out(model, model_file, tmp_path):
    data = write_folder(tmp_path / "scenes", 2, names=("Textured", "plain", "clouds"), seed=1)
    table = tmp_path / "classes.csv"
    table.write_text("from;to\nchecks;textured\nstripes;textured\nplain;smooth\nclouds;\n")
    result = keras_rs.evaluate(
        model, data, classes={"checks": "Textured", "stripes": "Textured", "plain": "smooth", "clouds": None}
    )
    assert result.class_names == ["Textured", "smooth"] and result.confusion.sum(axis=1).tolist() == [2, 2]
    own = probabilities(keras_rs.predict(model, result.predictions["path"].tolist()))
    np.testing.assert_allclose(probabilities(result.predictions), own @ [[1, 0], [0, 1], [1, 0]], atol=1e-6)
    assert (
        "on 4 scenes"
        in cli("evaluate", model_file, data, "--classes", table, "--out", tmp_path / "out").stdout
    )


@pytest.mark.parametrize(
    ("table", "labels", "model_names"),
    [
        ({"checks": "smooth", "smooth": "checks"}, ["smooth", "checks", "stripes"], CLASSES),
        ({"checks": "smooth"}, ["smooth", "smooth", "stripes"], ("smooth", "smooth", "stripes")),
        ({"checks": ""}, ["smooth", "stripes"], CLASSES),
    ],
)
def test_a_name_that_both_have_is_merged_only_where_the_scenes_are(table, labels, model_names, model):
    scenes, names = renamed(keras_rs.load_scenes(*arrays(1)), model.metadata, read_renames(table))
    assert [scenes.class_names[label] for label in scenes.labels] == labels
    assert tuple(names) == model_names


def test_a_slip_in_the_table_is_refused(model, tmp_path):
    with pytest.raises(KerasRSError, match="'cheques', which neither"):
        keras_rs.evaluate(model, arrays(1), classes={"cheques": "smooth"})
    for text, cause in (("a,b\nx,y\n", "columns from and to"), ("from,to\nx,y\nX,z\n", "two new names")):
        (tmp_path / "classes.csv").write_text(text)
        with pytest.raises(KerasRSError, match=cause):
            read_renames(tmp_path / "classes.csv")
