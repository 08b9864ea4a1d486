"""Brings a raster to the radiometry of another date, by the ground that did not change."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rasterio import warp
from rasterio.windows import Window

from keras_rs.classifier.metadata import Metadata
from keras_rs.errors import KerasRSError, note
from keras_rs.maps.source import open_source, unit_misfit
from keras_rs.maps.windows import RasterReader, squares
from keras_rs.raster.bands import Scaling
from keras_rs.raster.choice import BandChoice
from keras_rs.raster.locations import RasterLike, as_source
from keras_rs.raster.sources import GDAL_ERRORS

# `crs`, `xs`, `ys` and each site's `values` per band, as JSON values.
Sites = dict[str, Any]
_SITES_ACROSS = 28
_FEWEST_SITES = 30
# Each site is the mean of so many pixels across, which forgives noise and a slight misalignment.
_SITE_SIDE = 3
_STARTS = 200
_ROUNDS = 20
# A site has changed if its squared error is this many times the median one.
_CHANGED = 3
# A sound fit explains the unchanged ground, and has gains like those of haze, sun and calibration.
_LEAST_CORRELATION = 0.7
_MOST_GAIN_RATIO = 3
# If more of the ground has kept its values, and the fit would spoil them, then the rest has really changed.
_MOST_SPOILT = 0.1
# In standard deviations. A smaller correction is not worth making.
_LEAST_SHIFT = 0.05


class Fit(NamedTuple):
    """Per band, the line from one date's values to another's; and how far it moves them, in deviations."""

    scalings: list[Scaling]
    shift: float
    is_sound: bool


def choice_for_model(reader: RasterReader, metadata: Metadata, match: RasterLike | None) -> BandChoice:
    """How to read a raster so that a model gets values like those of its training. Refuses other units.

    `match` is a raster in the training's radiometry, "none", or None for the sites that the model keeps.
    """
    name = reader.source
    misfit = unit_misfit(reader.image, reader.choice, reader.options, metadata.imagery)
    if misfit and misfit.scaling is None:  # No line leads from power to decibels.
        raise KerasRSError(misfit.message)
    fit = None
    if match is None and metadata.sites and metadata.sites["crs"]:
        fit = _fit_to_sites(reader, metadata.sites, metadata.imagery.ground_resolution)
    elif match is not None and not is_off(match):
        fit = _fit_to_raster(reader, match, metadata)

    if fit and fit.is_sound and fit.shift > _LEAST_SHIFT:
        note(
            f"{name} is matched to the training's date, by the unchanged ground. `match=none` prevents that."
        )
        return _rescaled(reader, fit.scalings)
    if misfit and not (fit and fit.is_sound):
        raise KerasRSError(misfit.message)
    if fit and not fit.is_sound:
        note(f"{name} is not matched to the training's date, since too much of the ground has changed.")
    return reader.choice


def is_off(match: RasterLike | None) -> bool:
    """Whether the argument `match` turns matching off."""
    return isinstance(match, str) and match.casefold() == "none"


def sample_sites(reader: RasterReader, extent: Window) -> Sites:
    """A raster's values on an even grid of sites in a window, without those that lack a band."""
    place = reader.image.place
    shares = (np.arange(_SITES_ACROSS) + 0.5) / _SITES_ACROSS
    axes = (np.unique(np.floor(start + shares * (stop - start))) + 0.5 for start, stop in extent.toranges())
    rows, columns = (grid.ravel() for grid in np.meshgrid(*axes, indexing="ij"))
    values = _values_at(reader, columns, rows, _SITE_SIDE)
    is_whole = np.isfinite(values).all(axis=1)
    xs, ys = place.to_world(columns[is_whole], rows[is_whole])
    crs = place.crs and place.crs.to_wkt()
    return {"crs": crs, "xs": xs.tolist(), "ys": ys.tolist(), "values": values[is_whole].tolist()}


def fit_unchanged(values: np.ndarray, wanted: np.ndarray) -> Fit:
    """The lines from `values` to `wanted` (sites x bands), fitted to the sites that did not change.

    It starts from the few sites whose lines have the least median error. Then the fit and the choice of the
    unchanged sites take turns. A site's change is the Mahalanobis length of its errors.
    """
    spread = np.where(np.ptp(wanted, axis=0), wanted.std(axis=0), 1)

    def lines(sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, theirs = (x[sites].std(axis=0) for x in (values, wanted))
        scales = np.divide(theirs, own, np.ones(len(own)), where=own * theirs > 0)
        return scales, wanted[sites].mean(axis=0) - scales * values[sites].mean(axis=0)

    def errors(scales: Any, offsets: Any) -> np.ndarray:
        return (values * scales + offsets - wanted) / spread

    starts = np.random.default_rng(0).integers(len(values), size=(_STARTS, 6))
    change = min((np.square(errors(*lines(sites))).sum(axis=1) for sites in starts), key=np.median)
    is_kept = change <= np.median(change)
    for _ in range(_ROUNDS):
        scales, offsets = lines(is_kept)
        left = errors(scales, offsets)
        covariance = left[is_kept].T @ left[is_kept] / is_kept.sum()
        precision = np.linalg.inv(covariance + 1e-4 * np.eye(len(spread)))
        change = np.sum(left @ precision * left, axis=1)
        most_change = _CHANGED * np.median(change) + 1e-6
        is_kept = change <= most_change

    as_they_are = errors(1, 0)
    is_spoilt = (np.sum(as_they_are @ precision * as_they_are, axis=1) <= most_change) & ~is_kept
    varies = np.ptp(wanted[is_kept], axis=0) > 0
    # The lines give both dates one deviation, so the errors' variance is twice (1 - r) times its square.
    deviations = (wanted / spread)[is_kept][:, varies].std(axis=0)
    correlations = 1 - np.square(left[is_kept][:, varies].std(axis=0) / deviations) / 2
    is_sound = bool(
        varies.any()
        and correlations.mean() >= _LEAST_CORRELATION
        and scales[varies].max() <= _MOST_GAIN_RATIO * scales[varies].min()
        and is_spoilt.mean() <= _MOST_SPOILT
    )
    shift = float(np.sqrt(np.square(left - as_they_are)[is_kept].mean(axis=0)).max())
    return Fit(list(map(Scaling, scales.tolist(), offsets.tolist())), shift, is_sound)


def _fit_to_sites(reader: RasterReader, sites: Sites, resolution: float | None) -> Fit | None:
    """None if the raster shows too few of the sites, which were taken at this resolution."""
    place = reader.image.place
    xs, ys = sites["xs"], sites["ys"]
    if len(xs) < _FEWEST_SITES or bool(sites["crs"]) != bool(place.crs):
        return None
    try:
        if place.crs:
            xs, ys = warp.transform(sites["crs"], place.crs, xs, ys)
    except GDAL_ERRORS:  # The sites lie beyond the reach of this CRS.
        return None
    own_resolution = place.ground_resolution()
    zoom = resolution / own_resolution if resolution and own_resolution else 1
    # Sites outside an area of interest make a better fit, but are not worth a download.
    margin = max(place.shape) if isinstance(reader.source, Path) else 0
    columns, rows = place.to_pixels(np.array(xs), np.array(ys))
    side = max(round(_SITE_SIDE * zoom), 1)
    values = _values_at(reader, columns, rows, side, margin)
    is_shared = np.isfinite(values).all(axis=1)
    if is_shared.sum() < _FEWEST_SITES:
        return None
    return fit_unchanged(values[is_shared], np.array(sites["values"])[is_shared])


def _fit_to_raster(reader: RasterReader, match: RasterLike, metadata: Metadata) -> Fit:
    """A sound fit to a raster that is read as in training."""
    imagery = metadata.imagery
    source = as_source(match)
    options = replace(reader.options, bands=None, scale=imagery.scale, offset=imagery.offset, nodata=None)
    with open_source(source, options, imagery) as (image, choice):
        shared = image.place.window_of(reader.extent, reader.image.place) or image.clipped(None)
        sites = sample_sites(RasterReader(source, image, choice, options), shared)
        fit = _fit_to_sites(reader, sites, image.place.ground_resolution())
    if fit is None:
        raise KerasRSError(f"{source} shares too little ground with the raster. Give one of the same place.")
    if not fit.is_sound:
        raise KerasRSError(f"Too much of the ground differs from {source} to match them. Pass `match=none`.")
    return fit


def _rescaled(reader: RasterReader, scalings: list[Scaling]) -> BandChoice:
    """A choice of bands whose values, as the reader gives them, also pass through `scalings`."""
    given = reader.options.scaling
    steps = zip(reader.choice.scalings or [Scaling()] * len(scalings), scalings, strict=True)
    chained = tuple(own.then(given).then(fitted).then(given.inverse()) for own, fitted in steps)
    return replace(reader.choice, scalings=chained)


def _values_at(reader: RasterReader, columns: Any, rows: Any, side: int, margin: int = 0) -> np.ndarray:
    """Sites x bands, with NaN for a site off the raster."""
    positions = np.column_stack([rows, columns])
    shape = reader.image.shape
    inside = np.flatnonzero(((positions >= 0) & (positions < shape)).all(axis=1))
    corners = np.round(positions[inside] - side / 2).astype(int)
    values = np.full((len(rows), len(reader.choice.indexes)), np.nan)
    for index, square in squares(lambda window: reader.read(window, margin), shape, corners, side):
        values[inside[index]] = square.mean(axis=(0, 1), dtype=float)
    return values
