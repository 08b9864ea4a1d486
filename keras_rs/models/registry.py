"""The zoo's one list of models. The command line, the benchmark and the contract tests derive from it."""

import re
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


def find_model(model: str | Function) -> Architecture:
    """The entry for a name. A user's builder, or "file.py:builder", gets one like it."""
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
