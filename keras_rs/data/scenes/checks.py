"""What can be wrong with a scene set as a whole."""

import statistics
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from keras_rs.data.discovery.catalogue import DataSet
from keras_rs.data.raster.ranges import value_range
from keras_rs.data.scenes.scene_set import Scene, SceneSet, band_names, records
from keras_rs.errors import KerasRSError, first_few, warn


def grouped(scenes: Sequence[Scene], key: Callable[[Scene], Hashable]) -> list[list[Scene]]:
    """The scenes that share a key, the largest group first."""
    groups = defaultdict(list)
    for scene in scenes:
        groups[key(scene)].append(scene)
    return sorted(groups.values(), key=len, reverse=True)


def duplicates(scenes: SceneSet) -> list[list[Scene]]:
    """The groups of scenes with identical pixels."""
    return [group for group in grouped(records(scenes), lambda scene: scene.digest) if len(group) > 1]


def empty_scenes(scenes: SceneSet) -> list[int]:
    """Indexes of the scenes in which every value is missing."""
    return [
        index
        for index, scene in enumerate(records(scenes))
        if (scene.missing_slot is not None or scene.choice.transparency is not None or "float" in scene.dtype)
        and np.isnan(scenes.pixels(index)).all()
    ]


def deviations(scenes: SceneSet, published: DataSet) -> str:
    """How a copy of a catalogue set differs from the published one, or nothing."""
    known = records(scenes)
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
    """Refuses mixed band counts or partial splits, and warns of other mixtures."""
    known = records(scenes)
    by_count = grouped(known, lambda scene: len(scene.choice.indexes))
    if len(by_count) > 1:
        kinds = "; ".join(f"{len(g)} have {len(g[0].choice.indexes)}, such as {g[0].path}" for g in by_count)
        raise KerasRSError(
            f"The scenes differ in their number of bands: {kinds}. Pick common ones with --bands."
        )
    unplaced = [scene.path for scene in known if scene.split is None]
    if 0 < len(unplaced) < len(known):
        raise KerasRSError(
            f"Some scenes have a split, but not {first_few(unplaced)}. Give one to all or to none."
        )

    orders = {band_names(scene): scene.path for scene in known}
    if len({frozenset(names) for names in orders}) < len(orders):
        kinds = "; ".join(f"{', '.join(names)} in {path}" for names, path in orders.items())
        warn(f"The scenes store their bands in different orders, and are read as stored: {kinds}.")
    _check_types(scenes)
    for group in duplicates(scenes):
        if len({scene.label for scene in group}) > 1:
            warn(f"The same image has several labels: {first_few(f'{s.path} ({s.label})' for s in group)}.")


def _check_types(scenes: SceneSet) -> None:
    by_type = defaultdict(list)
    for index, scene in enumerate(records(scenes)):
        by_type[scene.dtype].append(index)
    if len(by_type) == 1:
        return
    tops = {}
    for dtype, indexes in by_type.items():
        bounds = [value_range(scenes.pixels(index)) for index in indexes[:: 1 + len(indexes) // 50]]
        tops[dtype] = max((float(np.abs(found).max()) for found in bounds if found is not None), default=0.0)
    if max(tops.values()) > 3 * min(tops.values()):
        paths = scenes.paths
        kinds = "; ".join(
            f"{dtype} up to {top:.4g}, such as {paths[by_type[dtype][0]]}" for dtype, top in tops.items()
        )
        warn(f"The scenes mix value ranges: {kinds}. Convert them to one range.")
