"""The commands `chips`, `train-map` and `assess`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import keras_rs
from keras_rs.cli import options
from keras_rs.cli.console import echo_table
from keras_rs.errors import KerasRSError
from keras_rs.models.registry import find_model
from keras_rs.scenes.class_names import natural_order

if TYPE_CHECKING:
    from keras_rs.maps.assessment.estimator import Assessment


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


@click.command("train-map")
@click.argument("raster", type=options.PATH)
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
@click.option(
    "--reference", type=options.PATH, metavar="FILE", help="Other labels to assess the map against."
)
@click.option("--reference-field", metavar="NAME", help="Their class attribute.  [default: as --field]")
@label_options
@options.min_area
@options.title
@options.colours
@click.option("--seed", default=0, show_default=True, help="Settles every random draw.")
@click.option("--resume", is_flag=True, help="Go on with an unfinished run, as the same command does anyway.")
@options.raster_reading
@options.overwrite
@click.pass_context
def train_map(
    ctx: click.Context,
    raster: Path,
    labels: list[Path],
    out: Path,
    settings: dict[str, Any],
    **arguments: Any,
) -> None:
    """Train on LABELS, map RASTER, and report the map's accuracy and areas.

    RASTER is a file, or a folder, pattern or archive of band files, sheets or dates.
    LABELS is one or more files of polygons, points or label rasters.
    """
    # Checked here, or a setting could pass for one of the arguments.
    find_model(arguments["model"] or "cell_probe").recipe(arguments["recipe"], settings)
    ctx.meta["after_interrupt"] = "To go on, run the same command (without --overwrite)."
    run = keras_rs.train_map(raster, labels, out, **arguments, **settings)
    if (assessment := run.reference or run.held_out) is None:
        click.echo("No shape could be held out, so the map's accuracy is unknown.")
    else:
        click.echo(f"\n{'Against the reference' if run.reference else 'On held-out shapes'}:")
        echo_assessment(assessment)
    click.echo(f"Wrote {out / 'map.tif'}, {out / 'report.html'} and {out / 'advice.html'}")
    if (out / "label.html").exists():
        click.echo(f"For a better map, label the points in {out / 'label.html'}, and add its file to LABELS.")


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
