"""What a user asks of a training, checked before any scene is read and before TensorFlow starts."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from keras_rs.errors import KerasRSError
from keras_rs.inference.load_model import Trained
from keras_rs.inference.trained import TrainedModel
from keras_rs.models.registry import MODELS, Architecture, find_model
from keras_rs.training.cluster import read_cluster
from keras_rs.training.recipes import GradientDescentRecipe, Recipe

_TEACHERS = "teacher."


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
    teacher: "Request | TrainedModel | None" = None
    resumes: bool = False

    @classmethod
    def of(
        cls,
        model: str | Callable[..., Any],
        recipe: str = "fast",
        settings: Mapping[str, Any] | None = None,
        seed: int = 0,
        unlabelled: Any = None,
        callbacks: Sequence[Any] | None = None,
        teacher: Any = None,
        resumes: bool = False,
    ) -> Self:
        """Checks the arguments."""
        if not isinstance(recipe, str):
            raise KerasRSError(
                'The third argument is the recipe, such as "fast". Give arrays as a pair: '
                "train(model, (images, labels))."
            )
        given = dict(settings or {})
        settings = {key: value for key, value in given.items() if not key.startswith(_TEACHERS)}
        teachers = {key.removeprefix(_TEACHERS): given[key] for key in given.keys() - settings.keys()}
        teacher = _find_teacher(teacher, teachers, seed)
        start = settings.get("start")
        if hasattr(start, "weights"):
            settings["start"] = _describe(start)
        callbacks = [callbacks] if hasattr(callbacks, "on_epoch_end") else list(callbacks or ())
        architecture = find_model(model)
        request = cls(architecture, recipe, settings, seed, start, unlabelled, callbacks, teacher, resumes)
        request._check()
        return request

    def recipe(self, data_set: str | None = None) -> Recipe:
        """The recipe with the user's settings."""
        if self.resumes:  # The stored recipe says what they imply, and may hold some that have no effect.
            return self.architecture.recipe(self.recipe_name, {}, data_set).updated(self.settings)
        return self.architecture.recipe(self.recipe_name, self.settings, data_set)

    def takes_unlabelled(self, multi_label: bool = False) -> bool:
        """Whether the training can learn from scenes without labels."""
        propagates = self.recipe().is_probe and not multi_label
        return propagates or self.architecture.takes_unlabelled or self.teacher is not None

    def teacher_identity(self) -> dict[str, Any] | None:
        """What tells this teacher from another, when a run is resumed."""
        if isinstance(self.teacher, Request):
            settings = json.loads(json.dumps(self.teacher.settings, default=str))
            return {"model": self.teacher.architecture.name, "settings": settings}
        if self.teacher is None:
            return None
        metadata = self.teacher.metadata
        facts = json.dumps([metadata.imagery.mean, metadata.seed, metadata.temperature, metadata.history])
        return {"model": metadata.architecture, "trained": hashlib.sha256(facts.encode()).hexdigest()[:12]}

    def _check(self) -> None:
        if self.resumes:  # It was checked when it began, and a change is refused later.
            return
        architecture = self.architecture
        name = architecture.name
        recipe = self.recipe()
        if not 0 <= self.seed < 2**30:
            raise KerasRSError(f"The seed must be from 0 to {2**30 - 1}; got {self.seed}.")
        if self.unlabelled is not None and not self.takes_unlabelled():
            raise KerasRSError(
                f"With this recipe, {name} cannot learn from unlabelled scenes by itself. "
                "Add `teacher=dinov2`, or train a probe such as dinov2."
            )
        if self.teacher is not None and (recipe.is_probe or not isinstance(recipe, GradientDescentRecipe)):
            raise KerasRSError(
                f"With this recipe, {name} does not train in epochs, so it takes no teacher. Teach lpcnn."
            )
        if read_cluster().size > 1 and isinstance(self.teacher, Request):
            raise KerasRSError(
                "A teacher trains on one machine. Train it first, and give its run as teacher."
            )
        if read_cluster().size > 1 and not architecture.is_distributed:
            raise KerasRSError(f"{name} trains on one machine. Unset TF_CONFIG.")
        if self.callbacks and not recipe.takes_callbacks:
            raise KerasRSError(
                f"With this recipe, {name} does not train in one run of epochs, so callbacks cannot follow "
                "it. Leave them out, and read the trained model's history."
            )


def _find_teacher(teacher: Any, settings: dict[str, Any], seed: int) -> Request | TrainedModel | None:
    """A trained teacher, or the request that trains one."""
    if hasattr(teacher, "weights"):
        teacher = TrainedModel(teacher)
    elif isinstance(teacher, str | os.PathLike) and teacher not in MODELS:
        try:
            teacher = TrainedModel(teacher)
        except KerasRSError as error:
            try:
                find_model(os.fspath(teacher))
            except KerasRSError:
                raise KerasRSError(f"{error} A teacher may also be a model's name, such as dinov2.") from None
            teacher = os.fspath(teacher)
    if teacher is not None and not isinstance(teacher, TrainedModel):
        return Request.of(teacher, settings.pop("recipe", "fast"), settings, seed)
    if settings:
        raise KerasRSError(f"teacher.{min(settings)} needs a teacher that is yet to train. Leave it out.")
    return teacher


def _describe(model: Any) -> str:
    """A model object, as a recipe records it."""
    digest = hashlib.sha256(b"".join(weights.tobytes() for weights in model.get_weights())).hexdigest()
    return f"{model.name} with the weights {digest[:12]}"
