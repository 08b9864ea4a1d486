"""The cell probe's settings."""

from dataclasses import dataclass
from typing import Any, ClassVar

from keras_rs.backbones.hub import find_weights
from keras_rs.training.recipes import Recipe
from keras_rs.training.settings import AUTO, Auto, Count, Views

DEFAULT_WEIGHTS = "facebook/dinov2-small"


@dataclass(frozen=True, kw_only=True)
class CellProbeRecipe(Recipe):
    """The settings of `train-map`'s default model, which classifies every cell of a tile in one pass.

    Attributes:
        weights: The backbone, such as the quicker "mobilenet_v3". None leaves only local statistics.
        config: Without weights, the entries of a Hugging Face config for a DINOv2 with random ones.
        rgb_bands: The red, green and blue bands, counted from 1.
        views: How many turned or mirrored copies of the imagery the backbone sees in training.
    """

    ARCHITECTURE_FIELDS = ("weights", "config", "rgb_bands")
    probe: ClassVar[str] = "ridge"
    softmax_decay: ClassVar[None] = None

    weights: str | None = DEFAULT_WEIGHTS
    config: dict[str, Any] | None = None
    rgb_bands: Auto[tuple[Count, ...]] = AUTO
    views: Views = 4

    @property
    def has_backbone(self) -> bool:
        """Whether a backbone is a part of the network."""
        return bool(self.weights or self.config)

    def unused(self) -> dict[str, str]:
        if self.weights:
            return super().unused() | {"config": "it only shapes a network with `weights=none`"}
        return super().unused() | ({} if self.config else {"views": "local statistics have no direction"})

    def size_step(self) -> int:
        """The backbone sees the whole of an input whose side is a multiple of this."""
        if self.weights is None:
            return 14
        if self.weights.startswith("keras:"):
            return 32
        return find_weights(self.weights, "pretrained", None, None).size_step
