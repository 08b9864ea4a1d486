"""Reproducible, stratified splits that keep the same ground on one side.

Scenes are ranked by a hash of the seed, class and name. No random generator, listing order or library version
can change the result. `numbers` are the scenes' `ground_numbers`.
"""

import hashlib
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from keras_rs.errors import KerasRSError, first_few, note
from keras_rs.raster.grouping import grouped
from keras_rs.scenes.class_names import split_classes
from keras_rs.scenes.scene import Scene

# Scenes that stay together, and how many of them have each class.
Unit = tuple[list[int], Counter[str]]


def hold_out(
    scenes: Sequence[Scene], numbers: np.ndarray, train_ratio: float, seed: int, multi_label: bool = False
) -> set[int]:
    """Indexes of the scenes to hold out. Every class keeps at least one scene for training."""
    units, sizes = _units(scenes, numbers, seed, multi_label)
    targets = {label: min(max(round(size * (1 - train_ratio)), 1), size - 1) for label, size in sizes.items()}
    return _rarest_first(units, sizes, targets) if multi_label else _stratified(units, sizes, targets)


def deal_folds(
    scenes: Sequence[Scene], numbers: np.ndarray, count: int, seed: int, multi_label: bool = False
) -> list[set[int]]:
    """The indexes in each fold. The largest units come first, each to the fold that most lacks its classes.

    A class that lies in one unit could not be learnt without it, so that unit is in no fold.
    """
    units, sizes = _units(scenes, numbers, seed, multi_label)
    folds: list[set[int]] = [set() for _ in range(count)]
    taken: list[Counter[str]] = [Counter() for _ in range(count)]
    for unit, counts in sorted(units, key=lambda unit: -len(unit[0])):
        if whole := [name for name in counts if counts[name] == sizes[name]]:
            note(f"Not evaluated, because each lies in one place: the classes {first_few(whole)}.")
            continue
        crowding = [
            sum(Fraction(counts[name] * held[name], sizes[name]) for name in counts) for held in taken
        ]
        *_, fold = min(zip(crowding, map(len, folds), range(count), strict=True))
        folds[fold].update(unit)
        taken[fold].update(counts)
    if not all(folds):
        raise KerasRSError(
            f"The scenes lie in {len(units)} separate place(s), too few for {count} folds. "
            "Lower `folds`, or split by a smaller `block`."
        )
    return folds


def choose_shots(scenes: Sequence[Scene], shots: int, seed: int, multi_label: bool = False) -> set[int]:
    """Indexes of `shots` different scenes of each class. With several labels, a class may get more."""
    order = sorted(range(len(scenes)), key=lambda index: _rank(scenes[index], seed), reverse=True)
    counts: Counter[str] = Counter()
    chosen: dict[str, int] = {}
    for index in order:
        names = _classes(scenes[index], multi_label)
        if scenes[index].digest not in chosen and any(counts[name] < shots for name in names):
            chosen[scenes[index].digest] = index
            counts.update(names)
    if short := [f"{name!r} ({count})" for name, count in sorted(counts.items()) if name and count < shots]:
        note(f"Took all training scenes of the classes that have fewer than {shots}: {first_few(short)}.")
    return set(chosen.values())


def _units(
    scenes: Sequence[Scene], numbers: np.ndarray, seed: int, multi_label: bool
) -> tuple[list[Unit], Counter[str]]:
    """The units in order of rank, and the size of each class."""
    members = grouped(range(len(scenes)), numbers.tolist().__getitem__)
    ranked = sorted(members.values(), key=lambda unit: min(_rank(scenes[index], seed) for index in unit))
    classes = [_classes(scene, multi_label) for scene in scenes]
    units = [(unit, Counter(name for index in unit for name in classes[index])) for unit in ranked]
    return units, Counter(name for names in classes for name in names)


def _rank(scene: Scene, seed: int) -> tuple[str, str]:
    return hashlib.sha256(f"{seed}/{scene.label}/{scene.key}".encode()).hexdigest(), scene.digest


def _classes(scene: Scene, multi_label: bool) -> list[str]:
    """Scenes with no label at all count as one more class."""
    return split_classes(scene.label, multi_label) or [scene.label]


def _stratified(units: list[Unit], sizes: Counter[str], targets: dict[str, int]) -> set[int]:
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


def _rarest_first(units: list[Unit], sizes: Counter[str], targets: dict[str, int]) -> set[int]:
    """Splits multi-label scenes class by class, the rarest first, while its scenes are still free."""
    free = {name: {at: None for at, unit in enumerate(units) if name in unit[1]} for name in sorted(targets)}
    sides: dict[bool, Counter[str]] = {False: Counter(), True: Counter()}
    held: set[int] = set()

    def place(at: int, is_held: bool) -> None:
        unit, counts = units[at]
        held.update(unit if is_held else ())
        sides[is_held].update(counts)
        for name in counts:
            del free[name][at]

    def starved(at: int, is_held: bool) -> int:
        """The classes that would lose their last chance of the other side."""
        return sum(len(free[name]) == 1 and not sides[not is_held][name] for name in units[at][1])

    def shortfall(at: int) -> Fraction:
        """How far the unit's classes would lag behind their held-out shares. Rare ones weigh more."""
        lag = Fraction()
        for name, count in units[at][1].items():
            due = Fraction(targets[name] * (sides[False][name] + sides[True][name] + count), sizes[name])
            lag += (due - sides[True][name] - Fraction(count, 2)) * count / sizes[name]
        return lag

    # First one unit of each class on either side.
    for name in sorted(free, key=lambda name: len(free[name])):
        spare = [at for at in free[name] if not starved(at, True)]
        if spare and not sides[True][name]:
            place(min(spare, key=lambda at: units[at][1][name] > targets[name] and units[at][1][name]), True)
        if free[name] and not sides[False][name]:
            place(min(free[name], key=lambda at: starved(at, False)), False)
    while names := [name for name in free if free[name]]:
        name = min(names, key=lambda name: len(free[name]))
        for at in list(free[name]):
            place(at, shortfall(at) > 0)
    return held
