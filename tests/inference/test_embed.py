import io

import numpy as np
import pandas as pd
import pytest

import keras_rs
from keras_rs import KerasRSError
from keras_rs.inference import embed
from keras_rs.models.registry import MODELS
from tests.support import arrays, cli, noted, write_folder


def test_rows_keep_their_order_across_parts_and_past_empty_scenes(model, monkeypatch):
    images = list(arrays(2)[0].astype(np.float32))
    whole = keras_rs.embed(model, images)
    monkeypatch.setattr(embed, "_CHUNK", 2)
    empty = np.full_like(images[0], np.nan)
    found = keras_rs.embed(model, [empty, empty, *images[:3], empty, *images[3:]])
    assert np.isnan(found[[0, 1, 5]]).all()
    np.testing.assert_allclose(np.delete(found, [0, 1, 5], axis=0), whole, atol=1e-5)


@pytest.mark.parametrize("name", ["dinov2", "resnet50"])
def test_a_bare_backbone_needs_no_labels_and_no_other_scenes(name):
    settings = {key: MODELS[name].tiny[key] for key in ("weights", "config", "size")}
    images = arrays(2)[0]
    vectors = keras_rs.embed(name, images, **settings)
    assert vectors.shape == (6, 64) and len(np.unique(vectors, axis=0)) == 6
    np.testing.assert_allclose(
        keras_rs.embed(name, images[4], **settings)[0], vectors[4], rtol=1e-3, atol=1e-4
    )


def test_what_gives_no_features_is_refused(model):
    with pytest.raises(KerasRSError, match=r"lpcnn has no pretrained weights.*dinov2"):
        keras_rs.embed("lpcnn", arrays(1)[0])
    with pytest.raises(KerasRSError, match="size goes with a backbone's name"):
        keras_rs.embed(model, arrays(1)[0], size=64)


def test_the_command_writes_the_vectors_and_lists_the_nearest(tmp_path, model, model_file):
    data, out = write_folder(tmp_path / "scenes", 4), tmp_path / "vectors.npz"
    query = next(data.glob("stripes/*.tif"))
    result = cli("embed", model_file, data, "--out", out, "--like", query, "--count", 4)
    with np.load(out, allow_pickle=False) as file:
        paths, vectors = file["paths"].tolist(), file["embeddings"]
    assert paths == keras_rs.predict(model, data)["path"].tolist()
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    cosines = pd.Series(units @ units[paths.index(str(query))], paths).nlargest(4)
    for table in (pd.read_csv(io.StringIO(result.stdout)), keras_rs.find_similar(model, query, data, 4)):
        assert table["path"].tolist() == list(cosines.index)
        np.testing.assert_allclose(table["similarity"], cosines, atol=1e-5)
    assert "--overwrite" in cli("embed", model_file, data, "--out", out).stderr
    assert "holds several images" in cli("embed", model_file, data, "--like", data).stderr
    printed = pd.read_csv(io.StringIO(cli("embed", model_file, data).stdout), index_col="path")
    np.testing.assert_allclose(printed.loc[paths], vectors, atol=1e-5)


def test_the_suffix_csv_gives_a_table(tmp_path, model_file):
    data, out = write_folder(tmp_path / "scenes", 1), tmp_path / "vectors.csv"
    assert "Wrote 3 vectors" in cli("embed", model_file, data, "--out", out).stdout
    assert out.read_text() == cli("embed", model_file, data).stdout


def test_empty_scenes_alone_have_vectors_of_the_usual_length(model):
    vectors = keras_rs.embed(model, np.full((2, 32, 32, 3), np.nan))
    assert vectors.shape == keras_rs.embed(model, arrays(1)[0][:2]).shape and np.isnan(vectors).all()


def test_an_unreadable_file_never_shifts_the_rows_unasked(tmp_path, model):
    data = write_folder(tmp_path, 1)
    (data / "checks" / "cut.tif").write_bytes(b"II*\0")
    with pytest.raises(KerasRSError, match=r"cut\.tif"):
        keras_rs.embed(model, data)
    with noted(r"cut\.tif"):
        assert len(keras_rs.embed(model, data, skip_unreadable=True)) == 3
