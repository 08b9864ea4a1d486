"""Scenes whose labels are small coloured squares at known places."""

import numpy as np

COLOURS = {"blue": (30, 30, 240), "green": (30, 240, 30), "red": (240, 30, 30)}


def planted_scene(random, places, shape=(48, 48), side=12):
    """Grey noise, with a checked square of each colour in `places` at its (top, left)."""
    pixels = random.integers(100, 140, (*shape, 3)).astype(np.uint8)
    checks = (np.indices((side, side)) // 3).sum(axis=0) % 2 == 0
    for name, (top, left) in places.items():
        pixels[top : top + side, left : left + side][checks] = COLOURS[name]
    return pixels


def one_square_each(per_class, seed=0):
    """Images and labels. Without the class "none", a model could know one colour by the others' absence."""
    random, labels = np.random.default_rng(seed), [*COLOURS, "none"] * per_class
    places = [{label: random.integers(3, 34, size=2)} if label in COLOURS else {} for label in labels]
    return np.stack([planted_scene(random, place) for place in places]), labels


def several_squares_each(count, seed=0):
    """Images, and labels such as "blue|red"."""
    random, images, labels = np.random.default_rng(seed), [], []
    for index in range(count):
        names = [name for bit, name in enumerate(COLOURS) if (1 + index % 7) >> bit & 1]
        corners = random.permutation([(6, 6), (6, 30), (30, 6), (30, 30)])
        images.append(planted_scene(random, dict(zip(names, corners, strict=False))))
        labels.append("|".join(names))
    return images, labels
