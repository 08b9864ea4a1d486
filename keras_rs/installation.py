"""Notices Keras Recommenders, which also imports as `keras_rs`."""

from importlib import metadata

from keras_rs.errors import warn


def warn_of_name_clash() -> None:
    """Warns if both packages are installed, because each overwrites the other's files."""
    for name in ("keras-rs", "keras-rs-nightly"):
        if list(metadata.distributions(name=name)):
            warn(
                f"Keras Recommenders ({name}) is installed too, and also imports as keras_rs. "
                "The two cannot share an environment: install keras-rs-scenes in one of its own."
            )
