"""What `ScenePreparation` computes, without TensorFlow."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from keras_rs.raster.imagery import LARGEST_VALUE, Imagery
from keras_rs.raster.resampling import resized


@dataclass(frozen=True)
class Preparation:
    """Fills, resizes and normalises one scene. It stays outside a graph, which thus serves any imagery."""

    size: Sequence[Any]
    downscale: int
    fill: Sequence[float]
    centre: Sequence[float]
    spread: Sequence[float]

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """The equal of the layer that has this config."""
        return cls(**{field.name: config[field.name] for field in fields(cls)})

    @property
    def resizes(self) -> bool:
        """Whether scenes are brought to one size. They are, except for a wrapped network of free size."""
        return None not in self.size

    @property
    def output_size(self) -> tuple[Any, Any, int]:
        """The height, width and bands of the output."""
        height, width = (side and side // self.downscale for side in self.size)
        return height, width, len(self.fill)

    def __call__(self, scene: np.ndarray, size: Sequence[int] | None = None) -> np.ndarray:
        """The network's input. `size` takes the place of the preparation's own."""
        size = size or (self.size if self.resizes else scene.shape[:2])
        scene = filled_and_resized(scene, self.fill, size)
        if self.downscale > 1:
            height, width = (side // self.downscale for side in size)
            whole_blocks = scene[: height * self.downscale, : width * self.downscale]
            scene = resized(whole_blocks, (height, width), by_area=True)
        # Along whole rows, NumPy is several times faster than along three bands.
        centre, spread = (
            np.tile(np.array(values, "f"), scene.shape[1]) for values in (self.centre, self.spread)
        )
        return ((scene.reshape(len(scene), -1) - centre) * (1 / spread)).reshape(scene.shape)


def filled_and_resized(scene: np.ndarray, fill: Sequence[float], size: Sequence[int]) -> np.ndarray:
    """The first two steps: `fill` for what is missing, and a bilinear interpolation."""
    scene = np.asarray(scene, np.float32)
    if not -LARGEST_VALUE < scene.min() <= scene.max() < LARGEST_VALUE:
        scene = np.where(np.abs(scene) < LARGEST_VALUE, scene, np.array(fill, np.float32))
    return scene if scene.shape[:2] == tuple(size) else resized(scene, size)


def made_up_scenes(imagery: Imagery, contrasts: Sequence[float]) -> np.ndarray:
    """Scenes of noise at several scales, with the imagery's mean, and these multiples of its deviation."""
    random = np.random.default_rng(0)

    def noise(side: int) -> np.ndarray:
        return resized(random.normal(size=(side, side, imagery.band_count)), imagery.tile_size)

    mixed = np.stack([contrast * sum(map(noise, (2, 8, 32, 128))) / 2 for contrast in contrasts])
    if not any(imagery.std):  # A wrapped network may come without statistics.
        return (128 + 40 * mixed).clip(0, 255).astype(np.float32)
    return np.clip(imagery.mean + mixed * imagery.std, imagery.low, imagery.high).astype(np.float32)
