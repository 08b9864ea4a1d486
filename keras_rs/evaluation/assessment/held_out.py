"""Assesses a map by the training shapes, each as a model saw it that was trained without it."""

import numpy as np
import pandas as pd

from keras_rs.evaluation.assessment.estimator import Assessment, estimate
from keras_rs.labels.samples import Samples


def assess_held_out(samples: Samples, logits: np.ndarray, areas: pd.DataFrame) -> Assessment | None:
    """From each sample's held-out logits (or NaN) and `map_raster`'s areas. None if nothing was held out."""
    names, is_judged = samples.class_names, np.isfinite(logits).all(axis=1)
    judged = samples.table[is_judged].assign(predicted=logits[is_judged].argmax(axis=1))
    # Of a class that was never held out, only the mistakes would be seen, so nothing is said of it.
    judged = judged[judged["predicted"].isin(judged["label"])].drop_duplicates(["row", "column"])
    areas = areas.set_index("class_name").reindex(names, fill_value=0)
    in_metres = bool(areas["area_m2"].notna().all())
    mapped = areas["area_m2" if in_metres else "pixels"].to_numpy()
    counts = np.zeros((len(names), len(names)), np.int64)
    np.add.at(counts, (judged["predicted"], judged["label"]), 1)
    if not counts.sum(axis=1) @ mapped:
        return None
    return estimate(
        names, counts, mapped, "held-out shapes", in_metres, len(judged) / judged["shape"].nunique()
    )
