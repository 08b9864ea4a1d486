"""What a user asks of a training, checked before any scene is read and before TensorFlow starts."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from keras_rs.errors import KerasRSError
from keras_rs.inference.loading import Trained
from keras_rs.models.registry import Architecture, find_model
from keras_rs.training.cluster import read_cluster
from keras_rs.training.recipes import Recipe

_OPTIMIZER_FIELDS = ("learning_rate", "momentum", "schedule", "weight_decay")


@dataclass(frozen=True)
class Request:
    """The arguments of `train`, but for the scenes. `settings` are those that the user named."""

    architecture: Architecture
    recipe_name: str
    settings: Mapping[str, Any]
    seed: int
    start: Trained | None
    unlabelled: Any
    callbacks: Sequence[Any]

    @classmethod
    def of(
        cls,
        model: str | Callable[..., Any],
        recipe: str = "fast",
        settings: Mapping[str, Any] | None = None,
        seed: int = 0,
        unlabelled: Any = None,
        callbacks: Sequence[Any] | None = None,
    ) -> Self:
        """Checks the arguments."""
        if not isinstance(recipe, str):
            raise KerasRSError(
                'The third argument is the recipe, such as "fast". Give arrays as a pair: '
                "train(model, (images, labels))."
            )
        settings = dict(settings or {})
        start = settings.get("start")
        if start is not None and hasattr(start, "weights"):
            settings["start"] = _describe(start)
        callbacks = [callbacks] if hasattr(callbacks, "on_epoch_end") else list(callbacks or ())
        request = cls(find_model(model), recipe, settings, seed, start, unlabelled, callbacks)
        request._check()
        return request

    def recipe(self, data_set: str | None = None) -> Recipe:
        """The recipe with the user's settings."""
        return self.architecture.recipe(self.recipe_name, self.settings, data_set)

    def _check(self) -> None:
        architecture, name, recipe = self.architecture, self.architecture.name, self.recipe()
        if not 0 <= self.seed < 2**30:
            raise KerasRSError(f"The seed must be from 0 to {2**30 - 1}; got {self.seed}.")
        if self.unlabelled is not None and not architecture.takes_unlabelled:
            raise KerasRSError(f"{name} cannot learn from unlabelled scenes. Leave them out, or train hcsae.")
        if read_cluster().size > 1 and not architecture.is_distributed:
            raise KerasRSError(f"{name} trains on one machine. Unset TF_CONFIG.")
        if self.callbacks and not recipe.takes_callbacks:
            raise KerasRSError(
                f"With this recipe, {name} does not train in one run of epochs, so callbacks cannot follow "
                "it. Leave them out, and read the trained model's history."
            )
        ignored = [key for key in _OPTIMIZER_FIELDS if key in self.settings]
        if ignored and not isinstance(getattr(recipe, "optimizer", ""), str):
            raise KerasRSError(f"A Keras optimizer brings its own {' and '.join(ignored)}. Set that there.")


def _describe(model: Any) -> str:
    """A model object, as a recipe records it."""
    digest = hashlib.sha256(b"".join(weights.tobytes() for weights in model.get_weights())).hexdigest()
    return f"{model.name} with the weights {digest[:12]}"
