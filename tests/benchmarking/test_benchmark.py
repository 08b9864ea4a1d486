import pandas as pd
import pytest
import scipy.stats
from distributed import Client

import keras_rs
from keras_rs import KerasRSError, KerasRSWarning
from keras_rs.benchmarking import runner
from keras_rs.benchmarking.summary import paired_p
from tests.support import cli, write_folder


def test_a_sweep_goes_on_where_it_stopped_and_past_a_failure(tmp_path, monkeypatch):
    data, out, ran, run_trial = write_folder(tmp_path / "=my|set", 10), tmp_path / "out", [], runner.run_trial
    monkeypatch.setattr(
        runner, "run_trial", lambda trial, scenes: ran.append(trial) or run_trial(trial, scenes)
    )
    command = [
        "benchmark",
        data,
        "--out",
        out,
        "--models",
        "lpcnn,lbp",
        "--set",
        "epochs=2",
        "--sweep",
        "depth=3,6",
    ]
    result = cli(*command, "--repeats", 1)
    assert result.exit_code == 1 and "1 of 3 runs failed" in result.stderr
    assert [(trial.model, trial.settings) for trial in ran] == [
        ("lpcnn", '{"depth": 3, "epochs": 2}'),
        ("lpcnn", '{"depth": 6, "epochs": 2}'),
        ("lbp", ""),
    ]
    first = pd.read_csv(out / "results.csv")
    ran.clear()
    with pytest.warns(KerasRSWarning, match="too small for depth 6"):
        table = keras_rs.benchmark(data, ["lpcnn", "lbp"], 2, out=out, sweep={"depth": [3, 6]}, epochs=2)
    assert [trial.seed for trial in ran] == [0, 1, 1, 1]
    pd.testing.assert_frame_equal(pd.read_csv(out / "results.csv")[:3], first)
    assert table["overall_accuracy"].notna().tolist() == [True, False, True] * 2
    assert first["dataset"][0] == "'=my|set"
    assert "=my\\|set, 80% for training" in (out / "results.md").read_text()
    assert "lbp | 2 | 100.00 ± 0.00" in (out / "results.md").read_text()


def test_runs_on_a_cluster_equal_those_here(tmp_path):
    data = write_folder(tmp_path, 10)
    with Client(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as client:
        tables = [
            keras_rs.benchmark(data, ["color_histogram", "sift"], 2, scheduler=where)
            for where in (None, client)
        ]
    pd.testing.assert_frame_equal(
        *(table.drop(columns=["train_seconds", "predict_seconds"]) for table in tables)
    )


def test_a_key_that_no_model_has_is_refused(tmp_path):
    with pytest.raises(KerasRSError, match=r"None of these models has the setting 'depth'.*svm_c"):
        keras_rs.benchmark(tmp_path, ["lbp", "hcsae"], depth=3)


def test_paired_tests():
    def runs(accuracies, hits="x00"):
        return pd.DataFrame(
            {
                "seed": range(len(accuracies)),
                "overall_accuracy": accuracies,
                "hits": hits,
                "train_scenes": 80,
                "test_scenes": 20,
            }
        )

    assert paired_p(runs([1], "xff"), runs([0], "x03")) == pytest.approx(2 * 0.5**6)
    first, second = [0.9, 0.95, 0.85], [0.8, 0.9, 0.83]
    corrected = scipy.stats.ttest_rel(first, second).statistic / (1 + 3 * 20 / 80) ** 0.5
    assert paired_p(runs(first), runs(second)) == pytest.approx(2 * scipy.stats.t.sf(corrected, 2))
