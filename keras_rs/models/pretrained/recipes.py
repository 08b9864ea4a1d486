"""The recipes of the pretrained backbones."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np

from keras_rs.data.raster.imagery import Imagery
from keras_rs.data.raster.names import RGB, find_one, identify, numbered
from keras_rs.errors import KerasRSError, first_few, warn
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
        return _sizes_of(read_checkpoint(self.weights)) if self.weights else super().sizes()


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


@dataclass(frozen=True, kw_only=True)
class CheckpointRecipe(TransferRecipe):
    """A backbone that is named by its checkpoint: on Hugging Face, in a folder or in a file.

    Attributes:
        architecture: For a file without a config, timm's name for its network, such as "resnet50".
        blocks: Keep only so many of a transformer's first blocks. None keeps all.
        input_bands: A multispectral backbone's bands in its order, by name or counted from 1.
        mean, std: The backbone gets `(value - mean) / std`, with one number for all bands or one for each.
        units: Those values are the scenes' "stored" ones, or the "physical" ones that their scale and
            offset lead to, such as reflectance.
    """

    ARCHITECTURE_FIELDS = (
        "weights",
        "architecture",
        "blocks",
        "rgb_bands",
        "input_bands",
        "mean",
        "std",
        "units",
    )

    architecture: str | None = None
    blocks: Count | None = None
    input_bands: Auto[tuple[Count | str, ...]] = AUTO
    mean: Auto[tuple[float, ...]] = AUTO
    std: Auto[tuple[Positive, ...]] = AUTO
    units: Literal["stored", "physical"] = "stored"
    pretrained_rate: Auto[Positive] = AUTO

    def resolved(self, imagery: Imagery, scene_count: int) -> Self:
        checkpoint = self._checkpoint()
        recipe = self
        if checkpoint.layout.architecture == "vit":
            recipe = replace(recipe, views=self.views or 1, pretrained_rate=self.pretrained_rate or 0.02)
        recipe = replace(recipe, pretrained_rate=recipe.pretrained_rate or 0.2)
        checkpoint.set_units(self.mean, self.std)
        if self.input_bands or checkpoint.preprocessing.bands or checkpoint.band_count != 3:
            recipe = recipe._with_bands(checkpoint, imagery)
        recipe = TransferRecipe.resolved(recipe, imagery, scene_count)
        if recipe.mean:
            recipe._check_units(imagery)
        return recipe

    def sizes(self) -> tuple[int, int, int]:
        return _sizes_of(self._checkpoint())

    def builder_arguments(self) -> dict[str, Any]:
        return {"architecture": self.architecture, "blocks": self.blocks}

    def input_arguments(self, imagery: Imagery, centre: np.ndarray, spread: np.ndarray) -> dict[str, Any]:
        bands = self._band_indexes(imagery)
        arguments: dict[str, Any] = {"input_bands": [band + 1 for band in bands]}
        if self.mean:
            mean, std = self._stored_units(imagery)
            arguments |= {"mean": (mean - centre[bands]) / spread[bands], "std": std / spread[bands]}
        return arguments

    def weights_revision(self) -> str | None:
        return (self._checkpoint().origin or {}).get("revision")

    def own_imagery(self) -> Imagery:
        checkpoint = self._checkpoint()
        checkpoint.set_units(self.mean, self.std)
        size, mean, _, names, pixels = checkpoint.preprocessing
        count = checkpoint.band_count
        imagery = TransferRecipe.own_imagery(replace(self, size=self.size or size or 224))
        wanted = self.input_bands or names or (RGB if count == 3 else tuple(map(numbered, range(count))))
        if len(wanted) != count or not all(isinstance(band, str) for band in wanted):
            raise KerasRSError(f"input_bands must be {count} names. To pick bands by number, use --bands.")
        if pixels == "stored" and mean:
            zeros = (0.0,) * count
            return Imagery(tuple(map(str, wanted)), imagery.tile_size, "unknown", mean, zeros, zeros, zeros)
        if count != 3:
            raise KerasRSError(f"{self.weights} does not say what values it takes. Set its mean and std.")
        return replace(imagery, band_names=tuple(map(str, wanted)))

    def _checkpoint(self) -> PretrainedWeights:
        if self.weights is None:
            raise KerasRSError(
                "This model is named by its weights. For random ones, train dinov2 or resnet50."
            )
        return read_checkpoint(self.weights, self.architecture)

    def _with_bands(self, checkpoint: PretrainedWeights, imagery: Imagery) -> Self:
        """This recipe with the bands and the units of a multispectral backbone."""
        _, mean, std, names, pixels = checkpoint.preprocessing
        count = checkpoint.band_count
        wanted = self.input_bands or names or tuple(range(1, imagery.band_count + 1))
        if len(wanted) != count:
            raise KerasRSError(
                f"{self.weights} takes {count} bands; got {len(wanted)}. Name them in its order with --set "
                f"input_bands=…. The scenes have {first_few(imagery.band_names, 20)}."
            )
        if not (self.input_bands or names):
            warn(
                f"{self.weights} does not name its bands, so it gets the scenes' {count} in their order. "
                "--set input_bands=… changes that."
            )
        recipe = replace(self, input_bands=wanted, rgb_bands=self.rgb_bands or imagery.rgb_bands)
        bands = recipe._band_indexes(imagery)
        if pixels == "stored" and mean and std:
            return replace(recipe, mean=mean, std=std)
        if count == 3:
            return replace(recipe, rgb_bands=tuple(band + 1 for band in bands))
        warn(
            f"{self.weights} does not say what values it takes, so each band gets a mean of 0 and a "
            "deviation of 1. Give those of its pretraining with --set mean=… --set std=…."
        )
        mean = tuple(imagery.mean[band] for band in bands)
        return replace(
            recipe, mean=mean, std=tuple(imagery.std[band] or 1.0 for band in bands), units="stored"
        )

    def _band_indexes(self, imagery: Imagery) -> list[int]:
        indexes = []
        bands = self.input_bands or self.rgb_bands
        names = [str(band) for band in bands]
        wanted = SimpleNamespace(names=names, identities=identify(names))
        for place, band in enumerate(bands):
            index = (
                band - 1
                if isinstance(band, int)
                else find_one(wanted, place, imagery, range(imagery.band_count))
            )
            if index is None or index >= imagery.band_count:
                raise KerasRSError(
                    f"{self.weights} takes the band {band}, and the scenes have "
                    f"{first_few(imagery.band_names, 20)}. Say which of those it gets, in its order, "
                    "with --set input_bands=…."
                )
            indexes.append(index)
        return indexes

    def _stored_units(self, imagery: Imagery) -> tuple[np.ndarray, np.ndarray]:
        """`mean` and `std`, for the values as the scenes are read."""
        if self.units == "stored":
            return np.array(self.mean), np.array(self.std)
        if not imagery.physical_units:
            raise KerasRSError(
                "The scenes have no scale and offset. Use units=stored, with --scale and --offset."
            )
        scales, offsets = np.array(imagery.physical_units)[self._band_indexes(imagery)].T
        return (self.mean - offsets) / scales, self.std / scales

    def _check_units(self, imagery: Imagery) -> None:
        """Refuses scenes that would reach the backbone a thousand times too large or too small."""
        std = self._stored_units(imagery)[1]
        spread = float(np.max(np.array(imagery.std)[self._band_indexes(imagery)] / std))
        if not 1e-3 < spread < 100:
            raise KerasRSError(
                f"The scenes are not in the units of {self.weights}: normalised, their deviation is "
                f"{spread:.2g}, not about 1. Set mean and std, or units=physical, or use --scale."
            )


def _sizes_of(checkpoint: PretrainedWeights) -> tuple[int, int, int]:
    patch = checkpoint.shape.get("patch_size") if checkpoint.layout.architecture == "vit" else None
    largest = checkpoint.preprocessing.size or 224
    return (8 * patch, largest, patch) if patch else (96, largest, 32)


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
        return 32 if self.weights.startswith("keras:") else _sizes_of(read_checkpoint(self.weights))[2]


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


def backbone_recipes(source: str) -> dict[str, TransferRecipe]:
    """The recipes of a backbone that is given by its name."""
    base: TransferRecipe = CheckpointRecipe(weights=source)
    if source.startswith("keras:"):
        base = TransferRecipe(weights="imagenet", pretrained_rate=0.2)
    return {
        "fast": base.updated(_PROBE),
        "best": base.updated(_PROBE | {"views": 4}),
        "paper": base.updated(_FULL),
    }
