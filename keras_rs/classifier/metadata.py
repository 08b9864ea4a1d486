"""What a trained model records about itself, and the version of that record."""

import json
from dataclasses import asdict, dataclass
from typing import Any, Self

from keras_rs.data.raster.imagery import Imagery
from keras_rs.errors import KerasRSError

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Metadata:
    """The architecture's registry name, the classes, the training imagery and the resolved recipe."""

    architecture: str
    class_names: tuple[str, ...]
    imagery: Imagery
    recipe: dict[str, Any]
    seed: int
    library_version: str

    def to_config(self) -> dict[str, Any]:
        """Plain JSON values."""
        return json.loads(json.dumps(asdict(self)))

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """The inverse of `to_config`."""
        imagery: dict[str, Any] = {
            key: tuple(value) if isinstance(value, list) else value
            for key, value in config["imagery"].items()
        }
        values: dict[str, Any] = {"class_names": tuple(config["class_names"]), "imagery": Imagery(**imagery)}
        return cls(**config | values)


def check_format(version: int, what: str) -> None:
    """Refuses something that a later release wrote."""
    if version > FORMAT_VERSION:
        raise KerasRSError(
            f"{what} has format version {version}, and this keras_rs reads up to {FORMAT_VERSION}. "
            "Upgrade keras_rs."
        )
