"""The record of one scene, and the measures of several."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from keras_rs.errors import KerasRSError
from keras_rs.raster.choice import BandChoice, described
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.options import ReadOptions
from keras_rs.raster.ranges import sample_pixels
from keras_rs.raster.tags import Bands
from keras_rs.scenes.discovery.listing import Split
from keras_rs.scenes.ground import Footprint

_STATISTICS_PIXELS = 2_000_000


@dataclass(frozen=True)
class Scene:
    """What is known about one scene. `key` ranks it in a split, and `digest` identifies its pixels.

    `look`, `footprint` and `group` tell whether another scene is the same ground.
    """

    path: str
    label: str
    split: Split | None
    group: str | None
    key: str
    digest: str
    shape: tuple[int, int]
    dtype: str
    bands: Bands
    ground_resolution: float | None
    values_slot: int
    missing_slot: int | None
    look: bytes
    footprint: Footprint | None
    choice: BandChoice = BandChoice(())  # noqa: RUF009


def band_names(scene: Scene) -> tuple[str, ...]:
    """The names of a scene's chosen bands."""
    return scene.choice.names(scene.bands)


def measure_imagery(
    known: Sequence[Scene], read: Callable[[int], np.ndarray], options: ReadOptions
) -> Imagery:
    """The usual bands and size of the scenes, and the statistics of an even sample of their pixels."""
    if not known:
        raise KerasRSError("There are no scenes. Hold some out, with a training ratio below 1.")
    share = max(16, _STATISTICS_PIXELS // len(known))
    sample = np.concatenate([sample_pixels(read(index), share) for index in range(len(known))])
    if not len(sample):
        raise KerasRSError("No pixel has a value in every band. Leave out the empty bands with `bands`.")
    resolutions = [scene.ground_resolution for scene in known if scene.ground_resolution]
    height = statistics.median_high(scene.shape[0] for scene in known)
    width = statistics.median_high(scene.shape[1] for scene in known)
    dtype = statistics.mode(scene.dtype for scene in known)
    resolution = statistics.median(resolutions) if resolutions else None
    chosen = [(scene.bands, scene.choice) for scene in known]
    return described(chosen, options, (height, width), dtype, resolution).measured(sample)
