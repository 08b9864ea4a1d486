import json
import shutil

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import keras_rs
from keras_rs import KerasRSError
from keras_rs.evaluation.metrics import calibration_error, measure
from tests.support import CLASSES, cli, noted, probabilities, tiny_flags, write_folder


def test_metrics_are_what_scikit_learn_computes_from_the_predictions(tmp_path):
    data, run = write_folder(tmp_path / "scenes", 20), tmp_path / "run"
    for index, path in enumerate(
        sorted(data.rglob("*.tif"))[::3]
    ):  # Wrong labels, so that there are mistakes.
        path.rename(data / CLASSES[index % 2] / path.name)
    assert (
        cli("train", "lpcnn", data, "--out", run, "--train-ratio", 0.5, *tiny_flags("lpcnn")).exit_code == 0
    )
    found, table = json.loads((run / "metrics.json").read_text()), pd.read_csv(run / "predictions.csv")
    truth, guess = table["label"], table["predicted"]
    assert list(table) == ["path", "label", "predicted", "confidence", *(f"p_{name}" for name in CLASSES)]
    assert 0.4 < found["overall_accuracy"] < 1
    for key, expected in {
        "overall_accuracy": metrics.accuracy_score(truth, guess),
        "average_accuracy": metrics.balanced_accuracy_score(truth, guess),
        "kappa": metrics.cohen_kappa_score(truth, guess),
        "macro_f1": metrics.f1_score(truth, guess, average="macro"),
        "loss": metrics.log_loss(truth, probabilities(table).astype(np.float32)),
    }.items():
        assert found[key] == pytest.approx(expected, abs=1e-6), key
    assert found["confusion"] == metrics.confusion_matrix(truth, guess).tolist()
    precision = [found["per_class"][name]["precision"] for name in CLASSES]
    np.testing.assert_allclose(precision, metrics.precision_score(truth, guess, average=None))
    # Wilson's bounds are where the observed accuracy lies 1.96 standard errors away.
    for bound in found["overall_accuracy_interval"]:
        assert abs(found["overall_accuracy"] - bound) / np.sqrt(
            bound * (1 - bound) / len(table)
        ) == pytest.approx(1.96, abs=1e-3)

    with noted(f"only its {len(table)} held-out scenes"):
        again = keras_rs.evaluate(run, run / "split.csv")
    np.testing.assert_allclose(probabilities(again.predictions), probabilities(table), atol=1e-6)
    np.testing.assert_allclose(
        probabilities(keras_rs.predict(run, table["path"])), probabilities(table), atol=1e-6
    )
    assert keras_rs.evaluate(run, data).confusion.tolist() == found["confusion"]


def test_a_notebook_gets_a_table_and_a_figure():
    names = ["<b>", "$a_$"]
    table = pd.DataFrame(
        {"label": [*names, names[1]], "predicted": [names[0], *names], "p_<b>": 0.5, "p_$a_$": 0.5}
    )
    result = measure(table, names)
    assert result.to_frame().loc["$a_$"].tolist() == pytest.approx([1, 0.5, 2 / 3, 2])
    assert "&lt;b&gt;" in result._repr_html_() and "Overall accuracy 66.67%" in result._repr_html_()
    figure = result.plot_confusion()
    figure.draw_without_rendering()
    assert [tick.get_text() for tick in figure.axes[0].get_yticklabels()] == names
    assert {text.get_position() for text in figure.axes[0].texts} == {(0, 0), (0, 1), (1, 1)}


def test_another_spelling_of_a_class_is_that_class(tmp_path, model):
    data = write_folder(tmp_path, 2, names=["Checks", "smooth", "STRIPES"], seed=1)
    with noted("'Checks' as the class 'checks'"):
        assert keras_rs.evaluate(model, data).confusion.diagonal().tolist() == [2, 2, 2]


def test_calibration_error_weighs_each_bin():
    confidence, is_right = np.array([0.9, 0.9, 0.9, 0.5]), np.array([True, True, False, True])
    assert calibration_error(confidence, is_right) == pytest.approx(0.75 * (0.9 - 2 / 3) + 0.25 * 0.5)


def test_classes_are_matched_by_name(tmp_path, model):
    data = write_folder(tmp_path, 3, seed=1)
    shutil.rmtree(data / "checks")
    result = keras_rs.evaluate(model, data)
    assert (result.overall_accuracy, result.not_evaluated) == (1, ["checks"])
    assert result.confusion.diagonal().tolist() == [0, 3, 3]
    shutil.rmtree(data / "smooth")
    assert keras_rs.evaluate(model, data).kappa is None
    (data / "stripes").rename(data / "glacier")
    with pytest.raises(KerasRSError, match="lacks the classes 'glacier'"):
        keras_rs.evaluate(model, data)
