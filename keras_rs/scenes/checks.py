"""What can be wrong with a scene set as a whole."""

import statistics
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from pathlib import PurePath

import numpy as np

from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.raster.missing import MIN_VALID_SHARE, valid_pixels
from keras_rs.raster.ranges import sample_pixels
from keras_rs.scenes.discovery.catalogue import DataSet
from keras_rs.scenes.scene import Scene
from keras_rs.scenes.scene_set import SceneSet


def grouped(scenes: Sequence[Scene], key: Callable[[Scene], Hashable]) -> list[list[Scene]]:
    """The scenes that share a key, the largest group first."""
    groups = defaultdict(list)
    for scene in scenes:
        groups[key(scene)].append(scene)
    return sorted(groups.values(), key=len, reverse=True)


def duplicates(scenes: SceneSet) -> list[list[Scene]]:
    """The groups of scenes with identical pixels."""
    return [group for group in grouped(scenes.records, lambda scene: scene.digest) if len(group) > 1]


def sparse_scenes(scenes: SceneSet) -> dict[int, str]:
    """The scenes with too few valid pixels to classify: each one's index, and the reason."""
    found = {}
    for index, scene in enumerate(scenes.records):
        masks = (scene.missing_slot, scene.choice.transparency, scene.choice.nodata)
        if "float" in scene.dtype or any(mask is not None for mask in masks):
            share = valid_pixels(scenes.pixels(index)).mean()
            if share < MIN_VALID_SHARE:
                found[index] = (
                    f"under {MIN_VALID_SHARE:.0%} of the pixels are valid"
                    if share
                    else "every pixel is nodata"
                )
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
    by_count = grouped(known, lambda scene: len(scene.choice.indexes))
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
    by_type = defaultdict(list)
    for index, scene in enumerate(scenes.records):
        by_type[scene.dtype].append(index)
    if len(by_type) == 1:
        return
    tops = {}
    for dtype, indexes in by_type.items():
        samples = [sample_pixels(scenes.pixels(index), 256) for index in indexes[:: 1 + len(indexes) // 50]]
        tops[dtype] = max((np.percentile(np.abs(one), 99) for one in samples if len(one)), default=0.0)
    if max(tops.values()) > 3 * min(tops.values()):
        paths = scenes.paths
        kinds = "; ".join(
            f"{dtype} up to {top:.4g}, such as {paths[by_type[dtype][0]]}" for dtype, top in tops.items()
        )
        raise KerasRSError(f"The scenes mix value ranges: {kinds}. Convert them to one range.")
