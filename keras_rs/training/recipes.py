"""The settings that all models have, and those of gradient descent."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal, Self

from keras_rs.data.raster.imagery import Imagery
from keras_rs.training.settings import AUTO, Auto, Count, NonNegative, Positive, Settings, Share, Within

PatchRatios = tuple[Annotated[float, Within(0.5, 1)], ...]
Precision = Literal["auto", "float32", "bfloat16", "float16"]


@dataclass(frozen=True, kw_only=True)
class Recipe(Settings):
    """Settings for training. A size or a length that is None follows from the data."""

    # The settings that shape the network, and so come from `start` if there is one.
    ARCHITECTURE_FIELDS: ClassVar[tuple[str, ...]] = ()

    start: str | None = None
    precision: Precision = "auto"
    class_weights: Literal["none", "balanced"] = "none"
    validation_ratio: Share = 0.0

    def with_architecture_of(self, other: Mapping[str, Any]) -> Self:
        """This recipe, for a network that can take over the weights of one that `other` trained."""
        return self.updated({key: other[key] for key in self.ARCHITECTURE_FIELDS})

    def resolved(self, imagery: Imagery, scene_count: int) -> Self:
        """This recipe with all that follows from the data filled in."""
        return self


@dataclass(frozen=True, kw_only=True)
class GradientDescentRecipe(Recipe):
    """Settings for training by gradient descent."""

    epochs: Auto[Count] = AUTO
    batch_size: Auto[Count] = AUTO
    optimizer: Literal["adam", "sgd"] = "adam"
    learning_rate: Positive = 3e-3
    weight_decay: NonNegative = 0.05
    schedule: Literal["cosine", "constant", "plateau"] = "cosine"
    label_smoothing: Share = 0.1
    flips: bool = True
    jitter: Share = 0.2

    def with_length(self, scene_count: int, visits: float, fewest: int, most: int) -> Self:
        """Fills in the batch size, and the epochs that come to about `visits` scenes in all."""
        epochs = self.epochs or min(max(math.ceil(visits / scene_count), fewest), most)
        return replace(self, epochs=epochs, batch_size=self.batch_size or (32 if scene_count >= 256 else 16))


@dataclass(frozen=True, kw_only=True)
class GeneralRecipe(GradientDescentRecipe):
    """For any network. `size` is the side of its input."""

    size: Auto[Count] = AUTO

    def resolved(self, imagery: Imagery, scene_count: int) -> Self:
        recipe = replace(self, size=self.size or min(max(imagery.tile_size), 128))
        return recipe.with_length(scene_count, visits=50_000, fewest=10, most=100)


GENERAL_RECIPES: dict[str, Recipe] = {"fast": GeneralRecipe()}
