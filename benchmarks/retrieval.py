"""Precision at 10 of `keras_rs.embed`: the share of a scene's ten nearest others that have its class.

    python benchmarks/retrieval.py uc_merced dinov2 lpcnn_uc_merced

Nearness is the cosine, as in `keras-rs embed --like`. A preset has trained on four fifths of its data set, so
only its test scenes are queries. They search the whole set.
"""

import argparse

import numpy as np
from sklearn.neighbors import NearestNeighbors

import keras_rs
from keras_rs.presets import is_preset, preset_record

COUNT = 10


def precisions(vectors: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each scene's precision. It is not among its own neighbours."""
    search = NearestNeighbors(n_neighbors=COUNT, metric="cosine").fit(vectors)
    return (labels[search.kneighbors(return_distance=False)] == labels[:, None]).mean(axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("models", nargs="+", help="backbones' names, or presets")
    arguments = parser.parse_args()
    scenes = keras_rs.load_scenes(arguments.data)
    print("dataset,model,queries,length,precision_at_10")
    for model in arguments.models:
        vectors = keras_rs.embed(model, scenes)
        found = precisions(vectors, scenes.labels)
        if is_preset(model):
            held = preset_record(model)["test_scenes"].split()
            found = found[np.isin([scene.key for scene in scenes.records], held)]
        print(f"{arguments.data},{model},{len(found)},{vectors.shape[1]},{found.mean():.4f}", flush=True)


if __name__ == "__main__":
    main()
