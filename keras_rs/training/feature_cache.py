"""Lets the trainings of a benchmark share a frozen network's features, so that it sees each scene once."""

import hashlib
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from keras_rs.data.store import ArrayStore


class FeatureCache:
    """Feature vectors by network and scene. `saved_seconds` sums what the reused ones once cost."""

    def __init__(self) -> None:
        self.saved_seconds = 0.0
        self._vectors = ArrayStore()
        self._entries: dict[tuple[bytes, bytes], tuple[int, float]] = {}

    def features(
        self, network: bytes, store: ArrayStore, extract: Callable[[ArrayStore], np.ndarray]
    ) -> np.ndarray:
        """`extract(store)`, run only on the scenes that the network with this digest has not seen."""
        keys = [(network, hashlib.sha256(store[index].tobytes()).digest()) for index in range(len(store))]
        self.saved_seconds += sum(self._entries[key][1] for key in keys if key in self._entries)
        if new := {key: index for index, key in enumerate(keys) if key not in self._entries}:
            unseen, started = ArrayStore(), time.monotonic()
            for index in new.values():
                unseen.append(store[index])
            vectors = extract(unseen)
            seconds = (time.monotonic() - started) / len(new)
            for key, vector in zip(new, vectors, strict=True):
                self._entries[key] = self._vectors.append(vector), seconds
        return np.stack([self._vectors[self._entries[key][0]] for key in keys])


ACTIVE_CACHE: ContextVar[FeatureCache | None] = ContextVar("feature_cache", default=None)


@contextmanager
def shared_features() -> Iterator[FeatureCache]:
    """Probes that are trained in this context share their features. An inner context joins the outer one."""
    cache = ACTIVE_CACHE.get() or FeatureCache()
    token = ACTIVE_CACHE.set(cache)
    try:
        yield cache
    finally:
        ACTIVE_CACHE.reset(token)
