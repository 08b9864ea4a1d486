"""The recipes of the pretrained backbones."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np

from keras_rs.backbones.hub import PretrainedWeights, read_checkpoint
from keras_rs.errors import KerasRSError, warn
from keras_rs.presets import is_preset
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.names import RGB
from keras_rs.training.recipes import Freeze, GradientDescentRecipe, Recipe, TransferMethod, probe_features
from keras_rs.training.settings import (
    AUTO,
    Auto,
    Count,
    NonNegative,
    Positive,
    Share,
    Views,
    Within,
)


@dataclass(frozen=True, kw_only=True)
class TransferRecipe(GradientDescentRecipe):
    """A linear probe, or fine-tuning. The settings of gradient descent apply to fine-tuning alone.

    Attributes:
        weights: Where the pretrained weights come from. None gives random ones.
        method: "probe" fits only the classifier; "finetune" trains the backbone too.
        size: The side of the network's input.
        rgb_bands: The red, green and blue bands, counted from 1.
        views: How many turned or mirrored copies of a scene are averaged.
        features: The classifier sees the "last" block, or "all" blocks. A probe may still prefer the last.
        probe: The classifier is fitted by "logistic" or by "ridge" regression.
        softmax_decay: Fit a logistic regression with this weight decay. None cross-validates.
        freeze: A layer to freeze with all before it, or a number of convolutions and blocks.
        cached_views: For how many orientations of each scene the frozen part's output is stored.
        refit: After fine-tuning, fit the classifier again as a probe. "frozen" fits the probe to the frozen
            blocks alone, if `features` has any, and averages it with the fine-tuned classifier.
        visits: Unless `epochs` is given, fine-tuning sees about so many scenes in all.
        dropout: The rate before the classifier.
        pretrained_rate: The factor on the learning rate for pretrained layers.
    """

    weights: str | None = None
    method: TransferMethod = "probe"
    size: Auto[Count] = AUTO
    rgb_bands: Auto[tuple[Count, ...]] = AUTO
    views: Auto[Views] = AUTO
    features: Auto[Literal["last", "all"]] = "last"
    probe: Auto[Literal["logistic", "ridge"]] = "logistic"
    softmax_decay: Positive | None = None
    freeze: Freeze = None
    cached_views: Annotated[int, Within(0, 8)] = 4
    refit: bool | Literal["frozen"] = False
    visits: Count = 10_000
    dropout: Share = 0.2
    learning_rate: Positive = 1e-3
    pretrained_rate: Positive = 0.5
    weight_decay: NonNegative = 0.01
    jitter: Share = 0.0

    @property
    def takes_callbacks(self) -> bool:
        return self.method == "finetune"

    def resolved(self, imagery: Imagery, scene_count: int) -> Self:
        if is_preset(self.weights):
            raise KerasRSError(f"{self.weights} is a trained model. Give it as start, not as weights.")
        # Pretrained filters expect objects at about 224 px, so small scenes are enlarged, up to twice.
        size = self.size
        if not size:
            smallest, largest, step = self.sizes()
            side = math.sqrt(math.prod(imagery.tile_size))
            size = min(max(math.ceil(2 * side / step) * step, smallest), largest)
        views = self.views or (2 if scene_count <= 5_000 else 1)
        probe = self.probe or (
            "ridge" if self.method == "probe" and self.softmax_decay is None else "logistic"
        )
        rgb_bands = self.rgb_bands or _find_rgb(imagery)
        has_ridge = probe == "ridge" and (self.method == "probe" or self.refit)
        features = self.features or probe_features(bool(has_ridge), scene_count)
        recipe = replace(self, size=size, views=views, probe=probe, features=features, rgb_bands=rgb_bands)
        return recipe.with_length(scene_count, self.visits, fewest=3, most=max(self.visits // 500, 3))

    def sizes(self) -> tuple[int, int, int]:
        """The smallest and largest default input size, and the step between sizes."""
        return 96, 224, 32

    def weights_revision(self) -> str | None:
        """The commit that the weights come from today, if their name leaves it open."""
        return None

    def builder_arguments(self) -> dict[str, Any]:
        """The builder's arguments that only this backbone has."""
        return {}

    def input_arguments(self, imagery: Imagery, centre: np.ndarray, spread: np.ndarray) -> dict[str, Any]:
        """The builder's arguments that depend on the scenes, which it gets as `(value - centre) / spread`."""
        return {}

    def own_imagery(self) -> Imagery:
        """The scenes that the backbone takes as it comes, with no training to adapt it to others."""
        side = self.size or 224
        return Imagery(RGB, (side, side), "uint8", (115.0,) * 3, (58.0,) * 3, (0.0,) * 3, (255.0,) * 3)


@dataclass(frozen=True, kw_only=True)
class HubRecipe(TransferRecipe):
    """A backbone whose shape comes from a Hugging Face config.

    Attributes:
        config: Without weights, the entries of that config that differ from the default model's.
    """

    ARCHITECTURE_FIELDS: ClassVar[tuple[str, ...]] = ("weights", "config", "rgb_bands")

    config: dict[str, Any] | None = None

    def builder_arguments(self) -> dict[str, Any]:
        return {"config": self.config}

    def sizes(self) -> tuple[int, int, int]:
        return sizes_of(read_checkpoint(self.weights)) if self.weights else super().sizes()


@dataclass(frozen=True, kw_only=True)
class DINOv2Recipe(HubRecipe):
    """DINOv2's settings.

    Attributes:
        blocks: Keep only so many of the first transformer blocks. None keeps all.
    """

    ARCHITECTURE_FIELDS = (*HubRecipe.ARCHITECTURE_FIELDS, "blocks")

    weights: str | None = "facebook/dinov2-small"
    blocks: Count | None = None
    pretrained_rate: Positive = 0.02
    views: Auto[Views] = 1

    def builder_arguments(self) -> dict[str, Any]:
        return super().builder_arguments() | {"blocks": self.blocks}

    def sizes(self) -> tuple[int, int, int]:
        return super().sizes() if self.weights else (112, 224, 14)


def sizes_of(checkpoint: PretrainedWeights) -> tuple[int, int, int]:
    """A checkpoint's smallest and largest default input size, and the step between sizes."""
    patch = checkpoint.shape.get("patch_size") if checkpoint.layout.architecture == "vit" else None
    largest = checkpoint.preprocessing.size or 224
    return (8 * patch, largest, patch) if patch else (96, largest, 32)


@dataclass(frozen=True, kw_only=True)
class CellProbeRecipe(Recipe):
    """The settings of `train-map`'s default model, which classifies every cell of a tile in one pass.

    Attributes:
        weights: The backbone, such as "hf://OWNER/NAME" or "keras:NAME". None leaves only local statistics.
        config: Without weights, the entries of a Hugging Face config for a DINOv2 with random ones.
        rgb_bands: The red, green and blue bands, counted from 1.
        views: How many turned or mirrored copies of the imagery it learns from.
    """

    ARCHITECTURE_FIELDS = ("weights", "config", "rgb_bands")
    probe: ClassVar[str] = "ridge"
    softmax_decay: ClassVar[None] = None

    weights: str | None = "facebook/dinov2-small"
    config: dict[str, Any] | None = None
    rgb_bands: Auto[tuple[Count, ...]] = AUTO
    views: Views = 4

    @property
    def has_backbone(self) -> bool:
        """Whether a backbone is a part of the network."""
        return bool(self.weights or self.config)

    def size_step(self) -> int:
        """The backbone sees the whole of an input whose side is a multiple of this."""
        if self.weights is None:
            return 14
        return 32 if self.weights.startswith("keras:") else sizes_of(read_checkpoint(self.weights))[2]


def _find_rgb(imagery: Imagery) -> tuple[int, ...]:
    bands = imagery.rgb_bands
    if imagery.named_rgb_bands is None and imagery.band_count > 3:
        warn(
            f"The bands are not named, so {','.join(map(str, bands))} are taken as red, green and blue. "
            "--set rgb_bands=R,G,B changes that."
        )
    return bands


# These two backbones have no paper in this field. Their `paper` is the customary full fine-tuning.
FULL_FINE_TUNING = {
    "method": "finetune",
    "size": 224,
    "epochs": 30,
    "batch_size": 32,
    "views": 1,
    "jitter": 0.1,
}
PROBE = {"probe": AUTO, "features": AUTO}
_RESNET = HubRecipe(weights="microsoft/resnet-50", pretrained_rate=0.2)
DINOV2_RECIPES = {
    "fast": DINOv2Recipe().updated(PROBE),
    "best": DINOv2Recipe(views=4).updated(PROBE),
    "paper": DINOv2Recipe().updated(FULL_FINE_TUNING),
}
CELL_PROBE_RECIPES = {"fast": CellProbeRecipe(), "best": CellProbeRecipe(views=8)}
RESNET_RECIPES = {
    "fast": _RESNET.updated(PROBE),
    "best": _RESNET.updated(PROBE | {"views": 8}),
    "paper": _RESNET.updated(FULL_FINE_TUNING),
}
