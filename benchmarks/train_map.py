"""`train_map` with no flag, beside a random forest on each pixel. Both learn from the same shapes.

    python benchmarks/train_map.py DATA OUT [SITE...]

DATA holds `dubai/` and `landsat_nc/`. Both maps are scored on the same pixels: the points, or every third row
and column of the reference raster. It prints a CSV, and leaves our maps and reports in OUT.
"""

import sys
import time
from pathlib import Path

import numpy as np
from rasterio.windows import Window
from scipy import ndimage
from sklearn import metrics
from sklearn.ensemble import RandomForestClassifier

import keras_rs
from keras_rs.data.raster.bands import ReadOptions
from keras_rs.labels.opening import Labels, open_labels
from keras_rs.labels.raster_labels import RasterLabels, open_raster_labels
from keras_rs.mapping.source import open_source

# The raster, the training shapes and the reference.
SITES = {
    f"dubai_{n}": (f"dubai/tile_{n}.tif", f"dubai/tile_{n}_labels.geojson", f"dubai/tile_{n}_reference.tif")
    for n in (1, 4, 6)
} | {"landsat_nc": ("landsat_nc", "landsat_nc/landsat96_polygons.shp", "landsat_nc/landsat96_points.shp")}
SIGMAS, TREES, STEP = (2, 4, 8, 16), 60, 3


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


def measure(site: str, data: Path, out: Path) -> None:
    """Prints a row for each method."""
    raster, shapes, reference = (data / name for name in SITES[site])
    with open_source(raster, ReadOptions()) as (image, choice):
        pixels, place = image.read().to_float(choice, ReadOptions()), image.place
    with open_labels(shapes, place) as labels, open_labels(reference, place) as checks:
        training, truth = names_of(labels), names_of(checks)
        step = STEP if isinstance(checks, RasterLabels) else 1
    scored = np.zeros(truth.shape, bool)
    scored[::step, ::step] = ((truth != "") & ~np.isnan(pixels).all(axis=-1))[::step, ::step]

    def ours() -> np.ndarray:
        keras_rs.train_map(raster, shapes, out / site, overwrite=True)
        with open_raster_labels(out / site / "map.tif", place) as classified:
            return names_of(classified)[scored]

    for name, method in (("train-map", ours), ("forest", lambda: forest(pixels, training, scored))):
        started, found = time.monotonic(), method()
        seconds, right = time.monotonic() - started, truth[scored].astype(str)
        iou = metrics.jaccard_score(right, found.astype(str), labels=np.unique(right), average="macro")
        print(f"{site},{name},{np.mean(found == right):.4f},{iou:.4f},{len(right)},{seconds:.0f}", flush=True)


if __name__ == "__main__":
    print("site,method,overall_accuracy,mean_iou,samples,seconds")
    for site in sys.argv[3:] or SITES:
        measure(site, Path(sys.argv[1]), Path(sys.argv[2]))
