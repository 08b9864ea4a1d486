"""The command `map`."""

import math
from pathlib import Path
from typing import Any

import click

import keras_rs
from keras_rs.cli import options
from keras_rs.cli.console import echo_table, start_tensorflow


@click.command("map")
@click.argument("trained")
@click.argument("raster", type=options.PATH)
@click.argument("out", type=options.PATH)
@click.option("--tile", type=int, metavar="PX", help="The side of a tile.  [default: the training scenes']")
@click.option("--stride", type=int, metavar="PX", help="The side of a map cell.  [default: the tile]")
@click.option(
    "--confidence", type=options.PATH, metavar="FILE.tif", help="Also write each cell's confidence."
)
@click.option("--min-confidence", default=0.0, metavar="P", help="Leave cells below this without a class.")
@click.option("--preview", type=options.PATH, metavar="FILE.png", help="Also draw the map, with a legend.")
@options.reading
@options.precision
@options.scheduler
@options.overwrite
def map_command(trained: str, raster: Path, out: Path, **arguments: Any) -> None:
    """Map RASTER with the model TRAINED. OUT is a .tif, .gpkg or .geojson."""
    start_tensorflow()
    areas = keras_rs.map_raster(trained, raster, out, **arguments)
    rows = [
        (
            row.class_name,
            row.cells,
            f"{row.share:.1%}",
            "n/a" if math.isnan(row.area_m2) else f"{row.area_m2 / 1e4:,.2f}",
        )
        for row in areas.itertuples()
    ]
    echo_table(("class", "cells", "share", "area (ha)"), rows)
    click.echo(f"Wrote {out}")
