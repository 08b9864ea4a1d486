"""What a fit says of its labels: the held-out accuracy, the disputed shapes, and where to label next."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from keras_rs.inference.trained import TrainedModel
from keras_rs.maps.assessment.estimator import Assessment, estimate
from keras_rs.maps.labels.raster_labels import open_raster_labels
from keras_rs.maps.labels.samples import Samples
from keras_rs.maps.learning.labelled_raster import LabelledRaster
from keras_rs.maps.learning.probing import cell_features, random_cells
from keras_rs.maps.tiling import Layout
from keras_rs.training.active_learning import choose_to_label

# A scene classifier looks at so many tiles for each point that it suggests.
_TILES_PER_POINT = 20
# So many samples show what is labelled already.
_MOST_KNOWN = 600
# The share of the points that may go to unfamiliar ground, where a class may be missing.
_UNFAMILIAR_SHARE = 0.1
_NEAREST_TO_A_LABEL = 3
# From this confidence on, the model is not called unsure.
_SURE = 0.9


def assess_held_out(samples: Samples, logits: np.ndarray, areas: pd.DataFrame) -> Assessment | None:
    """From each sample's held-out logits (or NaN) and `map_raster`'s areas. None if nothing was held out."""
    names = samples.class_names
    judged = _judged(samples, logits).drop_duplicates(["row", "column"])
    areas = areas.set_index("class_name").reindex(names, fill_value=0)
    in_metres = bool(areas["area_m2"].notna().all())
    mapped = areas["area_m2" if in_metres else "pixels"].to_numpy()
    counts = np.zeros((len(names), len(names)), np.int64)
    np.add.at(counts, (judged["predicted"], judged["label"]), 1)
    if not counts.sum(axis=1) @ mapped:
        return None
    return estimate(names, counts, mapped, "held-out shapes", in_metres)


def with_merged_errors(
    path: Path, shape: tuple[int, int], stride: int, samples: Samples, logits: np.ndarray
) -> np.ndarray:
    """The held-out logits, but the map's class where that is wrong, as on a shape that was merged away."""
    with open_raster_labels(path) as classified:
        cells = samples.positions // (1 if classified.size == shape else stride)
        indexes = np.array([*map(samples.class_names.index, classified.class_names), -1])
        written = indexes[classified.classes_at(cells)]
    is_wrong = (written >= 0) & (written != samples.labels) & np.isfinite(logits).all(axis=1)
    return np.where(is_wrong[:, None], np.eye(logits.shape[1])[written], logits)


def disputed_shapes(samples: Samples, logits: np.ndarray) -> pd.DataFrame:
    """The shapes to which a fit without them mostly gives one other class, the surest and widest first.

    The columns are the shape's `file`, `feature` and `geometry`; whether that feature `has_id` in its file;
    its `label`; the class that is `predicted` for a `share` of its samples; and one's `row` and `column`.
    """
    judged = _judged(samples, logits)
    votes = judged.groupby(["shape", "predicted"]).transform("size")
    judged["share"] = votes / judged.groupby("shape").transform("size")
    is_disputed = (judged["predicted"] != judged["label"]) & (judged["share"] > 0.5)
    disputed = judged[is_disputed].drop_duplicates("shape")
    disputed = disputed.join(samples.shapes[["file", "feature", "geometry", "width"]], on="shape")
    disputed["is_polygon"] = disputed["width"] > 1
    disputed = disputed.sort_values(["is_polygon", "share", "width"], ascending=False, ignore_index=True)
    # A label raster's region has no outline, so one of its pixels stands for it.
    disputed["has_id"] = disputed["geometry"].notna()
    pixels = shapely.points(disputed["column"] + 0.5, disputed["row"] + 0.5)
    disputed["geometry"] = np.where(disputed["has_id"], disputed["geometry"], pixels)
    for key in ("label", "predicted"):
        disputed[key] = np.take(samples.class_names, disputed[key])
    return disputed


def _judged(samples: Samples, logits: np.ndarray) -> pd.DataFrame:
    is_judged = np.isfinite(logits).all(axis=1)
    return samples.table[is_judged].assign(predicted=logits[is_judged].argmax(axis=1))


def suggest_points(raster: LabelledRaster, trained: TrainedModel, count: int) -> pd.DataFrame:
    """Up to `count` points that the model is unsure of, and that differ from each other and from the labels.

    The columns are `row`, `column`, `reason`, `confidence`, `novelty`, and the model's `guess`.
    """
    columns = ["row", "column", "reason", "confidence", "novelty", "guess"]
    if not count:
        return pd.DataFrame(columns=columns)
    if trained.metadata.cell_size:
        pool = random_cells(raster, trained)
    else:
        layout = Layout.of(trained, raster.image.shape)
        pool = raster.random_pixels(layout, _TILES_PER_POINT * count, _TILES_PER_POINT * count)
    samples = raster.samples
    pool = pool[KDTree(samples.positions).query(pool)[0] > _NEAREST_TO_A_LABEL]
    known = np.argsort(samples.ranks, kind="stable")[:_MOST_KNOWN]
    positions = np.vstack([pool, samples.positions[known]])
    labels = np.append(np.full(len(pool), -1), samples.labels[known])
    probabilities, features = _answers(raster, trained, positions)
    summary = trained.metadata.novelty
    novelty = summary.scores(features) if summary else np.full(len(features), np.nan)

    def choose(is_candidate: np.ndarray, most: int) -> np.ndarray:
        rows = np.flatnonzero((is_candidate | (labels >= 0)) & np.isfinite(probabilities[:, 0]))
        found = choose_to_label(
            features[rows], labels[rows], most, probabilities=probabilities[rows], seed=raster.seed
        )
        labels[rows[found]] = 0  # They count as labelled from here on.
        return rows[found]

    confidence = probabilities.max(axis=1)
    unfamiliar = choose(novelty > 1, int(_UNFAMILIAR_SHARE * count))
    unsure = choose(confidence < _SURE, count - len(unfamiliar))
    varied = choose(labels < 0, count - len(unfamiliar) - len(unsure))
    rows = np.concatenate([unsure, unfamiliar, varied])
    reasons = ["least sure"] * len(unsure) + ["unfamiliar"] * len(unfamiliar) + ["for variety"] * len(varied)
    guesses = np.take(trained.class_names, probabilities[rows].argmax(axis=1))
    values = *positions[rows].T, reasons, confidence[rows], novelty[rows], guesses
    return pd.DataFrame(dict(zip(columns, values, strict=True)))


def _answers(raster: LabelledRaster, trained: TrainedModel, positions: np.ndarray) -> Sequence[np.ndarray]:
    """The probabilities and the features at these rows and columns."""
    if trained.metadata.cell_size:
        return cell_features(raster, trained, positions)
    side = trained.metadata.imagery.tile_size[0]
    tiles = (raster.tile(top, left, side) for top, left in raster.corners(positions, side))
    return trained.with_features(tiles, len(positions))
