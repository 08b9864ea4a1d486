"""The recipes of the pretrained backbones, with the bands and the units that each takes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from keras_rs.backbones.hub import PretrainedWeights, read_checkpoint
from keras_rs.errors import KerasRSError, first_few, note
from keras_rs.presets import is_preset
from keras_rs.raster.bands import RGB, named
from keras_rs.raster.imagery import Imagery
from keras_rs.training.recipes import TransferRecipe
from keras_rs.training.settings import AUTO, Auto, Count, NonNegative, Positive, Share

# Checkpoints for Sentinel-2 and HLS count reflectance in ten-thousandths, with no offset.
_COUNT = 1e-4
_INPUT_FIELDS = ("input_bands", "mean", "std", "units")


@dataclass(frozen=True, kw_only=True)
class PretrainedRecipe(TransferRecipe):
    """A pretrained network for colour images.

    Attributes:
        weights: Where the pretrained weights come from. None gives random ones.
        rgb_bands: The red, green and blue bands, counted from 1. By default the bands of those names.
        refit: After fine-tuning, fit the classifier again as a probe. "frozen" fits the probe to the frozen
            blocks alone, if `features` has any, and averages it with the fine-tuned classifier.
        dropout: The rate before the classifier.
        pretrained_rate: The factor on the learning rate for pretrained layers. By default 0.2, and 0.02
            for a transformer.
    """

    FINE_TUNING_FIELDS = (*TransferRecipe.FINE_TUNING_FIELDS, "refit", "dropout", "pretrained_rate")

    weights: str | None = "imagenet"
    rgb_bands: Auto[tuple[Count, ...]] = AUTO
    refit: bool | Literal["frozen"] = False
    dropout: Share = 0.2
    pretrained_rate: Auto[Positive] = 0.2
    visits: Count = 10_000
    learning_rate: Positive = 1e-3
    weight_decay: NonNegative = 0.01
    jitter: Share = 0.0

    @property
    def has_probe(self) -> bool:
        return self.is_probe or bool(self.refit)

    def unused(self) -> dict[str, str]:
        unused = super().unused()
        if not self.is_probe:
            unused.pop("features", None)  # The builder's own classifier reads them.
        if self.lora_rank:
            unused["pretrained_rate"] = "`lora_rank` leaves the pretrained weights as they are"
        return unused

    def resolved(self, imagery: Imagery, scene_count: int) -> Self:
        if is_preset(self.weights):
            raise KerasRSError(f"{self.weights} is a trained model. Give it as `start`, not as `weights`.")
        size = self.size
        if not size:  # Pretrained filters expect objects at about 224 px, so scenes are enlarged.
            smallest, largest, step = self.sizes()
            side = math.sqrt(math.prod(imagery.tile_size))
            size = min(max(math.ceil(2 * side / step) * step, smallest), largest)
        if not self.rgb_bands and imagery.named_rgb_bands is None and imagery.band_count > 3:
            guessed = ",".join(map(str, imagery.rgb_bands))
            note(f"The bands {guessed} are taken as red, green and blue. `rgb_bands=R,G,B` changes that.")
        recipe = replace(
            self,
            size=size,
            views=self.views or (2 if scene_count <= 5_000 else 1),
            rgb_bands=self.rgb_bands or imagery.rgb_bands,
            pretrained_rate=self.pretrained_rate or 0.2,
        )
        return recipe.with_method_resolved(scene_count, fewest_epochs=3)

    def sizes(self) -> tuple[int, int, int]:
        """The smallest and largest default input size, and the step between sizes."""
        return 96, 224, 32

    def builder_arguments(self) -> dict[str, Any]:
        """The builder's arguments that the settings give."""
        names = ("weights", "freeze", "dropout", *self.ARCHITECTURE_FIELDS, "rgb_bands")
        return {name: getattr(self, name) for name in names if name != "units"}

    def input_arguments(self, imagery: Imagery, centre: np.ndarray, spread: np.ndarray) -> dict[str, Any]:
        """The builder's arguments that depend on the scenes, which it gets as `(value - centre) / spread`."""
        return {}

    def own_imagery(self) -> Imagery:
        """The scenes that the backbone takes as it comes, with no training to adapt it to others."""
        side = self.size or self.sizes()[1]
        return Imagery.of(RGB, (side, side), "uint8", (115.0,) * 3, (58.0,) * 3, (0.0,) * 3, (255.0,) * 3)


@dataclass(frozen=True, kw_only=True)
class CheckpointRecipe(PretrainedRecipe):
    """A backbone that is read from a checkpoint: on Hugging Face, in a folder or in a file.

    Attributes:
        architecture: For a file without a config, timm's name for its network, such as "resnet50".
        config: For a backbone of the zoo without weights, the entries of a Hugging Face config to change.
        blocks: Keep only so many first blocks of a transformer, a MobileNetV3 or an EfficientNet.
        input_bands: A multispectral backbone's bands in its order, by name or counted from 1.
        mean, std: The backbone gets `(value - mean) / std`, with one number for all bands or one for each.
        units: What those values are: the "physical" ones that the files' scale and offset lead to, such as
            reflectance; "counts" of 1/10,000 of those; or the "stored" ones. By default, `std` tells.
    """

    ARCHITECTURE_FIELDS = ("weights", "architecture", "config", "blocks", *_INPUT_FIELDS, "rgb_bands")

    architecture: str | None = None
    config: dict[str, Any] | None = None
    blocks: Count | None = None
    input_bands: Auto[tuple[Count | str, ...]] = AUTO
    mean: Auto[tuple[float, ...]] = AUTO
    std: Auto[tuple[Positive, ...]] = AUTO
    units: Auto[Literal["stored", "physical", "counts"]] = AUTO
    pretrained_rate: Auto[Positive] = AUTO

    def unused(self) -> dict[str, str]:
        unused = super().unused()
        if self.input_bands:
            unused["rgb_bands"] = "`input_bands` says which bands the backbone sees"
        if self.weights is None:
            return unused | dict.fromkeys(_INPUT_FIELDS, "there are no `weights`")
        return unused | {"config": "the weights give the network's shape. It needs `weights=none`"}

    def with_architecture_of(self, other: Mapping[str, Any]) -> Self:
        is_local = other["weights"] is not None and "/" not in other["weights"]  # Its folder was not kept.
        return super().with_architecture_of({**other, "weights": self.weights} if is_local else other)

    def resolved(self, imagery: Imagery, scene_count: int) -> Self:
        if self.weights is None or is_preset(self.weights):
            return super().resolved(imagery, scene_count)
        checkpoint = self._checkpoint()
        recipe = self
        if checkpoint.layout.architecture == "vit":
            recipe = replace(recipe, views=self.views or 1, pretrained_rate=self.pretrained_rate or 0.02)
        said = checkpoint.preprocessing
        if self.input_bands or said.bands or checkpoint.band_count != 3:
            recipe = recipe._with_bands(checkpoint, imagery)
        recipe = PretrainedRecipe.resolved(recipe, imagery, scene_count)
        if said.mean and said.std and said.pixels == "stored":
            return replace(recipe, mean=said.mean, std=said.std)._with_units(imagery)
        if self.units not in (None, "stored"):
            raise KerasRSError(
                f"{self.weights} does not say what `units` it takes. Give `mean` and `std` too."
            )
        if checkpoint.band_count == 3:
            return recipe
        note(
            f"{self.weights} does not say what values it takes, so each band gets a mean of 0 and a "
            "deviation of 1. `mean` and `std` give those of its pretraining."
        )
        bands = recipe._band_indexes(imagery)
        mean = tuple(imagery.mean[band] for band in bands)
        std = tuple(imagery.std[band] or 1.0 for band in bands)
        return replace(recipe, mean=mean, std=std, units="stored")

    def sizes(self) -> tuple[int, int, int]:
        if self.weights is None:
            return super().sizes()
        checkpoint = self._checkpoint()
        step = checkpoint.size_step
        smallest = 8 * step if checkpoint.layout.architecture == "vit" else 96
        return smallest, checkpoint.preprocessing.size or 224, step

    def input_arguments(self, imagery: Imagery, centre: np.ndarray, spread: np.ndarray) -> dict[str, Any]:
        bands = self._band_indexes(imagery)
        arguments: dict[str, Any] = {"input_bands": [band + 1 for band in bands]}
        if self.mean:
            mean, std = self._as_stored(imagery)
            arguments |= {"mean": (mean - centre[bands]) / spread[bands], "std": std / spread[bands]}
        return arguments

    def weights_revision(self) -> str | None:
        """The commit that the weights come from today, if their name leaves it open."""
        is_named = str(self.weights).startswith("hf://")
        return (self._checkpoint().origin or {})["revision"] if is_named else None

    def own_imagery(self) -> Imagery:
        colours = super().own_imagery()
        if self.weights is None:
            return colours
        checkpoint = self._checkpoint()
        said = checkpoint.preprocessing
        count = checkpoint.band_count
        unnamed = RGB if count == 3 else [f"band_{number}" for number in range(1, count + 1)]
        names = [name for name in self.input_bands or said.bands or unnamed if isinstance(name, str)]
        if len(names) != count:
            raise KerasRSError(f"`input_bands` must be {count} names. To pick bands by number, use `bands`.")
        if said.mean and said.std and said.pixels == "stored":
            is_counted = self.units == "counts" or not (self.units or _is_reflectance(said.mean, said.std))
            bands = named(names, _COUNT if is_counted else 1)
            high = np.add(said.mean, said.std).tolist()  # It tells the units of files that have no tags.
            units_from = "nothing" if self.units == "stored" else "products"
            return Imagery.of(bands, colours.tile_size, mean=said.mean, high=high, units_from=units_from)
        if count != 3:
            raise KerasRSError(f"{self.weights} does not say what values it takes. Give `mean` and `std`.")
        return Imagery.of(
            names, colours.tile_size, "uint8", colours.mean, colours.std, colours.low, colours.high
        )

    def _checkpoint(self) -> PretrainedWeights:
        checkpoint = read_checkpoint(str(self.weights), self.architecture)
        checkpoint.set_units(self.mean, self.std)
        return checkpoint

    def _with_bands(self, checkpoint: PretrainedWeights, imagery: Imagery) -> Self:
        """This recipe with the bands of a backbone that does not just take red, green and blue."""
        names = self.input_bands or checkpoint.preprocessing.bands
        wanted = names or tuple(range(1, imagery.band_count + 1))
        count = checkpoint.band_count
        if len(wanted) != count:
            raise KerasRSError(
                f"{self.weights} takes {count} bands; got {len(wanted)}. Name them in its order as "
                f"`input_bands`. The scenes have {first_few(imagery.band_names, 20)}."
            )
        if not names:
            note(f"{self.weights} names no bands, so it gets the scenes' in their order. See `input_bands`.")
        recipe = replace(self, input_bands=wanted)
        bands = tuple(band + 1 for band in recipe._band_indexes(imagery))
        return replace(recipe, rgb_bands=bands if count == 3 else imagery.rgb_bands)

    def _band_indexes(self, imagery: Imagery) -> list[int]:
        indexes = []
        for band in self.input_bands or self.rgb_bands:
            index = band - 1 if isinstance(band, int) else imagery.find_band(band)
            if index is None or index >= imagery.band_count:
                raise KerasRSError(
                    f"{self.weights} takes the band {band}, and the scenes have "
                    f"{first_few(imagery.band_names, 20)}. Give those that it gets, in its order, "
                    "as `input_bands`."
                )
            indexes.append(index)
        return indexes

    def _with_units(self, imagery: Imagery) -> Self:
        """This recipe with its units. Scenes that would arrive far too large or too small are refused."""
        recipe = replace(self, units=self.units or "stored")
        if self.units is None and imagery.physical_units:
            scales, offsets = np.array(imagery.physical_units)[self._band_indexes(imagery)].T
            if _is_reflectance(self.mean, self.std):
                recipe = replace(self, units="physical")
            elif np.allclose(scales, _COUNT) or np.allclose(scales, 1):
                recipe = replace(self, units="counts")
            if recipe.units != "stored" and offsets.any():
                note(f"The files' offset is taken off for {self.weights}. `units=stored` would keep it.")
        std = recipe._as_stored(imagery)[1]
        spread = float(np.max(np.array(imagery.std)[self._band_indexes(imagery)] / std))
        if not 1e-3 < spread < 100:
            raise KerasRSError(
                f"The scenes are not in the units of {self.weights}: normalised, their deviation is "
                f"{spread:.2g}, not about 1. Give `mean` and `std` in the scenes' units, or use `scale`."
            )
        return recipe

    def _as_stored(self, imagery: Imagery) -> tuple[np.ndarray, np.ndarray]:
        """`mean` and `std`, for the values as the scenes are read."""
        mean = np.array(self.mean)
        std = np.array(self.std)
        if self.units == "stored" or (self.units == "counts" and not imagery.physical_units):
            return mean, std
        if not imagery.physical_units:
            raise KerasRSError(
                "The scenes have no scale and offset. Use `units=stored`, `scale` and `offset`."
            )
        scales, offsets = np.array(imagery.physical_units)[self._band_indexes(imagery)].T
        unit = _COUNT if self.units == "counts" else 1
        return (mean * unit - offsets) / scales, std * unit / scales


@dataclass(frozen=True, kw_only=True)
class QuickRecipe(CheckpointRecipe):
    """A backbone that sees scenes at 160 px at most, which is half the work of 224 px."""

    def sizes(self) -> tuple[int, int, int]:
        return 96, 160, 32


def _is_reflectance(mean: Sequence[float], std: Sequence[float]) -> bool:
    """Whether a backbone takes values from 0 to 1, and not counts of some fraction of that."""
    return max(*mean, *std) <= 2
