"""The options that several commands have."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from keras_rs.errors import KerasRSError

Command = TypeVar("Command", bound=Callable[..., Any])
PATH = click.Path(path_type=Path, readable=False)
# As text, since a path would spoil an address.
RASTER = click.STRING
path = functools.partial(click.option, type=PATH)


def _settings(ctx: click.Context, param: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise KerasRSError(f"{param.opts[0]} takes KEY=VALUE, as in epochs=20; got {pair!r}.")
    return {key.strip(): value for key, _, value in (pair.partition("=") for pair in pairs)}


def _together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(lambda wrapped, option: option(wrapped), options[::-1], command)


# For every command that reads imagery.
reading = _together(
    click.option("--bands", metavar="1,2,3", help="The bands to take, from 1 or by name."),
    click.option("--scale", default=1.0, help="Multiply every value by this."),
    click.option("--offset", default=0.0, help="Add this to every value, after the scale."),
    click.option(
        "--nodata",
        metavar="VALUE|none",
        help="A value that is fill, though no tag says so; none takes all such values for ground.",
    ),
    click.option("--skip-unreadable", is_flag=True, help="Go on without what cannot be read."),
)
# For every command that reads one large raster.
raster_reading = _together(
    reading,
    click.option(
        "--with",
        "with_rasters",
        metavar="RASTER",
        multiple=True,
        help="Add this raster's bands. May be repeated.",
    ),
    path("--aoi", metavar="FILE", help="Polygons around the ground of interest."),
    click.option("--mask", metavar="FILE", help="Polygons or a raster of ground to leave out."),
    click.option("--keep-clouds", is_flag=True, help="Ignore the product's quality layer."),
)
# For every command that reads labelled scenes.
labelled = _together(
    click.option("--multi-label", is_flag=True, help="A scene may have several labels."),
    path("--images", metavar="DIR", help="The folder that holds a manifest's images."),
)


def pairs(flag: str, name: str, help: str) -> Callable[[Command], Command]:
    """An option that takes KEY=VALUE, any number of times."""
    return click.option(flag, name, metavar="KEY=VALUE", multiple=True, callback=_settings, help=help)


settings = pairs("--set", "settings", "Change a field of the recipe. May be repeated.")
recipe = click.option(
    "--recipe",
    default="fast",
    metavar="fast|best|paper",
    show_default=True,
    help="The settings to start from.",
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace this command's earlier output.")
out_folder = path("--out", required=True, metavar="DIR", help="The folder to write to.")
precision = click.option(
    "--precision",
    type=click.Choice(["float32", "bfloat16", "int8"]),
    default="float32",
    help="int8 and bfloat16 trade the last digits for speed.",
)
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Spread the work over this Dask cluster.")
min_area = click.option(
    "--min-area", default=0.0, metavar="M2", help="Merge smaller patches into their surroundings."
)
colours = click.option(
    "--colours", metavar="CLASS=COLOUR,...", help="The classes' colours, or a CSV file of them."
)
encoding = click.option(
    "--encoding", metavar="NAME", help="The text encoding of a table, such as cp1252.  [default: detected]"
)
title = click.option("--title", metavar="TEXT", help="The report's title.")
# For every command that reads polygons or points.
shapes = _together(
    click.option("--layer", metavar="NAME", help="The layer, in a file that has several."),
    encoding,
    click.option("--crs", metavar="EPSG:CODE", help="The shapes' CRS, if the file lacks it or is wrong."),
)
field = click.option("--field", metavar="NAME", help="The attribute that holds the class.")
labelled_shapes = _together(field, shapes)
