"""The commands `map` and `train-map`."""

import math
from pathlib import Path
from typing import Any

import click

import keras_rs
from keras_rs.cli import options
from keras_rs.cli.analysis import echo_assessment
from keras_rs.cli.console import after_interrupt, echo_table
from keras_rs.models.registry import find_model


@click.command("map")
@click.argument("trained")
@click.argument("raster", type=options.RASTER)
@click.argument("out", type=options.PATH)
@click.option(
    "--tile", type=int, metavar="PX", help="The side of a tile.  [default: a training scene's ground]"
)
@click.option("--stride", type=int, metavar="PX", help="The side of a map cell.  [default: the tile]")
@options.path("--confidence", metavar="FILE.tif", help="Also write each cell's confidence.")
@click.option("--min-confidence", default=0.0, metavar="P", help="Leave cells below this without a class.")
@options.min_area
@click.option("--simplify", default=0.0, metavar="M", help="Remove steps of this size from the polygons.")
@options.colours
@options.path("--preview", metavar="FILE.png", help="Also draw the map, with a legend.")
@click.option(
    "--match",
    metavar="RASTER|none",
    help="Bring the values to those of this raster of the same ground.  [default: train-map's own]",
)
@click.option(
    "--codes/--no-codes", default=None, help="Write classes that are numbers as those.  [default: yes]"
)
@click.option("--novelty", is_flag=True, help="Also write how unfamiliar each cell is, as OUT_novelty.tif.")
@click.option(
    "--share-compute",
    is_flag=True,
    help="Share work between tiles even where that is approximate. Much faster at small strides.",
)
@options.raster_reading
@options.precision
@options.scheduler
@options.overwrite
def map_command(trained: str, raster: Any, out: Path, share_compute: bool, **arguments: Any) -> None:
    """Map RASTER with the model TRAINED. OUT is a .tif, .gpkg or .geojson.

    RASTER is a file, or a folder, pattern or archive of band files, sheets or dates.
    """
    from keras_rs.maps.map_raster import output_paths

    sharing: Any = "approximate" if share_compute else True
    areas = keras_rs.map_raster(trained, raster, out, share_compute=sharing, **arguments)
    rows = []
    for row in areas.itertuples():
        hectares = "n/a" if math.isnan(row.area_m2) else f"{row.area_m2 / 1e4:,.2f}"
        rows.append((row.class_name, row.cells, f"{row.share:.1%}", hectares))
    echo_table(("class", "cells", "share", "area (ha)"), rows)
    written = output_paths(out, arguments["confidence"], arguments["preview"], arguments["novelty"])
    click.echo(f"Wrote {', '.join(map(str, written.values()))}")


@click.command("train-map")
@click.argument("raster", type=options.RASTER)
@click.argument("labels", type=options.PATH, nargs=-1, required=True)
@options.out_folder
@click.option(
    "--model", metavar="NAME", help="A model of the zoo, or my_file.py:my_builder.  [default: cell_probe]"
)
@options.recipe
@options.settings
@click.option("--tile", type=int, metavar="PX", help="The ground that decides a cell.  [default: chosen]")
@click.option("--stride", type=int, metavar="PX", help="The side of a map cell.  [default: a pixel]")
@click.option(
    "--suggest", default=50, show_default=True, metavar="N", help="Points to suggest for labelling."
)
@options.path("--reference", metavar="FILE", help="Other labels to assess the map against.")
@click.option("--reference-field", metavar="NAME", help="Their class attribute.  [default: as --field]")
@options.labelled_shapes
@options.min_area
@options.title
@options.colours
@click.option("--seed", default=0, show_default=True, help="Settles every random draw.")
@options.raster_reading
@options.overwrite
def train_map(raster: Any, labels: list[Path], out: Path, settings: dict[str, Any], **arguments: Any) -> None:
    """Train on LABELS, map RASTER, and report the map's accuracy and areas.

    RASTER is a file, or a folder, pattern or archive of band files, sheets or dates.
    LABELS is one or more files of polygons, points or label rasters.
    """
    # Checked here, or a setting could pass for one of the arguments.
    find_model(arguments["model"] or "cell_probe").recipe(arguments["recipe"], settings)
    after_interrupt()
    run = keras_rs.train_map(raster, labels, out, **arguments, **settings)
    if (assessment := run.reference or run.held_out) is None:
        click.echo("No shape could be held out, so the map's accuracy is unknown.")
        click.echo("To measure it, label a random sample: keras-rs assess MAP --sample 300 --out DIR")
    else:
        click.echo(f"\n{'Against the reference' if run.reference else 'On held-out shapes'}:")
        echo_assessment(assessment)
    click.echo(f"Wrote {out / 'map.tif'}, {out / 'report.html'} and {out / 'advice.html'}")
    if (out / "label.html").exists():
        click.echo(f"For a better map, label the points in {out / 'label.html'}, and add its file to LABELS.")
