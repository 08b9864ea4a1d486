"""The recipes of the pretrained backbones."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

from keras_rs.data.raster.imagery import Imagery
from keras_rs.errors import warn
from keras_rs.training.recipes import GradientDescentRecipe
from keras_rs.training.settings import AUTO, Auto, Count, NonNegative, Positive, Share, Views, Within

Method = Literal["probe", "finetune"]
Freeze = Annotated[int, Within(0)] | str | None


@dataclass(frozen=True, kw_only=True)
class TransferRecipe(GradientDescentRecipe):
    """A linear probe, or fine-tuning. The settings of gradient descent apply to fine-tuning alone."""

    weights: str | None = None
    method: Method = "probe"
    size: Auto[Count] = AUTO
    rgb_bands: Auto[tuple[Count, ...]] = AUTO
    views: Auto[Views] = AUTO
    softmax_decay: Positive | None = None
    freeze: Freeze = None
    cached_views: Annotated[int, Within(0, 8)] = 4
    refit: bool = False
    dropout: Share = 0.2
    learning_rate: Positive = 1e-3
    pretrained_rate: Positive = 0.5
    weight_decay: NonNegative = 0.01
    jitter: Share = 0.0

    def resolved(self, imagery: Imagery, scene_count: int) -> Self:
        # Pretrained filters expect objects at about 224 px, so small scenes are enlarged, up to twice.
        smallest, largest, step = self.sizes()
        side = math.sqrt(math.prod(imagery.tile_size))
        size = self.size or min(max(math.ceil(2 * side / step) * step, smallest), largest)
        views = self.views or (2 if scene_count <= 5_000 else 1)
        recipe = replace(self, size=size, views=views, rgb_bands=self.rgb_bands or _find_rgb(imagery))
        return recipe.with_length(scene_count, visits=10_000, fewest=3, most=20)

    def sizes(self) -> tuple[int, int, int]:
        """The smallest and largest default input size, and the step between sizes."""
        return 96, 224, 32

    def architecture(self) -> dict[str, Any]:
        """The builder's arguments that only this backbone has."""
        return {}


@dataclass(frozen=True, kw_only=True)
class HubRecipe(TransferRecipe):
    """A backbone whose shape comes from a Hugging Face config."""

    ARCHITECTURE_FIELDS = ("weights", "config", "rgb_bands")

    config: dict[str, Any] | None = None

    def architecture(self) -> dict[str, Any]:
        return {"config": self.config}


@dataclass(frozen=True, kw_only=True)
class DINOv2Recipe(HubRecipe):
    """The defaults are the recipe `fast`."""

    weights: str | None = "facebook/dinov2-small"
    pretrained_rate: Positive = 0.02
    views: Auto[Views] = 1

    def sizes(self) -> tuple[int, int, int]:
        return 112, 224, 14


@dataclass(frozen=True, kw_only=True)
class InceptionRecipe(TransferRecipe):
    """The defaults are the recipe `fast`."""

    ARCHITECTURE_FIELDS = ("gates", "identity_gates", "last_block", "rgb_bands")

    weights: str | None = "imagenet"
    method: Method = "finetune"
    freeze: Freeze = "mixed5"
    gates: tuple[str, ...] = ("all",)
    identity_gates: bool = True
    last_block: str = "mixed10"

    def with_architecture_of(self, other: Mapping[str, Any]) -> Self:
        return replace(super().with_architecture_of(other), weights=None)  # They are about to be replaced.

    def sizes(self) -> tuple[int, int, int]:
        return 128, 192, 32

    def architecture(self) -> dict[str, Any]:
        return {"gates": self.gates, "identity_gates": self.identity_gates, "last_block": self.last_block}


def _find_rgb(imagery: Imagery) -> tuple[int, ...]:
    bands = imagery.rgb_bands
    if imagery.named_rgb_bands is None and imagery.band_count > 3:
        warn(
            f"The bands are not named, so {','.join(map(str, bands))} are taken as red, green and blue. "
            "--set rgb_bands=R,G,B changes that."
        )
    return bands


# These two backbones have no paper in this field. Their `paper` is the customary full fine-tuning.
_FULL = {"method": "finetune", "size": 224, "epochs": 30, "batch_size": 32, "views": 1, "jitter": 0.1}
_RESNET = HubRecipe(weights="microsoft/resnet-50", pretrained_rate=0.2)
DINOV2_RECIPES = {"fast": DINOv2Recipe(), "paper": DINOv2Recipe().updated(_FULL)}
RESNET_RECIPES = {"fast": _RESNET, "paper": _RESNET.updated(_FULL)}
INCEPTION_RECIPES = {
    "fast": InceptionRecipe(),
    "paper": InceptionRecipe(
        size=299,
        freeze=3,
        refit=True,
        views=1,
        dropout=0.5,
        epochs=30,
        batch_size=64,
        learning_rate=2e-4,
        pretrained_rate=1.0,
        weight_decay=0.0,
        schedule="plateau",
        validation_ratio=0.1,
        label_smoothing=0.0,
        flips=False,
    ),
}
