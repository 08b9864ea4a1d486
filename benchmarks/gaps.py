"""Accuracy on scenes that are partly nodata, with a mean fill and with the valid part mirrored.

python benchmarks/gaps.py lpcnn_uc_merced uc_merced
"""

import argparse

import numpy as np

import keras_rs
from keras_rs.raster.missing import from_valid_pixels


def gap(shape: tuple[int, ...], slope: float, share: float) -> np.ndarray:
    """The `share` of a scene that lies beyond a straight edge."""
    rows, columns = np.indices(shape[:2])
    order = np.argsort(columns + slope * rows, axis=None, kind="stable").argsort()
    return order.reshape(shape[:2]) < int(share * order.size)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trained")
    parser.add_argument("data")
    parser.add_argument("--every", type=int, default=2, help="Take every Nth test scene.")
    arguments = parser.parse_args()
    model = keras_rs.load_model(arguments.trained)
    _, test = keras_rs.load_scenes(arguments.data).split()
    test = test.subset(range(0, len(test), arguments.every))
    truth = [model.class_names.index(test.class_names[label]) for label in test.labels]

    def accuracy(scenes: list[np.ndarray]) -> float:
        return float(np.mean(np.equal([np.argmax(model(scene[None])) for scene in scenes], truth)))

    scenes = [test.pixels(index) for index in range(len(test))]
    print(f"{len(scenes)} whole scenes: {accuracy(scenes):.1%}")
    for share in (0.5, 0.75):
        for edge, slope in (("upright", 0), ("slanted", 0.6)):
            holed = [np.where(gap(s.shape, slope, share)[..., None], np.nan, s) for s in scenes]
            mirrored = [from_valid_pixels(scene) for scene in holed]
            found = f"mean fill {accuracy(holed):.1%}, mirrored {accuracy(mirrored):.1%}"
            print(f"{share:.0%} nodata, {edge}: {found}", flush=True)


if __name__ == "__main__":
    main()
