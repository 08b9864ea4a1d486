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
_pairs = click.option("--pairs", metavar="CLASS=CLASS,...|codes|names", help="Which classes are the same.")


@click.command()
@click.argument("raster", type=options.RASTER)
@click.argument("labels", type=options.PATH)
@options.out_folder
@click.option("--tile", default=128, show_default=True, metavar="PX", help="The side of a chip.")
@click.option("--stride", type=int, metavar="PX", help="The step between chips.  [default: the tile]")
@options.labelled_shapes
@click.option("--min-cover", default=0.8, show_default=True, help="The least share that a label covers.")
@options.raster_reading
@options.overwrite
def chips(raster: str, labels: Path, out: Path, **arguments: Any) -> None:
    """Cut a scene set from RASTER, by polygons, points or a label raster."""
    groups = keras_rs.chips(raster, labels, out, **arguments).groupby("label")["group"]
    counts = groups.agg(["size", "nunique"])
    echo_table(("class", "chips", "groups"), counts.loc[natural_order(counts.index)].itertuples())
    click.echo(f"Wrote {out}")


@click.command()
@click.argument("map", type=options.RASTER)
@click.argument("reference", type=options.RASTER, required=False)
@options.out_folder
@options.labelled_shapes
@_nodata
@_pairs
@click.option("--include-seen", is_flag=True, help="Also score the ground that trained the map.")
@click.option("--probability-sample/--chosen-points", default=None, help="How the points were placed.")
@options.title
@options.colours
@click.option("--sample", type=int, metavar="N", help="Draw N random points to label, in place of REFERENCE.")
@click.option(
    "--imagery",
    type=options.RASTER,
    multiple=True,
    metavar="RASTER",
    help="The image to show; for change, before and then after.  [default: the map's own]",
)
@click.option("--seed", default=0, show_default=True, help="The seed of --sample.")
@options.overwrite
def assess(map: str, reference: str | None, out: Path, sample: int | None, **arguments: Any) -> None:
    """Score the class map MAP against REFERENCE: points, polygons or a label raster."""
    arguments["imagery"] = list(arguments["imagery"]) or None
    if reference is not None and sample is None:
        del arguments["seed"]
        echo_assessment(keras_rs.assess(map, reference, out, **arguments))
        click.echo(f"Wrote {out}")
    elif reference is None and sample is not None:
        arguments = {name: arguments[name] for name in ("imagery", "seed", "nodata", "overwrite")}
        counts = keras_rs.draw_sample(map, sample, out, **arguments)["map_class"].value_counts()
        echo_table(("class", "points"), counts[natural_order(counts.index)].items())
        where = f"on {out / 'label.html'} or " if (out / "label.html").exists() else ""
        click.echo(f"Wrote the sample to {out}. Label it {where}in your GIS, and give the file as REFERENCE.")
    else:
        raise KerasRSError("Give either a REFERENCE to score the map against, or --sample N to draw one.")


def echo_assessment(result: "Assessment") -> None:
    """Prints each class's accuracy and area, the overall accuracy, and what they stand for."""
    total = result.areas["mapped_m2"].sum(skipna=False)
    unit, factor = ("%", 100) if math.isnan(total) else ("ha", total / 1e4)

    def area(share: float) -> str:
        return f"{factor * share:,.{0 if factor >= 1e4 else 2}f}"

    header = ["class", "user's", "producer's", "IoU", f"mapped ({unit})"]
    if result.has_estimates:
        header += [f"estimated ({unit})", "95% interval"]
    rows = []
    for name, row in result.per_class.items():
        accuracies = [row[key] for key in ("users_accuracy", "producers_accuracy", "iou")]
        cells = [name, *("n/a" if share is None else f"{share:.1%}" for share in accuracies)]
        cells.append(area(row["mapped_share"]))
        if result.has_estimates:
            cells += [area(row["estimated_share"]), " to ".join(map(area, row["share_interval"]))]
        rows.append(cells)
    echo_table(header, rows)
    accuracy = f"Accuracy on the labelled shapes {result.overall_accuracy:.1%}"
    if interval := result.overall_accuracy_interval:
        accuracy = f"Overall accuracy {result.overall_accuracy:.1%} ({interval[0]:.1%} to {interval[1]:.1%})"
    click.echo(f"{accuracy}, mean IoU {result.mean_iou:.1%}, on {result.sample_count:,} {result.unit}.")
    click.echo(f"{result.limits}\n{result.next_step}".strip())


@click.command()
@click.argument("map", type=options.RASTER)
@click.argument("polygons", type=options.PATH)
@options.path("--out", required=True, metavar="FILE", help="A .gpkg, .geojson or .csv.")
@options.shapes
@_nodata
@options.overwrite
def zones(map: str, polygons: Path, out: Path, **arguments: Any) -> None:
    """Give each of POLYGONS its majority class in MAP, and each class's area."""
    table = keras_rs.zones(map, polygons, out, **arguments)
    echo_table(("majority", "polygons"), table["majority"].value_counts().items())
    click.echo(f"Wrote {out}")


@click.command()
@click.argument("before", type=options.RASTER)
@click.argument("after", type=options.RASTER)
@options.out_folder
@_nodata
@_pairs
@options.overwrite
def change(before: str, after: str, out: Path, **arguments: Any) -> None:
    """Map and add up what became what, between the maps BEFORE and AFTER."""
    table = keras_rs.change(before, after, out, **arguments)
    unit = "pixels" if "pixels" in table else "area (ha)"
    areas = table["pixels"] if "pixels" in table else (table["m2"] / 1e4).map("{:,.2f}".format)
    echo_table(("from", "to", unit), zip(table["from"], table["to"], areas, strict=True), numbers_from=2)
    click.echo(f"Changed: {table.attrs['changed_share']:.1%}.")
    if table.attrs["error_share"] is not None:
        click.echo(f"The maps' errors alone would give {table.attrs['error_share']:.1%}.")
    click.echo(f"Wrote {out}")
