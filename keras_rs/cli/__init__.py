"""The `keras-rs` command. Each subcommand parses, calls one library function, and prints."""

import click

from keras_rs.cli import analysis, benchmarking, data, demo, features, inference, mapping, training
from keras_rs.cli.console import Commands
from keras_rs.version import __version__


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="keras-rs")
def main() -> None:
    """Train, evaluate, map with and export classifiers of aerial and satellite scenes."""


for _command in (
    demo.demo,
    data.list_command,
    data.inspect,
    data.suggest,
    training.train,
    inference.evaluate,
    inference.predict,
    features.embed,
    features.explain,
    mapping.map_command,
    analysis.chips,
    mapping.train_map,
    analysis.assess,
    analysis.zones,
    analysis.change,
    inference.export,
    benchmarking.benchmark,
    benchmarking.reproduce,
    training.cut,
    inference.cache,
):
    main.add_command(_command)
