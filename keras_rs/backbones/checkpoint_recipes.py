"""The recipes of a backbone that is given by its name, with the bands and the units that it takes."""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Literal, Self

import numpy as np

from keras_rs.backbones.hub import PretrainedWeights, read_checkpoint
from keras_rs.backbones.recipes import FULL_FINE_TUNING, PROBE, TransferRecipe, sizes_of
from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.names import RGB, find_one, identify, numbered
from keras_rs.training.settings import (
    AUTO,
    Auto,
    Count,
    Positive,
)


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
        return sizes_of(self._checkpoint())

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


def backbone_recipes(source: str) -> dict[str, TransferRecipe]:
    """The recipes of a backbone that is given by its name."""
    base: TransferRecipe = CheckpointRecipe(weights=source)
    if source.startswith("keras:"):
        base = TransferRecipe(weights="imagenet", pretrained_rate=0.2)
    return {
        "fast": base.updated(PROBE),
        "best": base.updated(PROBE | {"views": 4}),
        "paper": base.updated(FULL_FINE_TUNING),
    }
