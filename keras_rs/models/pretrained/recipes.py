"""The recipes of the pretrained backbones."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal, Self

from keras_rs.data.raster.imagery import Imagery
from keras_rs.errors import KerasRSError, warn
from keras_rs.presets import is_preset
from keras_rs.training.recipes import GradientDescentRecipe, Recipe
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

Method = Literal["probe", "finetune"]
Freeze = Annotated[int, Within(0)] | str | None
# Beyond this, the features of all blocks would need several gigabytes.
_MOST_SCENES_FOR_ALL_BLOCKS = 10_000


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
    method: Method = "probe"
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
        smallest, largest, step = self.sizes()
        side = math.sqrt(math.prod(imagery.tile_size))
        size = self.size or min(max(math.ceil(2 * side / step) * step, smallest), largest)
        views = self.views or (2 if scene_count <= 5_000 else 1)
        probe = self.probe or (
            "ridge" if self.method == "probe" and self.softmax_decay is None else "logistic"
        )
        rgb_bands = self.rgb_bands or _find_rgb(imagery)
        has_ridge = probe == "ridge" and (self.method == "probe" or self.refit)
        features = self.features or (
            "all" if has_ridge and scene_count <= _MOST_SCENES_FOR_ALL_BLOCKS else "last"
        )
        recipe = replace(self, size=size, views=views, probe=probe, features=features, rgb_bands=rgb_bands)
        return recipe.with_length(scene_count, self.visits, fewest=3, most=max(self.visits // 500, 3))

    def sizes(self) -> tuple[int, int, int]:
        """The smallest and largest default input size, and the step between sizes."""
        return 96, 224, 32

    def architecture(self) -> dict[str, Any]:
        """The builder's arguments that only this backbone has."""
        return {}


@dataclass(frozen=True, kw_only=True)
class HubRecipe(TransferRecipe):
    """A backbone whose shape comes from a Hugging Face config.

    Attributes:
        config: Without weights, the entries of that config that differ from the default model's.
    """

    ARCHITECTURE_FIELDS: ClassVar[tuple[str, ...]] = ("weights", "config", "rgb_bands")

    config: dict[str, Any] | None = None

    def architecture(self) -> dict[str, Any]:
        return {"config": self.config}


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

    def architecture(self) -> dict[str, Any]:
        return super().architecture() | {"blocks": self.blocks}

    def sizes(self) -> tuple[int, int, int]:
        return 112, 224, 14


@dataclass(frozen=True, kw_only=True)
class InceptionRecipe(TransferRecipe):
    """SE-Inception-V3's settings. The defaults are the recipe `fast`.

    Attributes:
        gates: The blocks that get a gate: their names, "all", "early" or "none".
        identity_gates: Gates start at 1, so that the network begins as Inception-V3. False gives the
            paper's plain sigmoid.
        last_block: End the network after this block.
        largest_size: Unless `size` is given, scenes are enlarged up to twice, to at most this side.
    """

    ARCHITECTURE_FIELDS = ("gates", "identity_gates", "last_block", "rgb_bands")

    weights: str | None = "imagenet"
    method: Method = "finetune"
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

    def architecture(self) -> dict[str, Any]:
        return {"gates": self.gates, "identity_gates": self.identity_gates, "last_block": self.last_block}


@dataclass(frozen=True, kw_only=True)
class CellProbeRecipe(Recipe):
    """The settings of `train-map`'s default model, which classifies every cell of a tile in one pass.

    Attributes:
        weights: Where DINOv2's weights come from. None leaves it out, and only local statistics remain.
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
        """Whether DINOv2 is a part of the network."""
        return bool(self.weights or self.config)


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
_PROBE = {"probe": AUTO, "features": AUTO}
_RESNET = HubRecipe(weights="microsoft/resnet-50", pretrained_rate=0.2)
DINOV2_RECIPES = {
    "fast": DINOv2Recipe().updated(_PROBE),
    "best": DINOv2Recipe(views=4).updated(_PROBE),
    "paper": DINOv2Recipe().updated(_FULL),
}
CELL_PROBE_RECIPES = {"fast": CellProbeRecipe(), "best": CellProbeRecipe(views=8)}
RESNET_RECIPES = {
    "fast": _RESNET.updated(_PROBE),
    "best": _RESNET.updated(_PROBE | {"views": 8}),
    "paper": _RESNET.updated(_FULL),
}
INCEPTION_RECIPES = {
    "fast": InceptionRecipe(),
    "best": InceptionRecipe(largest_size=224, refit="frozen", probe="ridge").updated({"features": AUTO}),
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
