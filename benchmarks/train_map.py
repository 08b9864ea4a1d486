"""`train_map` with no flag, beside a random forest on each pixel. Both learn from the same shapes.

    python benchmarks/train_map.py DATA OUT [SITE...]

DATA holds `dubai/` and `landsat_nc/`. All maps are scored on the same pixels: the points, or every third row
and column of the reference raster. Those within 4 px of another class are also scored by themselves.

Where the reference is a raster, it then answers two rounds of 50 suggested points. It covers only a part of
the ground, so each round asks for more and takes the first 50 that it covers. Those pixels are not scored.

It prints a CSV, and leaves our maps and reports in OUT. The first run of a site has an empty cache.
"""

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from rasterio import warp
from rasterio.windows import Window
from scipy import ndimage
from sklearn import metrics
from sklearn.ensemble import RandomForestClassifier

import keras_rs
from keras_rs.maps.labels.opening import Labels, open_labels
from keras_rs.maps.labels.raster_labels import RasterLabels, open_raster_labels
from keras_rs.maps.source import open_source
from keras_rs.raster.georeferencing import WGS84, Georeferencing
from keras_rs.raster.options import ReadOptions

# The raster, the training shapes and the reference.
SITES = {
    f"dubai_{n}": (f"dubai/tile_{n}.tif", f"dubai/tile_{n}_labels.geojson", f"dubai/tile_{n}_reference.tif")
    for n in (1, 4, 6)
} | {"landsat_nc": ("landsat_nc", "landsat_nc/landsat96_polygons.shp", "landsat_nc/landsat96_points.shp")}
SIGMAS, TREES, STEP = (2, 4, 8, 16), 60, 3
NEAR, ROUNDS, POINTS = 4, 2, 50


def names_of(labels: Labels) -> np.ndarray:
    """Each pixel's class, or an empty name."""
    return np.array([*labels.class_names, ""], object)[labels.classes(Window(0, 0, *labels.size[::-1]))]


def forest(pixels: np.ndarray, training: np.ndarray, scored: np.ndarray) -> np.ndarray:
    """The classes of the `scored` pixels. A missing value takes that of the nearest valid pixel."""
    is_labelled, columns = (training != "") & ~np.isnan(pixels).all(axis=-1), []
    for band in np.moveaxis(pixels, -1, 0):
        if np.isnan(band).any():
            band = band[*ndimage.distance_transform_edt(np.isnan(band), return_indices=True)[1]]
        planes = [band]
        for sigma in SIGMAS:
            mean, square = (ndimage.gaussian_filter(x, sigma) for x in (band, band**2))
            planes += [mean, np.sqrt((square - mean**2).clip(0))]
        columns += [(plane[is_labelled], plane[scored]) for plane in planes]
    known, unknown = (np.column_stack(part) for part in zip(*columns, strict=True))
    return (
        RandomForestClassifier(TREES, n_jobs=-1, random_state=0)
        .fit(known, training[is_labelled])
        .predict(unknown)
    )


def near_boundaries(truth: np.ndarray) -> np.ndarray:
    """Where the reference has another class within `NEAR` pixels."""
    near = np.zeros(truth.shape, bool)
    for name in set(truth.ravel()) - {""}:
        near |= (truth != name) & (ndimage.distance_transform_edt(truth != name) <= NEAR)
    return near & (truth != "")


def answer(suggested: Path, truth: np.ndarray, place: Georeferencing, path: Path) -> np.ndarray:
    """Writes the first points that the reference covers, with its classes. Returns their rows and columns."""
    features = json.loads(suggested.read_bytes())["features"]
    points = pd.DataFrame([x["geometry"]["coordinates"] for x in features], columns=["longitude", "latitude"])
    xs, ys = np.array(warp.transform(WGS84, place.crs, points["longitude"], points["latitude"]))
    columns, rows = np.array(place.to_pixels(xs, ys)).astype(int)
    points["label"] = truth[rows, columns]
    known = np.flatnonzero(points["label"] != "")[:POINTS]
    points.iloc[known].to_csv(path, index=False)
    return np.array([rows[known], columns[known]])


def measure(site: str, data: Path, out: Path) -> None:
    """Prints a row for each method."""
    raster, shapes, reference = (data / name for name in SITES[site])
    with open_source(raster, ReadOptions()) as (image, choice):
        pixels, place = image.read().to_float(choice, ReadOptions()), image.place
    with open_labels(shapes, place) as labels, open_labels(reference, place) as checks:
        training, truth = names_of(labels), names_of(checks)
        is_dense = isinstance(checks, RasterLabels)
    step = STEP if is_dense else 1
    scored = np.zeros(truth.shape, bool)
    scored[::step, ::step] = ((truth != "") & ~np.isnan(pixels).all(axis=-1))[::step, ::step]
    near = near_boundaries(truth) if is_dense else None
    files = [shapes]

    def ours() -> np.ndarray:
        run = keras_rs.train_map(
            raster, files, out / f"{site}_{len(files) - 1}", suggest=2 * POINTS, overwrite=True
        )
        with open_raster_labels(run.folder / "map.tif", place) as classified:
            return names_of(classified)[scored]

    def report(name: str, method: Callable[[], np.ndarray]) -> None:
        started = time.monotonic()
        found = method().astype(str)
        seconds = time.monotonic() - started
        right = truth[scored].astype(str)
        iou = metrics.jaccard_score(right, found, labels=np.unique(right), average="macro")
        edges = "" if near is None else f"{np.mean((found == right)[near[scored]]):.4f}"
        print(
            f"{site},{name},{np.mean(found == right):.4f},{iou:.4f},{len(right)},{seconds:.0f},{edges}",
            flush=True,
        )

    report("train-map", ours)
    report("forest", lambda: forest(pixels, training, scored))
    added = 0
    for number in range(ROUNDS if is_dense else 0):
        folder = out / f"{site}_{number}"
        files.append(folder / "answers.csv")
        answered = answer(folder / "label_next.geojson", truth, place, files[-1])
        scored[*answered] = False
        added += answered.shape[1]
        report(f"train-map and {added} points", ours)


if __name__ == "__main__":
    print("site,method,overall_accuracy,mean_iou,samples,seconds,boundary_accuracy")
    for site in sys.argv[3:] or SITES:
        with tempfile.TemporaryDirectory() as os.environ["KERAS_RS_CACHE"]:
            measure(site, Path(sys.argv[1]), Path(sys.argv[2]))
