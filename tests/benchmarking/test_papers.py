"""Sweeps, given splits, curves and tables."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import scipy.stats

import keras_rs
from keras_rs import KerasRSError
from keras_rs.benchmarking import trials
from keras_rs.benchmarking.documents import latex
from keras_rs.benchmarking.methods import plan_methods
from keras_rs.benchmarking.results import COLUMNS, read_results, results_table
from keras_rs.benchmarking.summary import sections
from tests.support import arrays, cli, scene_set, write_folder, write_raster


def table_of(*runs):
    """Results from each run's settings, seed, validation score and accuracy."""
    common = dict.fromkeys(COLUMNS, 1) | dict.fromkeys(["caveat", "error"], "")
    common |= {"dataset": "mine", "model": "lbp", "recipe": "fast", "version": "0.3.0", "hits": "x00"}
    keys = ("settings", "seed", "validation_score", "overall_accuracy")
    rows = [common | dict(zip(keys, run, strict=True)) | {"train_ratio": 0.8} for run in runs]
    return results_table([row | {"settings": json.dumps(row["settings"])} for row in rows])


@pytest.fixture
def runs(monkeypatch):
    """The training scenes and the scored scenes of each run, as sets of their pixels' digests."""
    found, run = [], trials._run

    def recording(trial, method, *rest):
        found.append([{scene.digest for scene in part.records} for part in rest[:2]])
        return run(trial, method, *rest)

    monkeypatch.setattr(trials, "_run", recording)
    return found


def test_a_sweep_is_validated_within_the_training_scenes_and_only_once(runs, tmp_path):
    scenes = scene_set(10)
    keras_rs.benchmark(scenes, "lbp", 1, out=tmp_path, svm_c=1)
    before = pd.read_csv(tmp_path / "results.csv")
    for _ in range(2):
        table = keras_rs.benchmark(scenes, ["lbp"], 1, out=tmp_path, sweep={"svm_c": [1, 10]})
    (training, test), again, *validations = runs
    assert again == [training, test] and len(validations) == 2
    for inner, validation in validations:
        assert inner | validation == training and not inner & validation
    assert table["validation_score"].tolist() == [1, 1]
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "results.csv")[COLUMNS][:1], before)


def test_each_split_chooses_its_setting_on_validation_scenes():
    small, large = {"svm_c": 1}, {"svm_c": 10}
    runs = [(small, 0, 0.9, 0.5), (large, 0, 0.6, 0.9), (small, 1, 0.7, 0.6), (large, 1, 0.8, 0.8)]
    (section,) = sections(table_of(*runs))
    (_, chosen), (_, first, second) = section.tables
    assert chosen[0] == "1. lbp (svm_c chosen on validation)" and chosen[2].startswith("65.00")
    assert (first[0], first[2], second[0]) == ("1. lbp (svm_c=1)", "1 of 2", "2. lbp (svm_c=10)")
    assert "Report the test figure of the row 'chosen on validation'" in section.notes[0]

    (section,) = sections(table_of(*((settings, seed, None, score) for settings, seed, _, score in runs)))
    assert "not ranked on validation scenes" in section.notes[0]
    assert not any("best" in cell for row in section.tables[0] for cell in row)


def test_a_pair_is_that_split(runs, tmp_path):
    train, test = scene_set(6).split(0.5, seed=7)
    folders = [
        write_folder(tmp_path / name, count, seed=count) for name, count in (("train", 3), ("test", 2))
    ]
    for pair in ((train, test), (arrays(3), arrays(2, seed=1)), folders):
        runs.clear()
        assert len(keras_rs.benchmark(pair, ["lbp"], 1)) == 1
        parts = [part if isinstance(part, keras_rs.SceneSet) else keras_rs.load_scenes(part) for part in pair]
        assert runs == [[{scene.digest for scene in part.records} for part in parts]]
    assert len(keras_rs.benchmark([train, test], ["lbp"], 1)) == 2


def test_test_scenes_that_are_training_scenes_too_are_left_out_and_seeds_are_not_called_splits():
    new, known = arrays(2, seed=1), arrays(3)
    test = np.concatenate([new[0], known[0][:2]]), [*new[1], *known[1][:2]]
    table = keras_rs.benchmark((known, test), ["lbp"], 2)
    assert table[["test_scenes", "left_out"]].values.tolist() == [[6, 2]] * 2
    (section,) = sections(table)
    assert "left out" in section.notes[0] and section.tables[0][0][1] == "seeds"


def test_folds_test_each_scene_once_and_make_one_table(runs, tmp_path):
    scenes = scene_set(5)
    for _ in range(2):
        table = keras_rs.benchmark(scenes, ["lbp", "gist"], out=tmp_path, folds=4)
    tested = [digest for _, test in runs[::2] for digest in test]
    assert len(runs) == 8 and sorted(tested) == sorted(scene.digest for scene in scenes.records)
    (section,) = sections(table)
    assert [row[1] for row in section.tables[0]] == ["folds", "4", "4"]
    with pytest.raises(KerasRSError, match="in place of `train_ratio`"):
        keras_rs.benchmark(scenes, ["lbp"], folds=4, train_ratio=0.5)


def test_blocks_stay_on_one_side(runs, tmp_path):
    blocks = {}
    for index, (image, label) in enumerate(zip(*arrays(6), strict=True)):
        (tmp_path / label).mkdir(exist_ok=True)
        transform = rasterio.Affine(1, 0, 500_100 + 1000 * (index % 6) + 100 * (index // 6), 0, -1, 4_000_500)
        write_raster(tmp_path / label / f"{index}.tif", image, crs="EPSG:32633", transform=transform)
    scenes = keras_rs.load_scenes(tmp_path)
    blocks = {scene.digest: int(Path(scene.path).stem) % 6 for scene in scenes.records}
    table = keras_rs.benchmark(scenes, ["lbp"], 2, block=1000)
    assert len(runs) == 2 and "blocks of 1000 m" in sections(table)[0].title
    for training, test in runs:
        assert {blocks[digest] for digest in training}.isdisjoint(blocks[digest] for digest in test)
    with pytest.raises(KerasRSError, match="georeferencing"):
        keras_rs.benchmark(scene_set(3), ["lbp"], block=1000)


def test_the_latex_table_has_methods_by_data_sets_with_the_best_in_bold():
    low, high = (table_of(({}, 0, None, score)) for score in (0.5, 0.75))
    parts = [low, high.assign(model="gist"), high.assign(dataset="other")]
    text = latex(sections(pd.concat(parts, ignore_index=True)))
    assert [line for line in text.splitlines() if "&" in line] == [
        r"Method & mine & other \\",
        r"gist & \textbf{75.00} & -- \\",
        r"lbp & 50.00 & \textbf{75.00} \\",
    ]


def test_settings_go_to_one_model():
    def planned(settings, sweep=()):
        methods = plan_methods(["lpcnn", "gbrcn", "lbp"], "fast", settings, dict(sweep))
        return [(method.name, json.loads(method.settings or "{}"), method.is_swept) for method in methods]

    assert planned({"lpcnn": {"epochs": 2}, "epochs": 5}, {"lbp.svm_c": ["1", "2"]}) == [
        ("lpcnn", {"epochs": 2}, False),
        ("gbrcn", {"epochs": 5}, False),
        ("lbp", {"svm_c": 1}, True),
        ("lbp", {"svm_c": 2}, True),
    ]
    for key, cause in (("hcsae.levels", "names none of these models"), ("lbp.epochs", "no setting 'epochs'")):
        with pytest.raises(KerasRSError, match=cause):
            planned({key: 1})


def test_a_setting_is_refused_only_if_no_method_has_a_use_for_it():
    methods = plan_methods(["lpcnn"], "fast", {"dropout": 0.5}, {"variant": ["tf", "rdsg"]})
    assert ["dropout" in method.used_settings for method in methods] == [False, True]
    with pytest.raises(KerasRSError, match="dropout would have no effect"):
        plan_methods(["lpcnn"], "fast", {"dropout": 0.5, "variant": "tf"}, {})


def test_several_amounts_of_labels_give_one_table_and_one_chart(runs, tmp_path):
    data, out = write_folder(tmp_path / "scenes", 10), tmp_path / "out"
    printed = cli("benchmark", data, "--out", out, "--models", "lbp", "--shots", "4,1", "--repeats", 2).stdout
    assert printed.splitlines()[1].split() == ["method", "1", "per", "class", "4", "per", "class"]
    assert [len(training) for training, _ in runs] == [12, 3, 12, 3] and runs[0][1] == runs[1][1]
    assert (out / "results.tex").read_text().count(r"\toprule") == 1
    assert (out / "curve.png").read_bytes().startswith(b"\x89PNG")
    stored = results_table(read_results(out / "results.csv"))
    assert list(stored) == [*COLUMNS, "shots"] and stored["shots"].tolist() == [4, 1, 4, 1]

    by_ratio = keras_rs.benchmark(data, "lbp", 3, train_ratio=[0.2, 0.5])
    by_ratio["overall_accuracy"] = scores = np.array([0.5, 0.7, 0.6, 0.8, 0.55, 0.72])
    few, _ = sections(by_ratio)[0].curve.lines["lbp"]
    expected = scipy.stats.ttest_1samp(100 * scores[::2], 0).confidence_interval()
    assert few == pytest.approx((6, 55, *expected))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on PATH")
def test_the_latex_table_compiles_and_keeps_text_as_text(tmp_path):
    table = table_of(*(({"svm_c": cost}, seed, 0.5, 0.6 + seed / 10) for cost in (1, 2) for seed in (0, 1)))
    table["dataset"] = r"Zürich_50% & #1 \stop{ $x^2 ~<|>"
    other = table.assign(model="[mine]*", train_ratio=0.5)
    for results in (table, pd.concat([table, other], ignore_index=True)):
        (tmp_path / "results.tex").write_text(latex(sections(results)), encoding="utf-8")
        (tmp_path / "paper.tex").write_text(
            r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}\input{results}\end{document}"
        )
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
        assert result.returncode == 0 and "Overfull" not in result.stdout, result.stdout
