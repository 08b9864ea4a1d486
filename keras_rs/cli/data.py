"""The commands `list`, `inspect` and `suggest`: what comes before training."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

import keras_rs
from keras_rs.benchmarking.baseline_names import BASELINES
from keras_rs.cli import options
from keras_rs.cli.console import echo_table, plain
from keras_rs.errors import first_few
from keras_rs.models.registry import MODELS, find_model
from keras_rs.presets import preset_names, preset_record
from keras_rs.scenes.discovery.catalogue import CATALOGUE
from keras_rs.training.settings import setting_text


@click.command("list")
@click.argument("model", required=False)
def list_command(model: str | None) -> None:
    """List the models, recipes, presets and data sets, or one MODEL's settings."""
    if model is not None:
        recipes = {name: asdict(recipe) for name, recipe in find_model(model).recipes.items()}
        keys = sorted(recipes["fast"])
        rows = [(key, *(setting_text(values[key]) for values in recipes.values())) for key in keys]
        echo_table(("setting", *recipes), rows, numbers_from=3)
        click.echo("A size or a length of none follows from the data.")
        return
    models = [(entry.name, ", ".join(entry.recipes), entry.summary) for entry in MODELS.values()]
    echo_table(("model", "recipes", "what it is"), models, numbers_from=3)
    click.echo(f"\nBaselines for benchmark: {', '.join(BASELINES)}\n")
    presets = []
    for name in preset_names():
        record = preset_record(name)
        presets.append((name, record["data"], f"{record['metrics']['overall_accuracy']:.1%}"))
    echo_table(("preset", "trained on", "held-out accuracy"), presets, 2)
    click.echo()
    sets = []
    for known in CATALOGUE.values():
        way_to_get = "downloads" if known.archive else "by hand"
        source = "here" if known.is_here else way_to_get
        sets.append((known.name, source, known.scene_count, len(known.classes), known.side, known.band_count))
    echo_table(("data set", "source", "scenes", "classes", "px", "bands"), sets, 2)


@click.command()
@click.argument("data")
@options.reading
@options.encoding
@options.labelled
def inspect(data: str, skip_unreadable: bool, **arguments: Any) -> None:
    """Describe DATA: classes, sizes, bands, duplicates and skipped files."""
    found = keras_rs.inspect(data, **arguments)
    click.echo(f"{found.scene_count} scenes in {len(found.classes)} classes")
    for title, counts in (
        ("Labels a scene", found.labels_per_scene),
        ("Split", found.splits),
        ("Sizes", {f"{width} x {height}": count for (height, width), count in found.sizes.items()}),
        ("Bands", {f"{len(names)}: {', '.join(names)}": count for names, count in found.bands.items()}),
        ("Types", found.dtypes),
    ):
        if listed := [f"{key} ({count})" for key, count in counts.items()]:
            click.echo(plain(f"{title}: {first_few(listed, 8)}"))
    ranges = [(name, f"{low:g}", f"{high:g}") for name, (low, high) in found.value_ranges.items()]
    for header, rows, numbers_from in (
        (("class", "scenes"), list(found.classes.items()), 1),
        (("band", "least", "greatest"), ranges, 1),
        (("duplicates",), [(" = ".join(paths),) for paths in found.duplicates], 1),
        (("skipped", "reason"), found.skipped, 2),
        (("unreadable", "cause"), found.unreadable, 2),
    ):
        if rows:
            click.echo()
            echo_table(header, rows, numbers_from)


@click.command()
@click.argument("scenes")
@options.out_folder
@click.option("--count", type=click.IntRange(1), default=40, show_default=True, help="How many to choose.")
@options.path("--labels", metavar="FILE.csv", multiple=True, help="The labels so far. May be repeated.")
@click.option("--model", default="dinov2", show_default=True, help="The backbone that describes the scenes.")
@click.option("--seed", type=click.IntRange(0), default=0, help="The same seed gives the same choice.")
@options.pairs("--set", "settings", "The backbone's weights or size. May be repeated.")
@options.reading
@options.encoding
@options.overwrite
def suggest(scenes: str, out: Path, settings: dict[str, Any], **arguments: Any) -> None:
    """Choose the SCENES whose labels would teach the most, and write a page to label them on."""
    find_model(arguments["model"]).recipe("fast", settings)  # Else a setting could pass for an argument.
    table = keras_rs.suggest(scenes, out, **arguments, **settings)
    click.echo(plain(f"Chose {len(table)} scene(s). Label them in a browser: {out / 'label.html'}"))
