"""The recipes of the pretrained backbones."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np

from keras_rs.data.raster.imagery import Imagery
from keras_rs.data.raster.names import RGB
from keras_rs.errors import KerasRSError, warn
from keras_rs.models.pretrained.hub import PretrainedWeights, read_checkpoint
from keras_rs.presets import is_preset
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
class InceptionRecipe(TransferRecipe):
    """SE-Inception-V3's settings.

    Attributes:
        gates: The blocks that get a gate: their names, "all", "early" or "none".
        identity_gates: Gates start at 1, so that the network begins as Inception-V3. False gives the
            paper's plain sigmoid.
        last_block: End the network after this block.
        largest_size: Unless `size` is given, scenes are enlarged up to twice, to at most this side.
    """

    ARCHITECTURE_FIELDS = ("gates", "identity_gates", "last_block", "rgb_bands")

    weights: str | None = "imagenet"
    method: TransferMethod = "finetune"
    freeze: Freeze = "mixed5"
    dropout: Auto[Share] = 0.2
    gates: tuple[str, ...] = ("all",)
    identity_gates: bool = True
    last_block: str = "mixed10"
    largest_size: Count = 192

    def with_architecture_of(self, other: Mapping[str, Any]) -> Self:
        return replace(super().with_architecture_of(other), weights=None)  # They are about to be replaced.

    def resolved(self, imagery: Imagery, scene_count: int) -> Self:
        # The paper adds its dropout together with its gates, so plain Inception-V3 has none.
        dropout = (0.0 if set(self.gates) == {"none"} else 0.5) if self.dropout is None else self.dropout
        return replace(super().resolved(imagery, scene_count), dropout=dropout)

    def sizes(self) -> tuple[int, int, int]:
        return 128, self.largest_size, 32

    def builder_arguments(self) -> dict[str, Any]:
        return {"gates": self.gates, "identity_gates": self.identity_gates, "last_block": self.last_block}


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
_REFITTED = InceptionRecipe(refit="frozen", probe="ridge", features=AUTO)
INCEPTION_RECIPES = {
    "fast": replace(_REFITTED, visits=6_000),
    "best": replace(_REFITTED, largest_size=224),
    "paper": InceptionRecipe(
        size=299,
        freeze=3,
        refit=True,
        views=1,
        identity_gates=False,
        dropout=AUTO,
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
