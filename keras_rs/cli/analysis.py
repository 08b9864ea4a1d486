"""The commands `chips`, `assess`, `zones` and `change`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import keras_rs
from keras_rs.cli import options
from keras_rs.cli.console import echo_table
from keras_rs.errors import KerasRSError
from keras_rs.scenes.class_names import natural_order

if TYPE_CHECKING:
    from keras_rs.maps.assessment.estimator import Assessment

_nodata = click.option("--nodata", type=float, metavar="VALUE", help="A value of a map that is no class.")


def label_options(command: options.Command) -> options.Command:
    """The options of every command that reads polygons or points."""
    for option in (
        click.option("--crs", metavar="EPSG:CODE", help="The shapes' CRS, if the file lacks it or is wrong."),
        click.option("--encoding", metavar="NAME", help="The encoding of their text, such as cp1250."),
        click.option("--layer", metavar="NAME", help="The layer, in a file that has several."),
        click.option("--field", metavar="NAME", help="The attribute that holds the class."),
    ):
        command = option(command)
    return command


@click.command()
@click.argument("raster", type=options.PATH)
@click.argument("labels", type=options.PATH)
@options.out_folder
@click.option("--tile", default=128, show_default=True, metavar="PX", help="The side of a chip.")
@click.option("--stride", type=int, metavar="PX", help="The step between chips.  [default: the tile]")
@label_options
@click.option(
    "--min-cover", default=0.8, show_default=True, help="The least share of a chip that its label covers."
)
@options.raster_reading
@options.overwrite
def chips(raster: Path, labels: Path, out: Path, **arguments: Any) -> None:
    """Cut a scene set from RASTER, by polygons, points or a label raster."""
    groups = keras_rs.chips(raster, labels, out, **arguments).groupby("label")["group"]
    sizes, distinct = groups.size(), groups.nunique()
    echo_table(
        ("class", "chips", "groups"),
        [(name, sizes[name], distinct[name]) for name in natural_order(sizes.index)],
    )
    click.echo(f"Wrote {out}")


@click.command()
@click.argument("map", type=options.PATH)
@click.argument("reference", type=options.PATH, required=False)
@options.out_folder
@label_options
@click.option("--nodata", type=float, metavar="VALUE", help="A value of the rasters that is no class.")
@options.title
@options.colours
@click.option("--sample", type=int, metavar="N", help="Draw N random points to label, in place of REFERENCE.")
@click.option(
    "--imagery",
    type=options.PATH,
    metavar="RASTER",
    help="The image under the map or the sample.  [default: the map's own]",
)
@click.option("--seed", default=0, show_default=True, help="The seed of --sample.")
@options.overwrite
def assess(
    map: Path,
    reference: Path | None,
    out: Path,
    sample: int | None,
    imagery: Path | None,
    seed: int,
    **arguments: Any,
) -> None:
    """Score the class map MAP against REFERENCE: points, polygons or a label raster."""
    if reference is not None and sample is None:
        echo_assessment(keras_rs.assess(map, reference, out, imagery=imagery, **arguments))
        click.echo(f"Wrote {out}")
    elif reference is None and sample is not None:
        points = keras_rs.draw_sample(
            map,
            sample,
            out,
            imagery=imagery,
            seed=seed,
            nodata=arguments["nodata"],
            overwrite=arguments["overwrite"],
        )
        counts = points["map_class"].value_counts()
        echo_table(("class", "points"), [(name, counts[name]) for name in natural_order(counts.index)])
        click.echo(f"Wrote the sample to {out}. Fill in each point's label, and give the file as REFERENCE.")
    else:
        raise KerasRSError("Give either a REFERENCE to score the map against, or --sample N to draw one.")


def echo_assessment(result: "Assessment") -> None:
    """Prints each class's accuracy and area, the overall accuracy, and when the margins hold."""
    total = result.areas["mapped_m2"].sum(skipna=False)
    unit, factor = ("%", 100) if math.isnan(total) else ("ha", total / 1e4)
    digits = 0 if factor >= 1e4 else 2
    rows = [
        (
            name,
            *(
                "n/a" if row[key] is None else f"{row[key]:.1%}"
                for key in ("users_accuracy", "producers_accuracy", "iou")
            ),
            *(
                f"{factor * row[key]:,.{digits}f}"
                for key in ("mapped_share", "estimated_share", "share_margin")
            ),
        )
        for name, row in result.per_class.items()
    ]
    areas = (f"{title} ({unit})" for title in ("mapped", "estimated", "margin"))
    echo_table(("class", "user's", "producer's", "IoU", *areas), rows)
    samples = "points" if result.reference_kind == "points" else "pixels"
    click.echo(
        f"Overall accuracy {result.overall_accuracy:.1%} (margin {result.overall_accuracy_margin:.1%}), "
        f"mean IoU {result.mean_iou:.1%}, on {result.sample_count:,} {samples}."
    )
    click.echo(result.caveat)


@click.command()
@click.argument("map", type=options.PATH)
@click.argument("polygons", type=options.PATH)
@click.option("--out", required=True, type=options.PATH, metavar="FILE", help="A .gpkg, .geojson or .csv.")
@click.option("--layer", metavar="NAME", help="The layer, in a file that has several.")
@click.option("--encoding", metavar="NAME", help="The encoding of the attributes, such as cp1250.")
@click.option("--crs", metavar="EPSG:CODE", help="The polygons' CRS, if the file lacks it or is wrong.")
@_nodata
@options.overwrite
def zones(map: Path, polygons: Path, out: Path, **arguments: Any) -> None:
    """Give each of POLYGONS its majority class in MAP, and each class's area."""
    table = keras_rs.zones(map, polygons, out, **arguments)
    echo_table(("majority", "polygons"), table["majority"].value_counts().items())
    click.echo(f"Wrote {out}")


@click.command()
@click.argument("before", type=options.PATH)
@click.argument("after", type=options.PATH)
@options.out_folder
@_nodata
@options.overwrite
def change(before: Path, after: Path, out: Path, **arguments: Any) -> None:
    """Map and add up what became what, between the maps BEFORE and AFTER."""
    table = keras_rs.change(before, after, out, **arguments)
    unit = "pixels" if "pixels" in table else "area (ha)"
    areas = table["pixels"] if "pixels" in table else (table["m2"] / 1e4).map("{:,.2f}".format)
    echo_table(("from", "to", unit), zip(table["from"], table["to"], areas, strict=True), numbers_from=2)
    click.echo("An error in either map counts as change. `keras-rs assess` measures how much is real.")
    click.echo(f"Wrote {out}")
