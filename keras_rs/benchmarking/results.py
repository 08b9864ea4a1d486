"""The file `results.csv`, with a row per run."""

import json
import math
import re
from collections.abc import Callable
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import pandas as pd

from keras_rs.benchmarking.trials import Trial
from keras_rs.errors import KerasRSError, first_line
from keras_rs.tables import read_table
from keras_rs.version import __version__

_SINGLE_LABEL = ["overall_accuracy", "average_accuracy", "kappa"]
_MULTI_LABEL = ["mean_average_precision", "micro_f1"]
_COUNTS = ["size_bytes", "train_scenes", "test_scenes"]
_COMMON = ["macro_f1", "train_seconds", "predict_seconds", *_COUNTS]
_DETAILS = ["recipe", "settings", "train_ratio", "caveat", "error", "version", "fingerprint", "hits"]
COLUMNS = ["dataset", "model", "seed", *_SINGLE_LABEL, *_COMMON, *_DETAILS]
# A table has each of these groups only if one of its rows needs it.
_OPTIONAL = [
    [*_MULTI_LABEL, "per_class"],
    *(["shots"], ["validation_score"], ["history"], ["warning"], ["folds", "fold"], ["block"]),
    *(["given_split"], ["left_out"], ["alias_of"], ["training"]),
]
_PROTOCOL = {"shots": int, "folds": int, "fold": int, "block": float}
_WHOLE = [*_COUNTS, "shots", "folds", "fold", "given_split", "left_out"]
_NUMBERS = {*_SINGLE_LABEL, *_MULTI_LABEL, *_COMMON, *_WHOLE, "validation_score", "block"}


def new_row(trial: Trial, figures: dict[str, Any]) -> dict[str, Any]:
    """A trial's row. Its revision follows the version, as in 0.2.0+1a2b3c4d."""
    version = "+".join(filter(None, (__version__, trial.revision)))
    protocol = {key: getattr(trial, key) or None for key in _PROTOCOL}
    return asdict(trial) | figures | protocol | {"version": version}


def has_flag(runs: pd.DataFrame, column: str) -> bool:
    """Whether an optional column of numbers is there, and filled in one of these runs."""
    return column in runs and bool(runs[column].fillna(0).any())


def has_value(row: dict[str, Any], column: str) -> bool:
    """Whether a row's cell is there and filled."""
    return not pd.isna(row.get(column)) and row[column] != ""


def revision_of(version: str) -> str:
    """The revision in a row's `version`."""
    return version.partition("+")[2]


def trial_of(row: dict[str, Any]) -> Trial:
    """The trial that gave a row."""
    values: dict[str, Any] = row | {"revision": revision_of(row["version"])}
    values |= {key: kind(row[key] if has_value(row, key) else 0) for key, kind in _PROTOCOL.items()}
    return Trial(**{field.name: values[field.name] for field in fields(Trial)})


def results_table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """The rows, with every column. Text that is absent is empty."""
    columns = _columns(lambda column: any(has_value(row, column) for row in rows))
    table = pd.DataFrame(rows, columns=columns)
    texts = [column for column in columns if column not in _NUMBERS]
    table[texts] = table[texts].fillna("")
    table = table.astype({column: float for column in columns if column in _NUMBERS})
    return table.astype({column: "Int64" for column in _WHOLE if column in columns})


def _columns(is_needed: Callable[[str], bool]) -> list[str]:
    return COLUMNS + [column for group in _OPTIONAL if is_needed(group[-1]) for column in group]


def read_results(path: Path) -> list[dict[str, Any]]:
    """The rows of an earlier benchmark."""
    try:
        cells = read_table(path, lambda keys: {"dataset", "fingerprint"} <= set(keys))
        table = pd.DataFrame(cells.rows, columns=cells.header, dtype=object)
        if list(table) != _columns(table.__contains__):
            raise ValueError("it has other columns")
        numbers = [column for column in table if column in _NUMBERS]
        table[numbers] = table[numbers].replace("", "nan").astype(float)
        rows = table.astype({"seed": int, "train_ratio": float}).to_dict("records")
        for number, row in zip(cells.lines, rows, strict=True):
            if not _is_whole(row):
                raise ValueError(f"row {number} is changed or cut short")
        return rows
    except ValueError as error:
        raise KerasRSError(
            f"{path} is not as keras-rs benchmark wrote it ({first_line(error)}). "
            "Choose another `out`, or pass `overwrite=True`."
        ) from None


def _is_whole(row: dict[str, Any]) -> bool:
    """A row that a spreadsheet changed must not pass for a finished run, or for another one."""
    is_named = row["model"] and re.fullmatch("[0-9a-f]{16}", row["fingerprint"])
    objects = [json.loads(row.get(column) or "{}") for column in ("settings", "per_class", "training")]
    is_counted = not has_value(row, "shots") or (row["shots"] >= 1 and row["shots"].is_integer())
    if not is_named or not is_counted or not all(isinstance(value, dict) for value in objects):
        return False
    needed = _COMMON + (_MULTI_LABEL if row.get("per_class") else ["overall_accuracy", "average_accuracy"])
    return bool(row["error"]) or (
        all(math.isfinite(row[column]) for column in needed)
        and re.fullmatch(f"x([0-9a-f]{{2}}){{{math.ceil(row['test_scenes'] / 8)}}}", row["hits"]) is not None
    )
