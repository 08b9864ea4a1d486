import numpy as np
import pandas as pd
import pytest

import keras_rs
from keras_rs.benchmarking import reproduce
from keras_rs.benchmarking.methods import recipe_of
from keras_rs.models.papers import Claim, papers
from tests.support import python, write_folder

TWO_TABLES = """
from keras_rs.models.papers import Claim, Table, papers
rows = {"rdsg": {"variant": "rdsg"}, "rdsf": {"variant": "rdsf"}}
shortened = {"epochs": 9, "width": 0.1, "variant": "rdsg"}
tables = [
    Table("Heads", rows, [Claim("Pooling wins.", "rdsg", "beats", ["rdsf"])], shortened),
    Table("Others", {"rdsg": {}, "LBP": {"model": "lbp"}}, [], shortened),
]
papers()["lpcnn"] = papers()["lpcnn"]._replace(tables=tables, shortened={})
"""


@pytest.mark.parametrize("recipe", ["fast", "best", "paper"])
@pytest.mark.parametrize("model", ["lpcnn", "hcsae", "gbrcn", "se_inception_v3"])
def test_every_table_has_distinct_rows_that_its_recipe_accepts(model, recipe):
    paper = papers()[model]
    for table in paper.tables:
        shared = reproduce._shared_settings(paper, table, recipe, 256)
        methods = [reproduce._method(model, table, row, recipe, shared) for row in table.rows.values()]
        recipes = {(x.model, repr(recipe_of(x.model, x.recipe).updated(x.used_settings))) for x in methods}
        assert len(recipes) == len(table.rows)
        assert all({claim.row, *claim.others} <= set(table.rows) for claim in table.claims)


@pytest.mark.slow
def test_tables_share_their_runs_and_stand_beside_the_published_figures(tmp_path, monkeypatch):
    monkeypatch.setitem(papers(), "lpcnn", papers()["lpcnn"])  # So that it is put back.
    exec(TWO_TABLES, {})
    data, out = write_folder(tmp_path / "scenes", 5), tmp_path / "out"
    command = TWO_TABLES + "from keras_rs.cli import main; main()"
    printed = python(command, "reproduce", "lpcnn", "--out", out, "--data", data, "--set", "epochs=1")
    assert "| Pooling wins. | undecided |" in printed  # Three test scenes cannot tell.
    written = (out / "results.csv").read_bytes()
    table = keras_rs.reproduce("lpcnn", out, data=data, epochs=1)
    assert (out / "results.csv").read_bytes() == written
    runs = pd.read_csv(out / "results.csv")
    np.testing.assert_allclose(table["accuracy"], 100 * runs["overall_accuracy"][[0, 1, 0, 2]], atol=0.01)
    np.testing.assert_array_equal(table["published"], [89.90, 85.66, 89.90, np.nan])
    assert "Shortened" in (out / "claims.md").read_text() and "epochs=1" in (out / "claims.md").read_text()
    with pytest.raises(keras_rs.KerasRSError, match="no paper 'dinov2'"):
        keras_rs.reproduce("dinov2", out)


@pytest.mark.parametrize(
    ("right", "kind", "verdict"),
    [
        (380, "beats", "seen"),
        (302, "beats", "undecided"),
        (220, "beats", "not seen"),
        (302, "matches", "seen"),
        (220, "matches", "not seen"),
    ],
)
def test_a_verdict_follows_the_paired_interval(right, kind, verdict):
    def runs(count):
        hits = "x" + np.packbits(np.arange(400) < count).tobytes().hex()
        return pd.DataFrame([{"seed": 0, "overall_accuracy": count / 400, "hits": hits, "test_scenes": 400}])

    claim = Claim("", "ours", kind, ["other"])
    assert reproduce._judge_gaps(claim, {"ours": runs(right), "other": runs(300)})[0] == verdict


def test_convergence_counts_from_the_last_epoch_that_was_far_off(tmp_path):
    for name, accuracy in {"ours": [0.9, 0.5, 0.6, 0.89, 0.9], "other": [0.5, 0.88, 0.9]}.items():
        pd.DataFrame({"stage": "epoch", "val_accuracy": accuracy}).to_csv(tmp_path / name)
    runs = {name: pd.DataFrame({"history": [name]}) for name in ("ours", "other")}
    verdict, evidence = reproduce._judge_convergence(
        Claim("", "ours", "converges", ["other"]), runs, tmp_path
    )
    assert verdict == "not seen" and "ours from epoch 4, other from epoch 2" in evidence
