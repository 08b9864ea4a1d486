"""Imports run one way, and the few private interfaces of other libraries still exist."""

import ast
from pathlib import Path

import keras_rs
from tests.support import python

ROOT = Path(keras_rs.__file__).parent
# Each part may import those after it. The last ones are single files that know nothing of imagery.
ORDER = [
    "__main__",
    "cli",
    "benchmarking",
    "maps",
    "runs",
    "evaluation",
    "inference",
    "models",
    "backbones",
    "training",
    "classifier",
    "layers",
    "scenes",
    "raster",
    "pages",
    "tables",
    "threads",
    "presets",
    "outputs",
    "progress",
    "upgrades",
    "errors",
    "version",
]


def imported(path):
    """Every module that a file imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, path
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def sources():
    return [path for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py"]


def test_imports_run_down_the_layout():
    upward = []
    for path in sources():
        place = ORDER.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        for module in imported(path):
            package, part, *_ = *module.split("."), ""
            # The public names reach everything below the command line.
            if package == "keras_rs" and ORDER.index(part if part in ORDER else "cli") < place:
                upward.append((str(path.relative_to(ROOT)), module))
    assert not upward


def test_no_family_imports_another_and_nothing_shared_imports_one():
    families = {path.parent.name for path in ROOT.glob("models/*/__init__.py")}
    for path in sources():
        named = {module.split(".")[2] for module in imported(path) if module.startswith("keras_rs.models.")}
        assert named & families <= set(path.relative_to(ROOT).parts[1:2]), path


def test_private_interfaces_stand_in_one_place_each():
    places = {
        "_flatten_layers": [],
        "_inbound_nodes": [],
        "tensorflow.python": [],
        "rasterio._err": ["sources.py"],
        "_is_gcs_disabled": ["tfds.py"],
    }
    texts = {path: path.read_text(encoding="utf-8") for path in sources()}
    assert {name: [path.name for path in texts if name in texts[path]] for name in places} == places


def test_the_private_interfaces_are_still_there():
    python(
        "from rasterio._err import CPLE_BaseError\n"
        "from tensorflow_datasets.core.utils import gcs_utils\n"
        "assert isinstance(gcs_utils._is_gcs_disabled, bool)"
    )
