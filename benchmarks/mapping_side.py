"""One side of `mapping.py`: maps with whichever keras_rs is on the path, once for each line of JSON."""

import dataclasses
import functools
import importlib
import json
import sys

# What the release's recipe `fast` gives for scenes of 256 px: the builder's arguments, the input's side,
# the downscale and the views. The weights are random, which does not change the time.
NETWORKS = {
    "gbrcn": (
        {"learners": 8, "learner": "d", "width": 0.5, "padding": "valid", "batch_norm": True}
        | {"pooling": "mean", "pool_grid": 1},
        *(84, 3, 4),
    ),
    "hcsae": (
        {"units": (192, 2400), "patch_sizes": (6, 2), "strides": (2, 1), "grids": (15, 1)}
        | {"contrast": True, "pooling": "mean", "features": "all"},
        *(128, 2, 4),
    ),
    "dinov2": ({"weights": None}, 224, 1, 1),
    "resnet50": ({"weights": None}, 224, 1, 2),
    "se_inception_v3": ({"weights": None}, 192, 2, 2),
}
# Where today's `fast` is another network, today's side maps with that.
CHANGED = {
    "hcsae": (
        NETWORKS["hcsae"][0]
        | {"units": (192, 768), "grids": (15, 14), "features": "covariance", "group_sizes": (96, 64)},
        *(128, 2, 2),
    ),
}


def main() -> None:
    import keras_rs

    # Each call would otherwise trace the model again.
    module = importlib.import_module("keras_rs.mapping.map_raster")
    is_today = hasattr(module, "open_predictor")
    opener, networks = ("open_predictor", NETWORKS | CHANGED) if is_today else ("Predictor", NETWORKS)
    setattr(module, opener, functools.lru_cache(1)(getattr(module, opener)))
    preset = keras_rs.load_model("lpcnn_uc_merced")

    @functools.lru_cache(1)
    def model(name: str) -> keras_rs.SceneClassifier:
        if name == "lpcnn":
            return preset
        (arguments, side, downscale, views), imagery = networks[name], preset.metadata.imagery
        network = getattr(keras_rs, name)(21, (side, side, 3), classifier_activation=None, **arguments)
        size = (side * downscale,) * 2
        preparation = type(preset.preparation)(size, downscale, imagery.mean, imagery.mean, imagery.std)
        no_summary = {"novelty": None} if is_today else {}
        metadata = dataclasses.replace(preset.metadata, architecture=name, **no_summary)
        return keras_rs.SceneClassifier(preparation, network, metadata, views)

    for line in sys.stdin:
        arguments = json.loads(line)
        keras_rs.map_raster(model(arguments.pop("model")), overwrite=True, **arguments)
        print("done", flush=True)


if __name__ == "__main__":
    main()
