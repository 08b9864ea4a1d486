"""What a trainer learns from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from keras_rs.data.scenes.scene_set import SceneSet, records
from keras_rs.data.scenes.splits import group_numbers


@dataclass(frozen=True)
class Examples:
    """The scenes of `sets`, one after another, whatever their own labels say.

    Attributes:
        targets: Scenes x classes, as 0 and 1 or as probabilities.
        weights: Each scene's weight in the loss. Their mean is 1.
    """

    sets: Sequence[SceneSet]
    targets: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.targets)

    @property
    def groups(self) -> np.ndarray:
        """A number for each scene, which related scenes share."""
        return group_numbers([scene for scenes in self.sets for scene in records(scenes)])

    def pixels(self, index: int) -> np.ndarray:
        """One scene, as `SceneSet.pixels` gives it."""
        for scenes in self.sets:
            if index < len(scenes):
                break
            index -= len(scenes)
        return scenes.pixels(index)
