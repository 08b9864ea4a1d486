import numpy as np
import pandas as pd
import pytest
import scipy.stats

import keras_rs
from keras_rs import KerasRSError, KerasRSWarning
from keras_rs.benchmarking import benchmark as runner
from keras_rs.benchmarking.charts import Point, sweep_chart, sweeps, time_chart
from keras_rs.benchmarking.published import published
from keras_rs.benchmarking.significance import compare
from tests.support import cli, write_folder


@pytest.mark.slow
def test_a_sweep_goes_on_where_it_stopped_and_past_a_failure(tmp_path, monkeypatch):
    data, out, ran, run_trial = write_folder(tmp_path / "=my|set", 10), tmp_path / "out", [], runner.run_trial
    monkeypatch.setattr(
        runner, "run_trial", lambda trial, *rest: ran.append(trial) or run_trial(trial, *rest)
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


@pytest.mark.parametrize("change", ["names", "given split"])
def test_the_same_pixels_split_another_way_are_another_table(tmp_path, change):
    data, out = write_folder(tmp_path / "data", 10), tmp_path / "out"
    for turn in (0, 1):
        paths = sorted(data.glob("*/*.tif"))
        if change == "names":
            paths = [path.rename(path.with_name(f"x{path.name}")) for path in paths]
        table = pd.DataFrame({"path": paths, "label": [path.parent.name for path in paths]})
        if change == "given split":
            table["split"] = ["test" if index % 5 == turn else "train" for index in range(len(paths))]
        table.to_csv(tmp_path / "scenes.csv", index=False)
        keras_rs.benchmark(tmp_path / "scenes.csv", ["lbp"], 1, out=out)
    first, second = pd.read_csv(out / "results.csv", dtype=str)["fingerprint"]
    for fingerprint in (first, second):
        assert f"## scenes.csv (fingerprint {fingerprint}), 80%" in (out / "results.md").read_text()


def test_a_folder_with_a_catalogue_name_is_flagged_beside_the_published_figure(tmp_path):
    data, out = write_folder(tmp_path / "aid", 10), tmp_path / "out"
    keras_rs.benchmark(data, ["lbp"], 1, out=out, sweep={"svm_c": [1, 10]})
    for name in ("results.md", "report.html"):
        assert "26.26" in (out / name).read_text() and "30 scenes, not 10000" in (out / name).read_text()
    assert 'alt="Accuracy against svm_c"' in (out / "report.html").read_text()


@pytest.mark.parametrize(
    ("dataset", "model", "settings", "accuracy"),
    [
        ("uc_merced", "lpcnn", {"epochs": 2, "variant": "rdsg"}, 89.90),
        ("uc_merced", "lpcnn", {"variant": "tf"}, 78.98),
        ("siri_whu", "hcsae", {"levels": 1}, 66.13),
        ("uc_merced", "hcsae", {"levels": 3}, None),
        ("uc_merced", "hcsae", {"units": [8, 8]}, None),
        ("tfds:aid", "lbp", {}, 26.26),
        ("uc_merced", "lpcnn", {"depth": 5}, None),
        ("uc_merced", "gbrcn", {"combine": "average", "learner": "c", "learners": 12}, 92.39),
        ("uc_merced", "gbrcn", {"combine": "average", "learner": "a", "learners": 1}, 87.62),
        ("uc_merced", "gbrcn", {"learner": "a", "learners": 6}, 89.29),
        ("uc_merced", "gbrcn", {"learner": "a", "learners": 5}, None),
        ("uc_merced", "gbrcn", {"learner": "d", "learners": 6}, None),
        ("uc_merced", "gbrcn", {"combine": "gbcn", "learner": "b", "learners": 6}, None),
        ("uc_merced", "plsa", {"descriptor": "lbp"}, None),
        ("aid", "se_inception_v3", {"last_block": "mixed3"}, None),
        ("aid", "se_inception_v3", {"gates": ["none"]}, 94.18),
        ("aid", "se_inception_v3", {"gates": ["all"]}, 94.62),
        ("mine", "lpcnn", {}, None),
    ],
)
def test_each_network_stands_beside_its_own_published_figure(dataset, model, settings, accuracy):
    figure = published(dataset, model, settings)
    assert (figure and figure.accuracy) == accuracy


def test_a_figure_stands_bare_only_beside_the_published_network_and_protocol():
    assert str(published("uc_merced", "gbrcn", {}, "paper", 0.8)) == "94.53 (Zhang et al. 2016)"
    assert str(published("uc_merced", "gbrcn", {"learners": 9}, "paper", 0.8)) == "94.05 (Zhang et al. 2016)"
    for settings, recipe in (({}, "fast"), ({"epochs": 2}, "paper")):
        assert "only with the paper's network" in str(published("uc_merced", "gbrcn", settings, recipe, 0.8))
    for ratio in (0.5, None):
        assert "80% for training" in str(published("uc_merced", "gbrcn", {}, "paper", ratio))


def test_a_renamed_method_runs_and_keeps_its_published_figure(tmp_path):
    data, out = write_folder(tmp_path / "aid", 10), tmp_path / "out"
    assert keras_rs.benchmark(data, {"Texture": "lbp"}, 1, out=out)["overall_accuracy"].tolist() == [1]
    assert "26.26" in (out / "results.md").read_text()
    assert keras_rs.benchmark(data, {"Texture": "gist"}, 1, out=out)["alias_of"].tolist() == ["gist"]


def test_a_sweep_is_charted_beside_the_papers_curve():
    runs = [(6, 80, 93.09), (7, 81, None), (12, 85, 94.53)]
    points = [
        Point(1, "gbrcn", "paper", {"learners": count}, 1, ours, 0, theirs) for count, ours, theirs in runs
    ]
    curves = {line.get_label(): line.get_ydata() for line in sweep_chart("learners", points).axes[0].lines}
    assert list(curves["published"]) == pytest.approx([93.09, float("nan"), 94.53], nan_ok=True)


def test_a_sweep_is_charted_in_order_with_the_other_settings_fixed():
    runs = [(10, 3, 70), (2, 3, 60), (10, 4, 80), (5, 3, 65)]
    points = [
        Point(rank, "lpcnn", "fast", {"epochs": epochs, "depth": depth}, 1, accuracy, 0)
        for rank, (epochs, depth, accuracy) in enumerate(runs, 1)
    ]
    charts = {key: sweep_chart(key, swept).axes[0] for key, swept in sweeps(points)}
    assert {
        key: [
            *zip([tick.get_text() for tick in axes.get_xticklabels()], axes.lines[0].get_ydata(), strict=True)
        ]
        for key, axes in charts.items()
    } == {"epochs": [("2", 60), ("5", 65), ("10", 70)], "depth": [("3", 70), ("4", 80)]}


def test_labels_of_close_methods_do_not_cover_each_other():
    points = [Point(rank, "lpcnn", "fast", {}, 60, 90, 0) for rank in (1, 2)]
    first, second = (text.get_window_extent() for text in time_chart(points).axes[0].texts)
    assert not first.overlaps(second)


def test_a_label_stays_inside_the_chart():
    points = [Point(1, "color_histogram", "fast", {}, 3, 54, 0), Point(2, "gist", "fast", {}, 6, 54, 0)]
    axes = time_chart([*points, Point(3, "gbrcn", "fast", {}, 600, 92, 0)]).axes[0]
    assert all(axes.bbox.containsx(x) for text in axes.texts for x in text.get_window_extent().intervalx)


@pytest.mark.parametrize(
    ("column", "value"), [("overall_accuracy", ""), ("model", ""), ("fingerprint", "1.2E+45"), ("hits", "xf")]
)
def test_a_changed_row_is_refused_and_kept(tmp_path, column, value):
    data, path = write_folder(tmp_path / "data", 10), tmp_path / "out" / "results.csv"
    keras_rs.benchmark(data, ["lbp"], 1, out=path.parent)
    pd.read_csv(path, dtype=str).assign(**{column: value}).to_csv(path, index=False)
    changed = path.read_bytes()
    with pytest.raises(KerasRSError, match="row 2 is changed"):
        keras_rs.benchmark(data, ["lbp"], 1, out=path.parent)
    assert path.read_bytes() == changed


def test_a_manifest_is_read_in_the_encoding_that_is_given(tmp_path):
    paths = sorted(write_folder(tmp_path / "data", 5).glob("*/*.tif"))
    table = pd.DataFrame({"path": paths, "label": [f"{path.parent.name} é" for path in paths]})
    table.to_csv(tmp_path / "scenes.csv", index=False, encoding="cp1252")
    command = ["benchmark", tmp_path / "scenes.csv", "--out", tmp_path / "out", "--models", "lbp"]
    assert "is not utf-8 text" in cli(*command, "--encoding", "utf-8").stderr
    assert cli(*command, "--encoding", "cp1252", "--repeats", 1).exit_code == 0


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
                "test_scenes": 20 if len(accuracies) > 1 else 8,
            }
        )

    assert compare(runs([1], "xff"), runs([0], "x03")).p == pytest.approx(2 * 0.5**6)
    first, second = [0.9, 0.95, 0.85], [0.8, 0.9, 0.83]
    corrected = scipy.stats.ttest_rel(first, second).statistic / (1 + 3 * 20 / 80) ** 0.5
    assert compare(runs(first), runs(second)).p == pytest.approx(2 * scipy.stats.t.sf(corrected, 2))
    few = [runs(scores).assign(shots=1, train_scenes=3, train_ratio=0.8) for scores in (first, second)]
    assert compare(*few).p == pytest.approx(2 * scipy.stats.t.sf(corrected, 2))


@pytest.mark.parametrize("given_split", [0, 1])
@pytest.mark.parametrize("repeats", [1, 3])
def test_a_gaps_interval_agrees_with_its_test(repeats, given_split, rng):
    def runs(share):
        hits = rng.random((repeats, 80)) < share
        texts = ["x" + np.packbits(row).tobytes().hex() for row in hits]
        columns = {"seed": range(repeats), "overall_accuracy": hits.mean(axis=1), "hits": texts}
        return pd.DataFrame(columns).assign(train_scenes=320, test_scenes=80, given_split=given_split)

    gaps = [compare(runs(0.8), runs(share)) for share in np.linspace(0.4, 1, 25)]
    assert {gap.p < 0.05 for gap in gaps} == {True, False}
    assert all((gap.p < 0.05) == (abs(gap.mean) > gap.margin) for gap in gaps)
