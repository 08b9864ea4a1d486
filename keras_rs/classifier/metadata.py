"""What a trained model records about itself."""

import json
from dataclasses import asdict, dataclass, field, replace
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
        plain_spectra: A classifier of single pixels, for the classes that a pixel's own spectrum tells.
        sites: The training raster's values on a sparse grid, by which another date's radiometry is noticed.
        seen: Fingerprints of the ground that trained or validated it. None means that this is not known.
        training_ground: Likewise for the shapes that trained a map's model.
        held_out_accuracy: That of a map's model, on its labelled shapes.
        label_kind: "text" if the classes were read as names, "index" for a data set's unnamed indexes.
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
    seen: dict[str, str] | None = field(default=None, repr=False)
    training_ground: str | None = field(default=None, repr=False)
    held_out_accuracy: float | None = None
    label_kind: str | None = None
    plain_spectra: dict[str, Any] | None = None

    def to_config(self) -> dict[str, Any]:
        """Plain JSON values."""
        novelty = None if self.novelty is None else self.novelty.to_config()
        return json.loads(json.dumps(asdict(replace(self, novelty=None)) | {"novelty": novelty}))

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """The inverse of `to_config`."""
        values: Any = {key: tuple(x) if isinstance(x, list) else x for key, x in config.items()}
        values["imagery"] = Imagery.from_config(config["imagery"])
        if novelty := config.get("novelty"):
            values["novelty"] = FeatureSummary.from_config(novelty)
        return cls(**values)
