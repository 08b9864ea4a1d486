"""Reproducible, stratified splits that keep related scenes together."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from typing import Protocol

from scipy.cluster.hierarchy import DisjointSet


class Splittable(Protocol):
    @property
    def label(self) -> str: ...
    @property
    def key(self) -> str: ...
    @property
    def digest(self) -> str: ...
    @property
    def group(self) -> str | None: ...


def related_units(scenes: Sequence[Splittable]) -> list[list[int]]:
    """Indexes of scenes that must stay together: those that share a group or their pixels."""
    units = DisjointSet(range(len(scenes)))
    first: dict[tuple[str, str], int] = {}
    for index, scene in enumerate(scenes):
        for kind, value in (("pixels", scene.digest), ("group", scene.group)):
            if value is not None:
                units.merge(index, first.setdefault((kind, value), index))
    return sorted(map(sorted, units.subsets()))


def hold_out(scenes: Sequence[Splittable], train_ratio: float, seed: int) -> set[int]:
    """Indexes of the scenes to hold out. Every class keeps at least one scene for training.

    Scenes are ranked by a hash of the seed, class and name. No random generator, listing order
    or library version can change the result.
    """
    if train_ratio == 1:
        return set()

    def rank(unit: list[int]) -> tuple[str, str]:
        return min(
            (
                hashlib.sha256(f"{seed}/{scenes[i].label}/{scenes[i].key}".encode()).hexdigest(),
                scenes[i].digest,
            )
            for i in unit
        )

    units = [
        (unit, Counter(scenes[i].label for i in unit)) for unit in sorted(related_units(scenes), key=rank)
    ]
    sizes = Counter(scene.label for scene in scenes)
    targets = {label: min(max(round(size * (1 - train_ratio)), 1), size - 1) for label, size in sizes.items()}
    taken: Counter[str] = Counter()
    held: set[int] = set()

    def can_spare(unit: list[int], counts: Counter[str]) -> bool:
        return unit[0] not in held and all(
            taken[label] + count < sizes[label] for label, count in counts.items()
        )

    def gain(counts: Counter[str]) -> int:
        return sum(
            abs(targets[label] - taken[label]) - abs(targets[label] - taken[label] - count)
            for label, count in counts.items()
        )

    # First the units that fit under the targets, then those that at least come closer to them.
    for must_fit in (True, False):
        for unit, counts in units:
            if can_spare(unit, counts) and gain(counts) >= (len(unit) if must_fit else 1):
                held.update(unit)
                taken.update(counts)
    # A class whose groups are all large still deserves to be evaluated.
    for unit, counts in sorted(units, key=lambda item: len(item[0])):
        if can_spare(unit, counts) and any(taken[label] == 0 for label in counts):
            held.update(unit)
            taken.update(counts)
    return held
