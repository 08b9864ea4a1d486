"""An xarray object as a raster, by its interface alone. A lazy one is computed window by window."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.windows import Window

from keras_rs.errors import KerasRSError, UnreadableError, first_few
from keras_rs.raster import band_files
from keras_rs.raster.assembly import Assembly
from keras_rs.raster.bands import RGB, Scaling
from keras_rs.raster.georeferencing import GRID_TOLERANCE, Georeferencing
from keras_rs.raster.products import product_bands, quality_named
from keras_rs.raster.raster import Pixels, Raster, nodata_mask
from keras_rs.raster.sources import GDAL_ERRORS
from keras_rs.raster.tags import stored_bands

_AXES = (("y", "lat", "latitude", "northing"), ("x", "lon", "longitude", "easting"))
_CRS_NAMES = ("crs_wkt", "spatial_ref", "crs", "epsg", "proj:epsg", "proj:code")


class ArrayRaster(Raster):
    """One `DataArray` with the dimensions of rows, of columns and at most one more, which is the bands."""

    def __init__(self, array: Any, axes: list[str], place: Georeferencing, is_variable: bool) -> None:
        others = [dimension for dimension in array.dims if dimension not in axes]
        if len(others) > 1 or array.dtype.kind not in "uifb":
            raise UnreadableError(
                f"it holds {array.dtype} over {first_few(array.dims)}, where numbers over rows, columns, "
                "bands and dates are needed; select along any other dimension"
            )
        self._array = array.transpose(*others, *axes)
        count = array.sizes[others[0]] if others else 1
        self.shape = place.shape
        self.place = place
        self.dtype = np.dtype(np.uint8 if array.dtype == bool else array.dtype)
        self.files = [Path("/vsi", str(array.name or "array"))]
        self.is_remote = array.chunks is not None
        is_photo = self.dtype == np.uint8 and count in (3, 4)  # As GDAL would tag it.
        colours = (*RGB, "alpha")[:count] if is_photo else (None,) * count
        names = tuple(_names(array, others, count, is_variable))
        attrs = array.attrs
        nodata = attrs.get("_FillValue", attrs.get("nodata"))
        nodata = float(nodata) if nodata is not None and np.isfinite(nodata) else None
        scales = np.full(count, attrs.get("scales", attrs.get("scale_factor", 1)), float).tolist()
        offsets = np.full(count, attrs.get("offsets", attrs.get("add_offset", 0)), float).tolist()
        scalings = tuple(map(Scaling, scales, offsets))
        self.tags = stored_bands(names, colours, scalings, (nodata,) * count, self.dtype)
        if not is_variable and isinstance(file := array.encoding.get("source"), str):
            self.tags = product_bands(self.tags, Path(file.partition("?")[0]))

    def read(self, window: Window | None = None) -> Pixels:
        try:
            planes = np.asarray(self._array[..., *self.clipped(window).toslices()], self.dtype)
        except (OSError, RuntimeError, *GDAL_ERRORS) as error:  # Its text may quote a signed address.
            raise KerasRSError(
                f"The xarray object cannot be computed ({type(error).__name__}). Check where it reads from."
            ) from None
        values = planes.reshape(-1, *planes.shape[-2:]).transpose(1, 2, 0)
        missing = nodata_mask(values, [band.nodata for band in self.tags])
        return Pixels(values, missing if missing.any() else None)


def xarray_raster(data: Any, assembly: Assembly) -> Raster:
    """A `DataArray`, or a `Dataset` with a variable for each band. A dimension of dates makes a series."""
    axes = [next((str(d) for d in data.dims if str(d).lower() in names), "") for names in _AXES]
    if not all(axis in data.coords or "GeoTransform" in _metadata(data) for axis in axes) or not all(axes):
        raise UnreadableError(f"it needs coordinates y and x, or lat and lon, not {first_few(data.coords)}")
    if axes[0] in data.coords and data[axes[0]].values[0] < data[axes[0]].values[-1]:
        data = data.isel({axes[0]: slice(None, None, -1)})  # North up, as GDAL reads NetCDF.
    place = _placed(data, axes)
    time = next((name for name in data.dims if data[name].dtype.kind == "M" or name == "time"), None)
    is_dataset = hasattr(data, "data_vars")
    scenes = []
    for step in [data] if time is None else [data.isel({time: at}) for at in range(data.sizes[time])]:
        if is_dataset:
            arrays = [array for array in step.data_vars.values() if set(axes) <= set(array.dims)]
        else:
            arrays = _without_quality(step, axes)
        if not arrays:
            raise UnreadableError("it has no variable with rows and columns")
        layers: list[Raster] = [ArrayRaster(array, axes, place, is_dataset) for array in arrays]
        if time is not None:
            date = band_files.date_in(str(step[time].values), loose=True)
            if date is None:
                raise UnreadableError(f"its {time} holds no dates; give it datetime64 coordinates")
            for layer in layers:
                layer.tags = layer.tags.with_all(date=date)
        scenes.append(assembly.of_variables(layers))
    return assembly.of_scenes(scenes)


def _without_quality(array: Any, axes: list[str]) -> list[Any]:
    """The bands, and then each quality layer that lies among them."""
    for dimension in set(array.dims) - set(axes):
        is_quality = np.array([bool(quality_named(str(label))) for label in array[dimension].values])
        if is_quality.any() and not is_quality.all():
            return [array.isel({dimension: at}) for at in (~is_quality, *np.argwhere(is_quality))]
    return [array]


def _names(array: Any, others: list[str], count: int, is_variable: bool) -> list[str | None]:
    """From the bands' coordinate, the variable's name, or rioxarray's copy of their descriptions."""
    labels: list[Any] = array[others[0]].values.tolist() if others else [None]
    if all(isinstance(label, str) for label in labels):
        return labels
    if is_variable and count == 1:
        return [str(array.name)]
    described = np.atleast_1d(array.attrs.get("long_name", ())).tolist()
    # A selection of bands keeps all of the descriptions, and the bands' numbers.
    if others and others[0] in array.coords and set(labels) <= set(range(1, len(described) + 1)):
        return [described[number - 1] for number in labels]
    return described if len(described) == count else [None] * count


def _metadata(data: Any) -> Mapping[str, Any]:
    """The attributes and the single values, among which each library keeps the CRS in its own way."""
    metadata = dict(data.attrs)
    for name, variable in {**getattr(data, "data_vars", {}), **data.coords}.items():
        if variable.ndim == 0:
            metadata |= {name: variable.values.item()} | variable.attrs
        elif "crs" in variable.attrs:
            metadata.setdefault("crs", variable.attrs["crs"])
    return metadata


def _placed(data: Any, axes: list[str]) -> Georeferencing:
    metadata = _metadata(data)
    try:
        crs = CRS.from_user_input(next((metadata[name] for name in _CRS_NAMES if metadata.get(name)), ""))
    except CRSError:
        raise UnreadableError("it has no CRS; give it one, as with .rio.write_crs(...)") from None
    declared = Affine(*list(metadata["transform"])[:6]) if "transform" in metadata else None
    if "GeoTransform" in metadata:
        declared = Affine.from_gdal(*map(float, metadata["GeoTransform"].split()))
    shape = data.sizes[axes[0]], data.sizes[axes[1]]
    if declared and (declared.b or declared.d or min(shape) == 1 or axes[0] not in data.coords):
        return Georeferencing(shape, crs, declared)
    # Cutting an array leaves its transform stale, so that only tells where in a pixel the coordinates lie.
    terms = []
    for axis, origin in zip(axes, (declared.f, declared.c) if declared else (None, None), strict=True):
        coordinates = np.asarray(data[axis].values, float)
        step = (coordinates[-1] - coordinates[0]) / max(len(coordinates) - 1, 1)
        if not step or np.abs(np.diff(coordinates) / step - 1).max() > 10 * GRID_TOLERANCE:
            raise UnreadableError(f"its {axis} is not evenly spaced; resample it to a regular grid")
        phase = 0.5 if origin is None or "GeoTransform" in metadata else (coordinates[0] - origin) / step
        is_corner = abs(phase - round(phase)) < GRID_TOLERANCE
        terms.append((step, coordinates[0] - (0 if is_corner else step / 2)))
    (down, top), (across, left) = terms
    return Georeferencing(shape, crs, Affine(across, 0, left, 0, down, top))
