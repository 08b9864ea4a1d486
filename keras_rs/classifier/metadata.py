"""What a trained model records about itself."""

import json
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

from keras_rs.classifier.novelty import FeatureSummary
from keras_rs.raster.imagery import Imagery


@dataclass(frozen=True)
class Metadata:
    """The architecture's registry name, the classes, the training imagery and the resolved recipe.

    Attributes:
        thresholds: For a multi-label model, the probability from which each label counts as present.
        temperature: The logits are divided by it, which calibrates the probabilities.
        novelty: What the training scenes' features were like.
        history: The rows of `history.csv`.
        cell_size: The model answers for each cell of so many pixels. None is one answer for a scene.
        edge_radius: Unless a stride is given, its map is refined to the raster's pixels, over so many cells.
        sites: The training raster's values on a sparse grid, by which another date's radiometry is noticed.
    """

    architecture: str
    class_names: tuple[str, ...]
    imagery: Imagery
    recipe: dict[str, Any]
    seed: int
    library_version: str
    multi_label: bool = False
    thresholds: tuple[float, ...] | None = None
    temperature: float = 1.0
    novelty: FeatureSummary | None = None
    history: tuple[dict[str, Any], ...] = ()
    cell_size: int | None = None
    edge_radius: int | None = None
    sites: dict[str, Any] | None = None

    def to_config(self) -> dict[str, Any]:
        """Plain JSON values."""
        novelty = None if self.novelty is None else self.novelty.to_config()
        return json.loads(json.dumps(asdict(replace(self, novelty=None)) | {"novelty": novelty}))

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """The inverse of `to_config`."""
        novelty = config.get("novelty")
        parts: dict[str, Any] = {
            "imagery": Imagery(**_with_tuples(config["imagery"])),
            "novelty": novelty and FeatureSummary.from_config(novelty),
        }
        return cls(**_with_tuples(config) | parts)


def _with_tuples(config: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in config.items()}
