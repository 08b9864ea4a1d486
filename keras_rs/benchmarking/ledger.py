"""A benchmark's rows, and the folder that keeps them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from keras_rs.benchmarking.documents import CURVE_FILES, SUMMARY_FILES, write_summary
from keras_rs.benchmarking.results import has_value, new_row, read_results, results_table, trial_of
from keras_rs.benchmarking.trials import UNFINISHED, Figures, Trial
from keras_rs.errors import note, warn
from keras_rs.outputs import PathLike, check_folder, staged, staged_file
from keras_rs.runs.folder import locked
from keras_rs.tables import write_csv

_RESULTS = "results.csv"
_HISTORIES = "histories"
_DIGEST = "[0-9a-f]" * 16


class Ledger:
    """The rows so far. With a `folder`, each is saved as it comes."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.rows: dict[Trial, Figures] = {}

    def has(self, trial: Trial) -> bool:
        """Whether the trial has ended well."""
        return trial in self.rows and not self.rows[trial]["error"]

    def lacks_validation(self, trial: Trial) -> bool:
        """Whether the trial has ended well, but has no score on validation scenes."""
        return self.has(trial) and not has_value(self.rows[trial], "validation_score")

    def add(self, trial: Trial, figures: Figures) -> None:
        """Records what `run_trial` gave."""
        history = figures.pop("history_table", None)
        row = self.rows[trial] = new_row(trial, figures)
        if self.folder is not None and history is not None:
            name = re.sub(r"[^A-Za-z0-9]+", "_", trial.model)[:40]
            row["history"] = f"{_HISTORIES}/{name}_seed{trial.seed}_{trial.digest}.csv"
            with staged_file(self.folder / row["history"]) as stage:
                write_csv(history, stage)
        self._save(trial)
        if figures["error"]:
            warn(f"{trial.model} failed on {trial.dataset}, seed {trial.seed}: {figures['error']}")

    def add_validation(self, trial: Trial, figures: Figures) -> None:
        """Records what `run_validation` gave."""
        score = figures.get("overall_accuracy", figures.get("mean_average_precision"))
        self.rows[trial]["validation_score"] = score
        self._save(trial.validation)
        if figures["error"]:
            note(f"The settings of {trial.model} cannot be ranked on {trial.dataset}: {figures['error']}")

    def write(self) -> pd.DataFrame:
        """Replaces the folder's table, and returns it."""
        table = results_table(list(self.rows.values()))
        if self.folder is not None:
            with staged_file(self.folder / _RESULTS) as stage:
                write_csv(table, stage)
        return table

    def _save(self, finished: Trial) -> None:
        self.write()
        if checkpoint := finished.checkpoint(self.folder):  # Only now, when its row is written.
            checkpoint.unlink(missing_ok=True)


@contextmanager
def open_ledger(out: PathLike | None, overwrite: bool, inputs: Sequence[object] = ()) -> Iterator[Ledger]:
    """Locks the folder, and yields the rows that it keeps. The summary is written however that ends."""
    if out is None:
        yield Ledger(None)
        return
    folder = Path(out)
    results = folder / _RESULTS
    check_folder(folder, (_RESULTS, *SUMMARY_FILES, *CURVE_FILES), overwrite or results.exists(), inputs)
    with locked(folder):
        ledger = Ledger(folder.absolute())
        earlier = []
        if overwrite:
            for checkpoint in folder.glob(f"{UNFINISHED}/{_DIGEST}.npz"):
                checkpoint.unlink()
            earlier = list(folder.glob(f"{_HISTORIES}/*_seed*_{_DIGEST}.csv"))
        elif results.exists():
            ledger.rows = {trial_of(row): row for row in read_results(results)}
        try:
            yield ledger
        finally:
            if overwrite and ledger.rows:  # The earlier results go only once there are new ones.
                kept = {folder / row["history"] for row in ledger.rows.values() if "history" in row}
                for path in {*earlier, *(folder / name for name in CURVE_FILES)} - kept:
                    path.unlink(missing_ok=True)
            if ledger.rows:
                with staged(folder) as stage:
                    write_summary(stage, ledger.write())
            with suppress(OSError):
                (folder / UNFINISHED).rmdir()
