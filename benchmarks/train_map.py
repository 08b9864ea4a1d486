"""`train_map` with no flag, beside a random forest on each pixel. Both learn from the same shapes.

    python benchmarks/train_map.py DATA OUT [SITE...]

DATA holds `dubai/`, `landsat_nc/`, `taizhou/`, `mato_grosso/` and `mato_grosso_points.csv`. All maps are
scored on the same pixels: the points, or every third row and column of the reference raster. Those within 4
px of another class are also scored by themselves.

Where the reference is a raster, it then answers two rounds of 50 suggested points. It covers only a part of
the ground, so each round asks for more and takes the first 50 that it covers. Those pixels are not scored.

Taizhou has no land-cover labels, so four clusters of 2000's pixels stand in for classes. Its score is the
share of the unchanged ground that keeps its class in 2003. In Mato Grosso, the western half of each class's
points trains, and the eastern half scores: as the series is, and with a made cloud on two dates that no mask
declares.

It prints a CSV, and leaves our maps and reports in OUT. The first run of a site has an empty cache.
"""

import json
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rasterio
from rasterio import warp
from rasterio.windows import Window
from scipy import ndimage
from sklearn import metrics
from sklearn.cluster import KMeans
from sklearn.ensemble import RandomForestClassifier

import keras_rs
from keras_rs.maps.labels.opening import Labels, open_labels
from keras_rs.maps.source import open_source
from keras_rs.raster.georeferencing import WGS84, Georeferencing
from keras_rs.raster.read_options import ReadOptions

# The raster, the training shapes and the reference.
SITES = {
    f"dubai_{n}": (f"dubai/tile_{n}.tif", f"dubai/tile_{n}_labels.geojson", f"dubai/tile_{n}_reference.tif")
    for n in (1, 4, 6)
} | {"landsat_nc": ("landsat_nc", "landsat_nc/landsat96_polygons.shp", "landsat_nc/landsat96_points.shp")}
SIGMAS, TREES, STEP = (2, 4, 8, 16), 60, 3
# In a series, the forest does best on each pixel's own values.
MOST_SMOOTHED_BANDS = 13
NEAR, ROUNDS, POINTS = 4, 2, 50


def names_of(labels: Labels) -> np.ndarray:
    """Each pixel's class, or an empty name."""
    return np.array([*labels.class_names, ""], object)[labels.classes(Window(0, 0, *labels.size[::-1]))]


def read(raster: Path) -> tuple[np.ndarray, Georeferencing]:
    with open_source(raster, ReadOptions()) as (image, choice):
        return image.read().to_float(choice, ReadOptions()), image.place


def features(pixels: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Those of the `chosen` pixels. A missing value takes that of the nearest valid pixel."""
    columns = []
    for band in np.moveaxis(pixels, -1, 0):
        if np.isnan(band).any():
            band = band[*ndimage.distance_transform_edt(np.isnan(band), return_indices=True)[1]]
        columns.append(band[chosen])
        for sigma in SIGMAS if pixels.shape[-1] <= MOST_SMOOTHED_BANDS else ():
            mean, square = (ndimage.gaussian_filter(x, sigma)[chosen] for x in (band, band**2))
            columns += [mean, np.sqrt((square - mean**2).clip(0))]
    return np.column_stack(columns)


def forest(pixels: np.ndarray, training: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """A function from a raster's pixels, and which of them are wanted, to their classes."""
    is_labelled = (training != "") & ~np.isnan(pixels).all(axis=-1)
    model = RandomForestClassifier(TREES, n_jobs=-1, random_state=0)
    model.fit(features(pixels, is_labelled), training[is_labelled].astype(str))
    return lambda pixels, wanted: model.predict(features(pixels, wanted))


def classes_of(path: Path, place: Georeferencing) -> np.ndarray:
    with open_labels(path, place) as labels:
        return names_of(labels)


def report(
    site: str, name: str, method: Callable[[], np.ndarray], truth: np.ndarray, near: Any = None
) -> None:
    """Prints a method's row."""
    started = time.monotonic()
    mapped = method().astype(str)
    seconds = time.monotonic() - started
    truth = truth.astype(str)
    iou = metrics.jaccard_score(truth, mapped, labels=np.unique(truth), average="macro")
    edges = "" if near is None else f"{np.mean((mapped == truth)[near]):.4f}"
    print(
        f"{site},{name},{np.mean(mapped == truth):.4f},{iou:.4f},{len(truth)},{seconds:.0f},{edges}",
        flush=True,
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


def one_date(site: str, data: Path, out: Path) -> None:
    """Prints a row for each method."""
    raster, shapes, reference = (data / name for name in SITES[site])
    pixels, place = read(raster)
    truth = classes_of(reference, place)
    is_dense = reference.suffix == ".tif"
    step = STEP if is_dense else 1
    scored = np.zeros(truth.shape, bool)
    scored[::step, ::step] = ((truth != "") & ~np.isnan(pixels).all(axis=-1))[::step, ::step]
    near = near_boundaries(truth) if is_dense else None
    files = [shapes]

    def ours() -> np.ndarray:
        folder = out / f"{site}_{len(files) - 1}"
        keras_rs.train_map(raster, files, folder, suggest=2 * POINTS, overwrite=True)
        return classes_of(folder / "map.tif", place)[scored]

    def row(name: str, method: Callable[[], np.ndarray]) -> None:
        report(site, name, method, truth[scored], None if near is None else near[scored])

    row("train-map", ours)
    row("forest", lambda: forest(pixels, classes_of(shapes, place))(pixels, scored))
    added = 0
    for number in range(ROUNDS if is_dense else 0):
        folder = out / f"{site}_{number}"
        files.append(folder / "answers.csv")
        answered = answer(folder / "label_next.geojson", truth, place, files[-1])
        scored[*answered] = False
        added += answered.shape[1]
        row(f"train-map and {added} points", ours)


def mapped_by(
    run: Path, raster: Path, scored: np.ndarray, place: Georeferencing, **options: Any
) -> np.ndarray:
    keras_rs.map_raster(run, raster, run / "other.tif", overwrite=True, **options)
    return classes_of(run / "other.tif", place)[scored]


def another_date(site: str, data: Path, out: Path) -> None:
    """How much of the unchanged ground keeps its class, three years after the training."""
    first, later = (data / site / f"{year}.tif" for year in (2000, 2003))
    pixels, place = read(first)
    unchanged = read(data / site / "reference.tif")[0][..., 0] == 1
    clusters = (
        KMeans(4, random_state=0).fit_predict(pixels.reshape(-1, pixels.shape[-1])).reshape(place.shape)
    )
    inside = np.argwhere(ndimage.minimum_filter(clusters, 3) == ndimage.maximum_filter(clusters, 3))
    points = pd.DataFrame(inside, columns=["row", "column"]).assign(label=clusters[*inside.T] + 1)
    points = points.groupby("label").sample(POINTS, random_state=0)
    xs, ys = place.to_world(points["column"].to_numpy() + 0.5, points["row"].to_numpy() + 0.5)
    points["longitude"], points["latitude"] = warp.transform(place.crs, WGS84, xs, ys)
    labels = out / f"{site}.csv"
    points[["longitude", "latitude", "label"]].to_csv(labels, index=False)

    run = keras_rs.train_map(first, labels, out / site, overwrite=True).folder
    before = classes_of(run / "map.tif", place)[unchanged]
    report(site, "map", lambda: mapped_by(run, later, unchanged, place), before)
    report(site, "map --match none", lambda: mapped_by(run, later, unchanged, place, match="none"), before)
    predict = forest(pixels, classes_of(labels, place))
    report(site, "forest", lambda: predict(read(later)[0], unchanged), predict(pixels, unchanged))


def series(site: str, data: Path, out: Path) -> None:
    """The accuracy on a series, also with a cloud that no mask has caught."""
    points = pd.read_csv(data / f"{site}_points.csv")
    is_west = points["longitude"] <= points.groupby("label")["longitude"].transform("median")
    west, east, cloudy = (out / f"{site}_{name}" for name in ("west.csv", "east.csv", "cloudy"))
    points[is_west].to_csv(west, index=False)
    points[~is_west].to_csv(east, index=False)
    shutil.copytree(data / site, cloudy, copy_function=shutil.copyfile, dirs_exist_ok=True)
    for path in cloudy.glob("*2012-04-*.tif"):
        with rasterio.open(path, "r+") as dataset:
            dataset.write(np.full_like(dataset.read(), 0.3 if "mir" in path.name else 0.55))
    pixels, place = read(data / site)
    truth = classes_of(east, place)
    scored = truth != ""

    def ours() -> np.ndarray:
        keras_rs.train_map(data / site, west, out / site, overwrite=True)
        return classes_of(out / site / "map.tif", place)[scored]

    predict = forest(pixels, classes_of(west, place))
    report(site, "train-map", ours, truth[scored])
    report(site, "forest", lambda: predict(pixels, scored), truth[scored])
    report(f"{site}_cloudy", "map", lambda: mapped_by(out / site, cloudy, scored, place), truth[scored])
    report(f"{site}_cloudy", "forest", lambda: predict(read(cloudy)[0], scored), truth[scored])


MEASURES = dict.fromkeys(SITES, one_date) | {"taizhou": another_date, "mato_grosso": series}

if __name__ == "__main__":
    print("site,method,overall_accuracy,mean_iou,samples,seconds,boundary_accuracy")
    Path(sys.argv[2]).mkdir(parents=True, exist_ok=True)
    for site in sys.argv[3:] or MEASURES:
        with tempfile.TemporaryDirectory() as os.environ["KERAS_RS_CACHE"]:
            MEASURES[site](site, Path(sys.argv[1]), Path(sys.argv[2]))
