"""The command `demo`: the other commands, on made-up imagery."""

import shlex
from pathlib import Path
from typing import cast

import click

from keras_rs.cli import options
from keras_rs.errors import KerasRSError
from keras_rs.outputs import check_writable, staged


@click.command()
@options.path("--out", default="demo", metavar="DIR", show_default=True, help="Where to write.")
@options.overwrite
@click.pass_context
def demo(ctx: click.Context, out: Path, overwrite: bool) -> None:
    """Train, evaluate, predict, export and map, on synthetic imagery."""
    run = out / "run"
    image = out / "orthophoto.tif"
    steps = (
        ("train", "lpcnn", out / "scenes", "--out", run, "--set", "epochs=20"),
        ("evaluate", run, out / "new_scenes", "--out", out / "evaluation"),
        ("predict", run, out / "new_scenes", "--out", out / "predictions.csv"),
        ("export", run, out / "serving"),
        ("map", run, image, out / "map.tif", "--stride", "8", "--preview", out / "map.png"),
        # Without DINOv2's weights, so that the demo downloads nothing.
        ("train-map", image, out / "labels.geojson", "--out", out / "landuse", "--set", "weights=none"),
    )
    check_writable(out)
    if not overwrite and any(isinstance(part, Path) and part.exists() for step in steps for part in step):
        raise KerasRSError(f"{out} holds a demo already. Choose another `out`, or pass `overwrite=True`.")
    from keras_rs.scenes import synthetic

    with staged(out) as stage:
        synthetic.draw_scenes(stage / "scenes", per_class=40)
        synthetic.draw_scenes(stage / "new_scenes", per_class=10, seed=2)
        synthetic.draw_orthophoto(stage / "orthophoto.tif", stage / "labels.geojson")
    click.echo(
        f"Drew scenes and an orthophoto in {out}. They are synthetic: "
        "the accuracy says nothing about real imagery."
    )

    commands = cast(click.Group, ctx.find_root().command).commands
    for step in steps:
        name, *arguments = map(str, step)
        click.secho(f"\n$ keras-rs {shlex.join([name, *arguments])}", bold=True)
        command = commands[name]
        with command.make_context(name, arguments + ["--overwrite"] * overwrite, parent=ctx) as context:
            command.invoke(context)
    click.echo(f"\nOpen {run / 'report.html'} and {out / 'landuse' / 'report.html'}.")
