"""Writes this folder's models for a new format version: `python -m tests.released.make`. It replaces none."""

from pathlib import Path

import numpy as np

from keras_rs.models.metadata import FORMAT_VERSION
from keras_rs.training.registry import MODELS
from tests.support import arrays, scene_set, train_tiny

if __name__ == "__main__":
    folder = Path(__file__).parent / f"format_{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    # Blends of the classes, so that the probabilities are not all 0 and 1.
    images = arrays(1, seed=5, shape=(36, 30))[0]
    images = np.concatenate([images, images // 2 + np.roll(images, 1, axis=0) // 2])
    for name in MODELS:
        if not (folder / f"{name}.keras").exists():
            model = train_tiny(name, scene_set())
            model.save(folder / f"{name}.keras")
            np.savez_compressed(folder / f"{name}.npz", images=images, probabilities=model(images).numpy())
