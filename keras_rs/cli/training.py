"""The commands `train` and `cut`."""

import sys
from pathlib import Path
from typing import Any

import click

import keras_rs
from keras_rs.cli import options
from keras_rs.cli.console import after_interrupt, plain
from keras_rs.models.registry import MODELS, find_model
from keras_rs.outputs import check_file, staged_file
from keras_rs.training.cluster import read_cluster


@click.command(epilog=f"MODEL is one of: {', '.join(MODELS)}; or your own builder, as my_file.py:my_builder.")
@click.argument("model")
@click.argument("data")
@options.out_folder
@options.recipe
@click.option(
    "--train-ratio", type=float, help="The share to train on.  [default: the published one, or 0.8]"
)
@click.option("--shots", type=int, metavar="K", help="Keep K labelled training scenes of each class.")
@click.option("--block", type=float, metavar="METRES", help="Split georeferenced scenes by squares.")
@click.option("--include-seen", is_flag=True, help="Also score test scenes that training has seen.")
@click.option("--seed", default=0, show_default=True, help="Settles the split and every random draw.")
@options.settings
@click.option("--resume", is_flag=True, help="Go on from the folder's checkpoint.")
@click.option(
    "--unlabelled", metavar="DIR|rest", help="Scenes without labels, or those that --shots left out."
)
@click.option("--teacher", metavar="MODEL|TRAINED", help="A model whose probabilities MODEL learns.")
@click.option("--validation", metavar="DATA", help="Scenes to score during training.")
@options.labelled
@options.reading
@options.encoding
@options.overwrite
def train(model: str, data: str, out: Path, recipe: str, settings: dict[str, Any], **arguments: Any) -> None:
    """Train MODEL on DATA, and evaluate it on held-out scenes."""
    own = {key: value for key, value in settings.items() if not key.startswith("teacher.")}
    find_model(model).recipe(recipe, {}).updated(own)  # Else a setting could pass for one of the arguments.
    cluster = read_cluster()
    after_interrupt("To go on, run the same command with --resume (and without --overwrite).")
    if cluster.size > 1:
        click.echo(f"Training waits for all {cluster.size} workers in TF_CONFIG.", err=True)
    starts_tensorflow = "tensorflow" not in sys.modules
    run = keras_rs.train_run(model, data, out, recipe, **arguments, **settings)
    if run.evaluation is not None:
        click.echo(plain(run.evaluation.summary()))
    if cluster.is_chief:
        click.echo(f"Wrote {out / 'model.keras'} and {out / 'report.html'}")
    if cluster.is_chief and starts_tensorflow:  # The next command would have to as well.
        from keras_rs.inference.trained import keep_graph

        after_interrupt("The run is finished.")
        keep_graph(run.model, out / "model.keras")


@click.command()
@click.argument("trained")
@click.argument("out", type=options.PATH)
@click.option("--learners", required=True, type=int, help="How many to keep.")
@options.overwrite
def cut(trained: str, out: Path, learners: int, overwrite: bool) -> None:
    """Keep the first learners of a GBRCN, for speed. OUT is a .keras file."""
    if out.suffix != ".keras":
        raise keras_rs.KerasRSError(f"Cannot save a model as {out.name}. End its name in .keras.")
    check_file(out, overwrite, inputs=[trained, Path(trained, "model.keras")])
    model = keras_rs.cut_ensemble(trained, learners)
    with staged_file(out) as stage:
        model.save(stage)
    click.echo(f"Wrote {out}")
