"""MkDocs hooks: the site's first page is the README, and the reference is generated from the code."""

import inspect
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import keras_rs
import keras_rs.layers
from keras_rs.benchmarking.baselines import BaselineSettings
from keras_rs.cli import main
from keras_rs.models.registry import MODELS
from keras_rs.training.recipes import GENERAL_RECIPES
from keras_rs.training.settings import Settings, setting_text

ROOT = Path(__file__).parents[1]
PYTHON_INTRODUCTION = """# Python

Every name here is imported from `keras_rs`. The examples run in a folder that holds `scenes/` (8 scenes of 32
px in each of the class folders `checks`, `smooth` and `stripes`), `model.keras` (a model for them),
`ortho.tif` (a raster of the same textures) and `labels.geojson` (polygons on it).
"""


def on_files(files: Files, config: Any) -> Files:
    """Adds the generated pages."""
    names = [name for name in keras_rs.__all__ if name not in ("layers", "__version__")]
    pages = {
        "index.md": first_page(),
        "reference/python.md": PYTHON_INTRODUCTION + directives(keras_rs, names),
        "reference/layers.md": "# Layers\n\nThese are imported from `keras_rs.layers`.\n"
        + directives(keras_rs.layers, keras_rs.layers.__all__),
        "reference/commands.md": commands(),
        "reference/recipes.md": recipes(),
    }
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """A link to the README leads to the first page. Any other that leaves the manual becomes text."""
    depth = page.file.src_uri.count("/")
    markdown = markdown.replace(f"]({'../' * (depth + 1)}README.md", f"]({'../' * depth}index.md")
    return re.sub(rf"\[([^]]*)\]\((?:\.\./){{{depth + 1}}}[^)]*\)", r"\1", markdown)


def first_page() -> str:
    """The README, with its links as seen from the manual's folder."""
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    return re.sub(r"\]\((?!docs/|https:|#)", "](../", text).replace("](docs/", "](")


def directives(module: Any, names: list[str]) -> str:
    """An entry for each name, which mkdocstrings fills in from the docstring."""
    return "".join(
        f"\n::: {getattr(module, name).__module__}.{name}\n" for name in sorted(names, key=str.lower)
    )


def commands() -> str:
    """Each command's own help."""
    parts = ["# Commands\n\n`keras-rs COMMAND --help` prints the same."]
    for name, command in main.commands.items():
        context = click.Context(command, info_name=f"keras-rs {name}", terminal_width=90)
        parts.append(f"## {name}\n\n```text\n{command.get_help(context)}\n```")
    return "\n\n".join(parts)


def field_meanings(recipe: Settings) -> dict[str, str]:
    """What the docstrings of a recipe's classes say of its fields."""
    docstrings = "\n\n".join(inspect.getdoc(kind) or "" for kind in reversed(type(recipe).__mro__))
    # An entry under "Attributes:" may describe several fields, and go on in lines that are indented further.
    entries = re.findall(r"^    (\w+(?:, \w+)*): (.*(?:\n {8}.*)*)", docstrings, re.MULTILINE)
    return {name: " ".join(text.split()) for names, text in entries for name in names.split(", ")}


def recipes() -> str:
    """A table for each model: its fields, their values in each recipe, and their meaning."""
    parts = [
        "# Recipe fields\n\nChange a field with `--set KEY=VALUE`, or as a keyword of `keras_rs.train`. "
        "Where a size or a length is `none`, it follows from the scenes."
    ]
    for name, named in {
        **{n: m.recipes for n, m in MODELS.items()},
        "Your own builder": GENERAL_RECIPES,
        "The classical baselines": {"usual value": BaselineSettings()},
    }.items():
        values, meanings = list(map(asdict, named.values())), field_meanings(next(iter(named.values())))
        rows = [["field", *named, "meaning"], ["---"] * (len(named) + 2)]
        rows += [[f"`{key}`", *(setting_text(v[key]) for v in values), meanings[key]] for key in values[0]]
        table = "\n".join(
            "| " + " | ".join(cell.replace("|", "&#124;") for cell in row) + " |" for row in rows
        )
        parts.append(f"## {name}\n\n{table}")
    return "\n\n".join(parts)
