"""What can be wrong with a scene set as a whole."""

import statistics
from collections.abc import Callable, Hashable
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.raster.grouping import grouped
from keras_rs.raster.missing import MIN_VALID_SHARE, valid_pixels
from keras_rs.raster.ranges import sample_pixels
from keras_rs.scenes.discovery.catalogue import DataSet
from keras_rs.scenes.scene import Scene
from keras_rs.scenes.scene_set import SceneSet


def _largest_first(scenes: SceneSet, key: Callable[[Scene], Hashable]) -> list[list[Scene]]:
    return sorted(grouped(scenes.records, key).values(), key=len, reverse=True)


def duplicates(scenes: SceneSet) -> list[list[Scene]]:
    """The groups of scenes with identical pixels."""
    return [group for group in _largest_first(scenes, lambda scene: scene.digest) if len(group) > 1]


def sparse_scenes(scenes: SceneSet) -> dict[int, str]:
    """The scenes with too few valid pixels to classify: each one's index, and the reason."""
    found = {}
    for index, scene in enumerate(scenes.records):
        share = valid_pixels(scenes.pixels(index)).mean() if scene.may_have_gaps else 1
        if not share:
            found[index] = "every pixel is nodata"
        elif share < MIN_VALID_SHARE:
            found[index] = f"under {MIN_VALID_SHARE:.0%} of the pixels are valid"
    return found


def deviations(scenes: SceneSet, published: DataSet) -> str:
    """How a copy of a catalogue set differs from the published one, or nothing."""
    known = scenes.records
    facts = {
        "scenes": (len(known), published.scene_count),
        "classes": (len(scenes.class_names), len(published.classes)),
        "px": (statistics.median_high(max(scene.shape) for scene in known), published.side),
        "bands": (len(known[0].choice.indexes), published.band_count),
    }
    return "; ".join(
        f"{found} {what}, not {expected}" for what, (found, expected) in facts.items() if found != expected
    )


def check_consistency(scenes: SceneSet) -> None:
    """Refuses mixed band counts or value ranges, and partial splits."""
    known = scenes.records
    by_count = _largest_first(scenes, lambda scene: len(scene.choice.indexes))
    if len(by_count) > 1:
        kinds = "; ".join(f"{len(g)} have {len(g[0].choice.indexes)}, such as {g[0].path}" for g in by_count)
        raise KerasRSError(
            f"The scenes differ in their number of bands: {kinds}. Pick common ones with `bands`."
        )
    unplaced = [scene.path for scene in known if scene.split is None]
    if 0 < len(unplaced) < len(known):
        raise KerasRSError(
            f"Some scenes have a split, but not {first_few(unplaced)}. Give one to all or to none."
        )

    _check_types(scenes)
    for group in duplicates(scenes):
        if len({scene.label for scene in group}) > 1:
            files = first_few(f"{PurePath(scene.path).name} ({scene.label})" for scene in group)
            warn(f"The same image has several labels: {files}.")


def _check_types(scenes: SceneSet) -> None:
    by_type = _largest_first(scenes, lambda scene: scene.dtype)
    if len(by_type) == 1:
        return
    tops = {}
    for group in by_type:
        some = replace(scenes, records=group[:: 1 + len(group) // 50])
        samples = [sample_pixels(some.pixels(index), 256) for index in range(len(some))]
        top = max((np.percentile(np.abs(one), 99) for one in samples if len(one)), default=0.0)
        tops[f"{group[0].dtype} up to {top:.4g}, such as {group[0].path}"] = top
    if max(tops.values()) > 3 * min(tops.values()):
        raise KerasRSError(f"The scenes mix value ranges: {'; '.join(tops)}. Convert them to one range.")
