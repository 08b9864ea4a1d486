"""The zoo's one list of models. The command line, the benchmark and the contract tests derive from it."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from keras_rs.backbones.entries import backbone_entry
from keras_rs.errors import KerasRSError
from keras_rs.training.architecture import Architecture, Function, check_reference

MODELS: dict[str, Architecture] = {}


def register(name: str, *arguments: Any, **options: Any) -> None:
    """Adds a model to the zoo. The arguments are those of `Architecture`."""
    MODELS[name] = Architecture(name, *arguments, **options)


def named_model(name: object) -> Architecture | None:
    """The entry for a model of the zoo, or for a pretrained backbone. None for anything else."""
    if not isinstance(name, str | Path):
        return None
    return MODELS.get(str(name)) or backbone_entry(str(name), MODELS)


def variant(model: str, builder: str | Function) -> Architecture:
    """A network of your own that `train` and `benchmark` train exactly as a model of the zoo.

    It gets that model's recipes, preparation of the scenes and training loop. On the command line, it is
    `lpcnn+my_file.py:my_builder`.

    Args:
        model: The model's name.
        builder: `builder(num_classes, input_shape, **arguments)`, or its place as "my_file.py:my_builder".
            The arguments are those that the model's own builder would get. For "hcsae" and "gbrcn", whose
            training goes part by part, it returns a network with the parts of theirs.

    Returns:
        What `train` and `benchmark` take in place of a model's name.

    Raises:
        KerasRSError: The zoo has no such model, or the builder is none.

    Examples:
        >>> import keras_rs
        >>> def wide(num_classes, input_shape, **arguments):
        ...     return keras_rs.lpcnn(num_classes, input_shape, **arguments | {"width": 2})
        >>> keras_rs.variant("lpcnn", wide).name
        'lpcnn+wide'
    """
    if model not in MODELS:
        raise KerasRSError(
            f"There is no model {model!r} to make a variant of. Choose from: {', '.join(MODELS)}."
        )
    mine = find_model(builder)
    original = MODELS[model]
    return replace(
        original, name=f"{model}+{mine.name}", build=mine.build, source=mine.source, original=original
    )


def find_model(model: str | Function | Architecture) -> Architecture:
    """The entry for a name. A user's builder, or "file.py:builder", gets one like it."""
    if isinstance(model, Architecture):
        return model
    if isinstance(model, str) and model.partition("+")[0] in MODELS and "+" in model:
        return variant(*model.split("+", 1))
    if entry := named_model(model):
        return entry
    if hasattr(model, "weights"):
        raise KerasRSError(
            "This is a model, not its builder. To train one, give an f(num_classes, input_shape) that "
            "makes it. To use it as it is, call keras_rs.wrap(model, class_names)."
        )
    if isinstance(model, str) and ":" in model:
        check_reference(model)
        reference = model
    elif callable(model):
        function = getattr(model, "func", model)  # That of a `functools.partial`.
        reference = f"{function.__module__}:{getattr(function, '__name__', type(function).__name__)}"
    else:
        raise KerasRSError(
            f"There is no model {model!r}. Choose one of: {', '.join(MODELS)}. "
            "Or give a backbone (hf://OWNER/NAME, keras:NAME, a folder with config.json, a file of weights), "
            "or a builder of your own, as my_file.py:my_builder."
        )
    name = re.sub(r"\W", "", reference.rpartition(":")[2])
    if name in MODELS and MODELS[name].build == reference and not hasattr(model, "func"):
        return MODELS[name]
    return Architecture(f"own_{name}" if name in MODELS else name, "A model of the user's own", "", model)
