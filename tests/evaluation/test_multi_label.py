import json

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import keras_rs
from keras_rs import KerasRSError
from keras_rs.benchmarking.results import COLUMNS
from keras_rs.evaluation.metrics import measure_labels
from keras_rs.models.registry import MODELS
from tests.evaluation.planted import COLOURS, several_squares_each
from tests.support import cli, probabilities, tiny_flags, write_folder, write_raster

pytestmark = pytest.mark.xdist_group("multi-label")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """The arguments for a table of bare names, of which every sixth has a wrong label."""
    folder = tmp_path_factory.mktemp("squares")
    images, labels = several_squares_each(56)
    for index, image in enumerate(images):
        write_raster(folder / "images" / f"s{index}.tif", image)
    rows = [(f"s{index}", "red" if index % 6 == 0 else label) for index, label in enumerate(labels)]
    pd.DataFrame(rows, columns=["path", "labels"]).to_csv(folder / "labels.csv", index=False)
    return folder / "labels.csv", "--multi-label", "--images", folder / "images"


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert (
        cli("train", "lpcnn", *data, "--out", folder, "--train-ratio", 0.5, *tiny_flags("lpcnn")).exit_code
        == 0
    )
    return folder


def test_metrics_are_what_scikit_learn_computes_from_the_predictions(run, data, tmp_path):
    result = cli("evaluate", run, *data, "--out", tmp_path, "--include-seen")
    found, table = (
        json.loads((tmp_path / "metrics.json").read_text()),
        pd.read_csv(tmp_path / "predictions.csv"),
    )
    truth, guess = (table[column].str.get_dummies()[[*COLOURS]] for column in ("label", "predicted"))
    assert 0.7 < found["mean_average_precision"] < 1
    for key, expected in {
        "mean_average_precision": metrics.average_precision_score(truth, probabilities(table)),
        "micro_f1": metrics.f1_score(truth, guess, average="micro"),
        "macro_f1": metrics.f1_score(truth, guess, average="macro"),
        "exact_match": metrics.accuracy_score(truth, guess),
    }.items():
        assert found[key] == pytest.approx(expected, abs=1e-6), key
    for key, expected in {
        "average_precision": metrics.average_precision_score(truth, probabilities(table), average=None),
        "precision": metrics.precision_score(truth, guess, average=None),
        "recall": metrics.recall_score(truth, guess, average=None),
        "support": truth.sum(),
    }.items():
        np.testing.assert_allclose([found["per_class"][name][key] for name in COLOURS], expected)
    assert f"Mean average precision {found['mean_average_precision']:.2%}" in result.stdout
    page = (tmp_path / "report.html").read_text()
    assert f">{found['mean_average_precision']:.1%}<" in page and 'class="heat"' in page
    assert "Confusion" not in page


def test_a_label_that_no_scene_has_is_left_out_of_the_means():
    columns = {"p_a": [0.9, 0.2, 0.4], "p_b": [0.1, 0.8, 0.3], "p_c": 0.1}
    table = pd.DataFrame({"label": ["a", "a|b", ""], "predicted": ["a", "b", None], **columns})
    result = measure_labels(table, ["a", "b", "c"])
    assert result.not_evaluated == ["c"] and result.per_class["c"]["average_precision"] is None
    assert result.mean_average_precision == pytest.approx(((1 + 2 / 3) / 2 + 1) / 2)
    assert (result.macro_f1, result.exact_match) == pytest.approx(((2 / 3 + 1) / 2, 2 / 3))


def test_a_single_label_model_is_not_scored_on_several(model, data):
    with pytest.raises(KerasRSError, match="one class a scene"):
        keras_rs.evaluate(model, data[0], multi_label=True, images=data[-1])


@pytest.mark.slow
def test_a_benchmark_gives_the_runs_figures_and_keeps_single_label_rows(run, data, tmp_path):
    keras_rs.benchmark(write_folder(tmp_path / "scenes"), ["lbp"], 1, out=tmp_path)
    before = pd.read_csv(tmp_path / "results.csv")
    assert list(before) == COLUMNS
    flags = ["--models", "lpcnn,color_histogram", "--repeats", 1, "--train-ratio", 0.5, *tiny_flags("lpcnn")]
    assert "mean average precision" in cli("benchmark", *data, "--out", tmp_path, *flags).stdout
    written = (tmp_path / "results.csv").read_bytes()
    options = {"multi_label": True, "images": data[-1], "precision": "float32", **MODELS["lpcnn"].tiny}
    table = keras_rs.benchmark(
        data[0], ["lpcnn", "color_histogram"], 1, out=tmp_path, train_ratio=0.5, **options
    )
    assert (tmp_path / "results.csv").read_bytes() == written
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "results.csv")[COLUMNS][:1], before, check_dtype=False
    )
    expected = json.loads((run / "metrics.json").read_text())
    for key in ("mean_average_precision", "micro_f1", "macro_f1"):
        assert table[key][0] == pytest.approx(expected[key], abs=1e-3)
    assert table["mean_average_precision"][1] > 0.7
    red = json.loads(table["per_class"][0])["red"]["average_precision"]
    assert any("| red |" in line and f"{100 * red:.2f}" in line for line in (tmp_path / "results.md").open())
