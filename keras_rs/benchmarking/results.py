"""The file `results.csv`, with a row per run."""

import json
import math
import re
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from keras_rs.benchmarking.trials import Trial
from keras_rs.data.tables import unescape_cell
from keras_rs.errors import KerasRSError, first_line

KEY = [field.name for field in fields(Trial)]
_NUMBERS = [
    "overall_accuracy",
    "average_accuracy",
    "kappa",
    "macro_f1",
    "train_seconds",
    "predict_seconds",
    "size_bytes",
    "train_scenes",
    "test_scenes",
]
COLUMNS = [
    "dataset",
    "model",
    "seed",
    *_NUMBERS,
    "recipe",
    "settings",
    "train_ratio",
    "caveat",
    "error",
    "version",
    "fingerprint",
    "hits",
]


def results_table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """The rows, with every column. Text that is absent is empty."""
    table = pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(_NUMBERS, float))
    texts = [column for column in COLUMNS if column not in _NUMBERS]
    table[texts] = table[texts].fillna("")
    return table.astype(dict.fromkeys(("size_bytes", "train_scenes", "test_scenes"), "Int64"))


def read_results(path: Path) -> list[dict[str, Any]]:
    """The rows of an earlier benchmark."""
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig").map(unescape_cell)
        if list(table) != COLUMNS:
            raise ValueError("it has other columns")
        table[_NUMBERS] = table[_NUMBERS].replace("", "nan").astype(float)
        rows = table.astype({"seed": int, "train_ratio": float}).to_dict("records")
        for number, row in enumerate(rows, 2):
            if not _is_whole(row):
                raise ValueError(f"row {number} is changed or cut short")
        return rows
    except ValueError as error:
        raise KerasRSError(
            f"{path} is not as keras-rs benchmark wrote it ({first_line(error)}). "
            "Choose another --out, or pass --overwrite."
        ) from None


def _is_whole(row: dict[str, Any]) -> bool:
    """A row that a spreadsheet changed must not pass for a finished run, or for another one."""
    is_named = row["model"] and re.fullmatch("[0-9a-f]{16}", row["fingerprint"])
    if not is_named or not isinstance(json.loads(row["settings"] or "{}"), dict):
        return False
    return bool(row["error"]) or (
        all(math.isfinite(row[column]) for column in _NUMBERS)
        and re.fullmatch(f"x([0-9a-f]{{2}}){{{math.ceil(row['test_scenes'] / 8)}}}", row["hits"]) is not None
    )
