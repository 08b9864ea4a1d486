"""The commands `embed` and `explain`."""

import sys
from pathlib import Path
from typing import Any

import click

from keras_rs.cli import options
from keras_rs.errors import KerasRSError
from keras_rs.outputs import check_file

_inputs = click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=options.PATH)


@click.command()
@click.argument("trained")
@_inputs
@click.option("--out", type=options.PATH, metavar="FILE.npz", help="Write the vectors here, not as CSV.")
@click.option("--like", type=options.PATH, metavar="IMAGE", help="List the scenes nearest to this image.")
@click.option("--count", type=click.IntRange(1), default=10, show_default=True, help="How many to list.")
@options.pairs("--set", "settings", "For a backbone's name: its weights or size. May be repeated.")
@options.reading
@options.precision
@options.overwrite
def embed(
    trained: str,
    inputs: tuple[Path, ...],
    out: Path | None,
    like: Path | None,
    count: int,
    settings: dict[str, str],
    precision: str,
    overwrite: bool,
    **reading: Any,
) -> None:
    """Give each scene's feature vector, or list the scenes nearest to an image.

    TRAINED may also be the name of a pretrained backbone, such as dinov2, which needs no labels.
    """
    if out is not None:
        check_file(out, overwrite)
    for path in filter(None, (*inputs, like)):
        if not path.exists():
            raise KerasRSError(f"{path} does not exist. Check the path.")
    from keras_rs.data.raster.bands import ReadOptions
    from keras_rs.data.scenes.loading import report_unreadable
    from keras_rs.data.tables import write_csv
    from keras_rs.inference import embed as library

    failed: list[tuple[str, str]] = []
    read_options, embedder = ReadOptions.of(**reading), library.open_embedder(trained, precision, settings)
    query = None if like is None else library.embed_query(embedder, like, read_options)
    parts = library.stream_embeddings(embedder, inputs, read_options, failed)
    if out is not None:
        found = library.joined(parts)
        library.save_embeddings(found, out)
        click.echo(
            f"Wrote {len(found.paths)} vectors of {found.vectors.shape[1]} to {out}", err=like is not None
        )
        parts = iter([found])
    if query is not None:
        write_csv(library.nearest(query, parts, count), sys.stdout)
    elif out is None:
        write_csv(library.joined(parts).to_frame(), sys.stdout)
    report_unreadable(failed, read_options.skip_unreadable)


@click.command()
@click.argument("trained")
@_inputs
@options.out_folder
@click.option(
    "--class", "class_name", metavar="NAME", help="The class to look for.  [default: the predicted one]"
)
@options.reading
@options.overwrite
def explain(
    trained: str, inputs: tuple[Path, ...], out: Path, class_name: str | None, overwrite: bool, **reading: Any
) -> None:
    """Draw a heat map of where the model saw each scene's class."""
    from keras_rs.data.raster.bands import ReadOptions
    from keras_rs.data.scenes.loading import report_unreadable
    from keras_rs.evaluation.explain import INDEX, explanations
    from keras_rs.inference.predictor import open_predictor

    failed: list[tuple[str, str]] = []
    read_options = ReadOptions.of(**reading)
    found = explanations(open_predictor(trained), inputs, read_options, failed, class_name, out, overwrite)
    click.echo(f"Wrote {sum(1 for _ in found)} heat map(s), which {out / INDEX} lists")
    report_unreadable(failed, read_options.skip_unreadable)
