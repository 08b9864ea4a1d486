"""SE-Inception-V3's recipes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from keras_rs.backbones.backbone_recipes import PretrainedRecipe
from keras_rs.raster.imagery import Imagery
from keras_rs.training.recipes import Freeze
from keras_rs.training.settings import AUTO, Auto, Count, Positive, Share


@dataclass(frozen=True, kw_only=True)
class InceptionRecipe(PretrainedRecipe):
    """SE-Inception-V3's settings.

    Attributes:
        gates: The blocks that get a gate: their names, "all", "early" or "none".
        identity_gates: Gates start at 1, so that the network begins as Inception-V3. False gives the
            paper's plain sigmoid.
        last_block: End the network after this block.
        largest_size: Unless `size` is given, scenes are enlarged up to twice, to at most this side.
    """

    ARCHITECTURE_FIELDS = ("gates", "identity_gates", "last_block", "rgb_bands")

    method: Literal["probe", "finetune"] = "finetune"
    freeze: Freeze = "mixed5"
    refit: bool | Literal["frozen"] = "frozen"
    probe: Auto[Literal["logistic", "ridge"]] = "ridge"
    visits: Count = 6_000
    pretrained_rate: Positive = 0.5
    dropout: Auto[Share] = 0.2
    gates: tuple[str, ...] = ("all",)
    identity_gates: bool = True
    last_block: str = "mixed10"
    largest_size: Count = 192

    def with_architecture_of(self, other: Mapping[str, Any]) -> Self:
        return replace(super().with_architecture_of(other), weights=None)  # They are about to be replaced.

    def unused(self) -> dict[str, str]:
        unused = super().unused() | {"lora_rank": "it adapts transformers"}
        if self.size:
            unused["largest_size"] = "`size` is given"
        if set(self.gates) == {"none"}:
            unused["identity_gates"] = "there are no `gates`"
        return unused

    def resolved(self, imagery: Imagery, scene_count: int) -> Self:
        # The paper adds its dropout together with its gates, so plain Inception-V3 has none.
        dropout = (0.0 if set(self.gates) == {"none"} else 0.5) if self.dropout is None else self.dropout
        return replace(super().resolved(imagery, scene_count), dropout=dropout)

    def sizes(self) -> tuple[int, int, int]:
        return 128, self.largest_size, 32


RECIPES = {
    "fast": InceptionRecipe(),
    "best": InceptionRecipe(largest_size=224, visits=10_000),
    "paper": InceptionRecipe(
        size=299,
        freeze=3,
        refit=True,
        probe="logistic",
        features="last",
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
