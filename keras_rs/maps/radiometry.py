"""Brings a raster to the radiometry of another date, by the ground that did not change."""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio import warp
from rasterio.windows import Window

from keras_rs.errors import KerasRSError, warn
from keras_rs.inference.predictor import Predictor
from keras_rs.maps.source import open_source
from keras_rs.maps.windows import Cells, Read, WindowTask, classify_window, reader
from keras_rs.raster.bands import BandChoice
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.options import ReadOptions
from keras_rs.raster.reader import Raster
from keras_rs.raster.sources import GDAL_ERRORS
from keras_rs.raster.tags import Scaling

# `crs`, `xs`, `ys` and each site's `values` per band, as JSON values.
Sites = dict[str, Any]
_SITES_ACROSS = 28
_FEWEST_SITES = 30
# Each site is the mean of so many pixels across, which forgives noise and a slight misalignment.
_SITE_SIDE = 3
_BLOCK = 128
_ROUNDS = 20
# A shift is tried on so many tiles each way, and named if it moves this share of their cells.
_TRIAL_TILES = 4
_MOVED_SHARE = 0.03


def matched(
    other: Path,
    image: Raster,
    choice: BandChoice,
    options: ReadOptions,
    imagery: Imagery,
    outputs: Iterable[Path],
) -> BandChoice:
    """How to read `image` so that it has the radiometry of `other`, which is read as in training."""
    as_trained = replace(options, bands=None, scale=imagery.scale, offset=imagery.offset, nodata=None)
    with open_source(other, as_trained, imagery) as (reference, reference_choice):
        if {path.resolve() for path in reference.files} & {path.resolve() for path in outputs}:
            raise KerasRSError(f"{other} is an input, and would be replaced. Give the map another name.")
        rasters = [
            (reader(image, choice, options), image.place),
            (reader(reference, reference_choice, as_trained), reference.place),
        ]
        # The sites spread over the smaller raster, so that most of them lie on both.
        areas = [np.prod(place.shape) * (place.ground_resolution() or 1) ** 2 for _, place in rasters]
        is_smaller = areas[0] < areas[1]
        small, large = rasters if is_smaller else rasters[::-1]
        scalings = match_sites(*large, sample_sites(*small))
    if scalings is None:
        raise KerasRSError(
            f"{other} shares too little ground with the raster to match them. Give one of the same place."
        )
    return _rescaled(choice, options, [x.inverse() for x in scalings] if is_smaller else scalings)


def warn_of_shift(predictor: Predictor, image: Raster, task: WindowTask) -> None:
    """Warns if a raster shows the training raster's ground in a radiometry that moves many cells."""
    sites = predictor.metadata.sites
    if not (sites and sites["crs"]):
        return
    scalings = match_sites(reader(image, task.choice, task.options), image.place, sites)
    if scalings is None or all(scaling.is_identity for scaling in scalings):
        return
    counts = len(task.layout.down.origins), len(task.layout.across.origins)
    picks = (np.unique(((np.arange(_TRIAL_TILES) + 0.5) * n / _TRIAL_TILES).astype(int)) for n in counts)
    tiles = [
        replace(task, rows=range(y, y + 1), columns=range(x, x + 1)) for y, x in itertools.product(*picks)
    ]

    def classes(choice: BandChoice) -> np.ndarray:
        windows = (classify_window(predictor, x, *replace(x, choice=choice).read(image)) for x in tiles)
        cells = [Cells.from_sums(0, window.sums) for window in windows]
        return np.concatenate([x.probabilities[x.valid_share > 0].argmax(axis=-1) for x in cells])

    is_moved = classes(task.choice) != classes(_rescaled(task.choice, task.options, scalings))
    if is_moved.sum() > _MOVED_SHARE * len(is_moved):
        warn(
            f"{task.path.name} shows the ground that trained the model, but in other values, as on "
            f"another date. That changes the class of about {is_moved.mean():.0%} of the cells. "
            "To correct it, pass --match with the raster of training."
        )


def sample_sites(read: Read, place: Georeferencing) -> Sites:
    """A raster's values on an even grid of sites, without those that lack a band."""
    shares = (np.arange(_SITES_ACROSS) + 0.5) / _SITES_ACROSS
    rows, columns = np.meshgrid(*(np.floor(shares * side) + 0.5 for side in place.shape), indexing="ij")
    values = _values_at(read, place, columns.ravel(), rows.ravel())
    sites = dict(zip(("xs", "ys"), place.to_world(columns.ravel(), rows.ravel()), strict=True), values=values)
    is_whole = np.isfinite(values).all(axis=1)
    return {"crs": place.crs and place.crs.to_wkt()} | {key: x[is_whole].tolist() for key, x in sites.items()}


def match_sites(read: Read, place: Georeferencing, sites: Sites) -> list[Scaling] | None:
    """Per band, what brings a raster's values to those of `sites`. None if it shows too few of them."""
    xs, ys = sites["xs"], sites["ys"]
    if len(xs) < _FEWEST_SITES or bool(sites["crs"]) != bool(place.crs):
        return None
    try:
        if place.crs:
            xs, ys = warp.transform(sites["crs"], place.crs, xs, ys)
    except GDAL_ERRORS:  # The sites lie beyond the reach of this CRS.
        return None
    values = _values_at(read, place, *place.to_pixels(np.array(xs), np.array(ys)))
    is_shared = np.isfinite(values).all(axis=1)
    if is_shared.sum() < _FEWEST_SITES:
        return None
    return fit_unchanged(values[is_shared], np.array(sites["values"])[is_shared])


def fit_unchanged(values: np.ndarray, wanted: np.ndarray) -> list[Scaling]:
    """Per band, the line from `values` to `wanted` (sites x bands), fitted to the half that changed least.

    The fit and the choice of that half take turns. A site's change is the Mahalanobis length of its errors.
    """
    kept = np.arange(len(values))
    for _ in range(_ROUNDS):
        spread = values[kept].std(axis=0)
        wanted_spread = wanted[kept].std(axis=0)
        scales = np.divide(wanted_spread, spread, np.ones(len(spread)), where=spread * wanted_spread > 0)
        offsets = wanted[kept].mean(axis=0) - scales * values[kept].mean(axis=0)
        errors = values * scales + offsets - wanted
        precision = np.linalg.pinv(errors[kept].T @ errors[kept], hermitian=True)
        change = np.sum(errors @ precision * errors, axis=1)
        kept = np.flatnonzero(change <= np.median(change))
    return [Scaling(*pair) for pair in zip(scales.tolist(), offsets.tolist(), strict=True)]


def _rescaled(choice: BandChoice, options: ReadOptions, scalings: list[Scaling]) -> BandChoice:
    """A choice of bands whose values, as read with `options`, also pass through `scalings`."""
    earlier = choice.scalings or [Scaling()] * len(scalings)
    steps = zip(earlier, scalings, strict=True)
    own = options.scaling
    return replace(choice, scalings=tuple(a.then(own).then(b).then(own.inverse()) for a, b in steps))


def _values_at(read: Read, place: Georeferencing, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Sites x bands, with NaN for a site off the raster."""
    height, width = place.shape
    values = np.full((len(rows), read(Window(0, 0, 1, 1)).shape[-1]), np.nan)
    inside = np.flatnonzero((rows >= 0) & (rows < height) & (columns >= 0) & (columns < width))
    pixels = np.column_stack([rows, columns])[inside].astype(int)
    starts = (pixels - _SITE_SIDE // 2).clip(0)
    stops = np.minimum(pixels + _SITE_SIDE // 2 + 1, place.shape)
    for block in np.unique(pixels // _BLOCK, axis=0):  # Sites that lie close together are read at once.
        near = (pixels // _BLOCK == block).all(axis=1)
        corner = starts[near].min(axis=0)
        ground = read(
            Window.from_slices(*zip(corner.tolist(), stops[near].max(axis=0).tolist(), strict=True))
        )
        for site, start, stop in zip(inside[near], starts[near] - corner, stops[near] - corner, strict=True):
            values[site] = ground[start[0] : stop[0], start[1] : stop[1]].mean(axis=(0, 1), dtype=float)
    return values
