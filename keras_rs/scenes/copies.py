"""Finds copies of scenes, also those that were compressed, resized, rescaled or turned."""

from collections.abc import Sequence

import cv2
import numpy as np

from keras_rs.scenes.scene_set import SceneSet, records

_SIDE = 32
_LEAST_CORRELATION = 0.995
_CHUNK = 512


def are_copies(scenes: SceneSet, originals: Sequence[SceneSet]) -> np.ndarray:
    """For each scene, whether it has the pixels of one of the originals, or all but the same thumbnail."""
    digests = {scene.digest for part in originals for scene in records(part)}
    found = np.array([scene.digest in digests for scene in records(scenes)], bool)
    if not digests:
        return found
    known = np.stack([_thumbnail(part.pixels(index)) for part in originals for index in range(len(part))])
    for start in range(0, len(scenes), _CHUNK):
        indexes = range(len(scenes))[start : start + _CHUNK]
        thumbnails = np.stack([_thumbnail(scenes.pixels(index)) for index in indexes])
        for mirrored in (thumbnails, thumbnails[:, ::-1]):
            for turns in range(4):
                correlations = np.tensordot(np.rot90(mirrored, turns, (1, 2)), known, ((1, 2), (1, 2)))
                found[indexes] |= correlations.max(axis=1) > _LEAST_CORRELATION
    return found


def _thumbnail(pixels: np.ndarray) -> np.ndarray:
    """In grey, with a mean of 0 and a length of 1."""
    grey = np.nan_to_num(pixels) @ np.ones(pixels.shape[2], np.float32)
    small = cv2.resize(grey, (_SIDE, _SIDE), interpolation=cv2.INTER_AREA)
    small -= small.mean()
    return small / max(float(np.linalg.norm(small)), 1e-12)
