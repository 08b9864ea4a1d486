"""A perceptual hash that finds copies of a scene, also those that were compressed, resized or turned.

A look has 32 bytes, from a grey thumbnail of 16 x 16 pixels:

- the signs of its 128 lowest cosine coefficients, which tell apart scenes that share a repeating pattern;
- the signs of its 8 x 8 diagonal Haar details, which tell apart scenes that share an edge or a bright spot;
- which of those details are not zero.

Models store looks, so all that is computed here is part of the format.
"""

import hashlib
import itertools
from collections.abc import Iterator

import cv2
import numpy as np
import pandas as pd

LOOK_BYTES = 32
_SIDE = 16
_LUMA = np.array([0.299, 0.587, 0.114])  # What JPEG keeps best.
_FREQUENCIES = sorted(itertools.product(range(_SIDE), repeat=2), key=lambda f: (np.dot(f, f), max(f)))[1:129]
_DOWN, _ACROSS = np.array(_FREQUENCIES).T
_TRANSPOSED = [_FREQUENCIES.index((across, down)) for down, across in _FREQUENCIES]
# Unrelated scenes differ in half of their signs.
_MOST_COSINES_CHANGED = 18
_MOST_DETAILS_CHANGED = 0.25
_FEWEST_SIGNS = 16


def _sample_of_cosines(table: int) -> np.ndarray:
    ranks = np.frombuffer(hashlib.shake_128(bytes([table])).digest(512), "<u4").argsort()
    return np.packbits(ranks < 20).view(np.uint64)


# Locality-sensitive hashing: two looks are compared only if they agree on all the signs of some sample.
_SAMPLES = [np.full(2, 2**64 - 1, np.uint64), *map(_sample_of_cosines, range(48))]


def look_of(values: np.ndarray, missing: np.ndarray | None = None) -> bytes:
    """The look of stored values, height x width x bands.

    A scene that is too small or too plain to be recognised gets a hash, which only exact copies share.
    """
    if min(values.shape[:2]) >= _SIDE:
        thumbnail = _thumbnail(values, missing)
        cosines = cv2.dct(thumbnail)[_DOWN, _ACROSS]
        details = thumbnail[::2, ::2] - thumbnail[1::2, ::2] - thumbnail[::2, 1::2] + thumbnail[1::2, 1::2]
        rounding = 1e-6 * np.abs(thumbnail).max()
        has_sign = np.abs(details.ravel()) > rounding
        if has_sign.sum() >= _FEWEST_SIGNS and (np.abs(cosines) <= rounding).sum() <= _FEWEST_SIGNS:
            return np.packbits([*(cosines > rounding), *(details.ravel() > rounding), *has_sign]).tobytes()
    pixels = values.astype(np.float32)
    views = (np.rot90(mirrored, turns) for mirrored in (pixels, pixels[::-1]) for turns in range(4))
    digest = min(hashlib.sha256(repr(view.shape).encode() + view.tobytes()).digest() for view in views)
    return digest[:24] + b"\xff" * 8


def copies(looks: np.ndarray, originals: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields rows of `looks`, and the rows of `originals` of which they are copies."""
    originals, original_rows = np.unique(originals, axis=0, return_index=True)  # In no order of listing.
    known = originals.view(np.uint64)
    views = _in_all_orientations(looks).view(np.uint64)
    for sample in _SAMPLES:
        rows, others = first_equal(_keys(views, sample), _keys(known, sample))
        changed = views[rows] ^ known[others]
        has_sign = views[rows, 3] & known[others, 3]
        cosines = np.bitwise_count(changed[:, :2]).sum(axis=1)
        details = np.bitwise_count(changed[:, 2] & has_sign)
        is_copy = cosines <= _MOST_COSINES_CHANGED
        is_copy &= details < _MOST_DETAILS_CHANGED * np.bitwise_count(has_sign)
        yield rows[is_copy] // 8, original_rows[others[is_copy]]


def first_equal(keys: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the keys that are known, and the first row of `known` that has each."""
    distinct, first = np.unique(known, return_index=True)
    found = pd.Index(distinct).get_indexer(keys)
    rows = np.flatnonzero(found >= 0)
    return rows, first[found[rows]]


def _keys(looks: np.ndarray, sample: np.ndarray) -> np.ndarray:
    return (looks[:, 0] & sample[0]) * np.uint64(0x9E3779B97F4A7C15) + (looks[:, 1] & sample[1])


def _thumbnail(values: np.ndarray, missing: np.ndarray | None) -> np.ndarray:
    """Of the first three bands or the first, so that a fourth band or an alpha band changes nothing."""
    weights = _LUMA if values.shape[2] >= 3 else np.ones(1)
    bands = values[..., : len(weights)].astype(np.float32)
    if missing is not None or values.dtype.kind == "f":
        is_valid = np.abs(bands) < 1e30
        if missing is not None:
            is_valid &= ~np.atleast_3d(missing)[..., : len(weights)]
        bands[~is_valid] = bands[is_valid].mean() if is_valid.any() else 0
    return np.atleast_3d(cv2.resize(bands, (_SIDE, _SIDE), interpolation=cv2.INTER_AREA)) @ weights


def _in_all_orientations(looks: np.ndarray) -> np.ndarray:
    """Eight rows for each look. A mirror negates the odd cosines and all details."""
    bits = np.unpackbits(looks, axis=1)
    views = []
    for transposes, down, across in itertools.product((0, 1), repeat=3):
        cosines = bits[:, :128]
        details = bits[:, 128:].reshape(-1, 2, 8, 8)
        if transposes:
            cosines = cosines[:, _TRANSPOSED]
            details = details.swapaxes(2, 3)
        cosines = cosines ^ ((down * _DOWN + across * _ACROSS) % 2).astype(np.uint8)
        signs, has_sign = details[..., :: 1 - 2 * down, :: 1 - 2 * across].reshape(-1, 2, 64).swapaxes(0, 1)
        views.append(np.packbits(np.hstack([cosines, signs ^ down ^ across, has_sign]), axis=1))
    return np.stack(views, axis=1).reshape(-1, LOOK_BYTES)
