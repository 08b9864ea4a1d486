"""Trained models that ship with the package. Each has a record, `NAME.json`, of where it came from."""

import json
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).parent


def preset_names() -> list[str]:
    """The presets' names."""
    return sorted(path.stem for path in FOLDER.glob("*.json"))


def is_preset(source: object) -> bool:
    """Whether `source` names a preset. A file or folder of that name comes first."""
    return str(source) in preset_names() and not Path(str(source)).exists()


def preset_record(name: str) -> dict[str, Any]:
    """A preset's data, terms, split, recipe and held-out metrics."""
    return json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))
