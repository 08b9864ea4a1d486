"""`assess`: from a map and a reference to accuracy and areas."""

import math
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from rasterio import warp
from scipy import ndimage

from keras_rs.errors import KerasRSError, KerasRSWarning, first_few, warn
from keras_rs.evaluation.label_page import PAGE_NAME, open_imagery, write_sample_page
from keras_rs.maps.assessment.comparison import (
    Matching,
    Tally,
    drawn_strata,
    match_classes,
    tally_raster,
    tally_shapes,
)
from keras_rs.maps.assessment.estimator import Assessment, Strata, estimate
from keras_rs.maps.assessment.report import (
    FILE_NAMES,
    Mark,
    image_facts,
    map_facts,
    map_legend,
    map_view,
    reduced_image,
    write_report,
)
from keras_rs.maps.assessment.sampling import (
    OVERVIEW_SIDE,
    Survey,
    draw_points,
    sample_name,
    survey_map,
    write_sample,
)
from keras_rs.maps.labels.opening import check_exists, open_labels, open_map
from keras_rs.maps.labels.raster_labels import RasterLabels, affine_of
from keras_rs.maps.labels.shape_labels import ShapeLabels
from keras_rs.maps.labels.vector.files import is_vector_file
from keras_rs.maps.legend import Colours, Preview
from keras_rs.maps.source import small_cache
from keras_rs.maps.writing import source_of
from keras_rs.outputs import PathLike, check_file, check_folder, staged_folder
from keras_rs.progress import status
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.sources import GDAL_ERRORS

_MOST_MARKS = 3000
_LATTICE = 33j  # As a slice's step, the number of positions.


def assess(
    map: PathLike,
    reference: PathLike,
    out: PathLike | None = None,
    *,
    field: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    crs: str | None = None,
    nodata: float | None = None,
    overwrite: bool = False,
    title: str | None = None,
    colours: Colours | None = None,
    imagery: PathLike | None = None,
) -> Assessment:
    """Scores a class map against a reference, and estimates each class's area with a 95% margin.

    It uses the stratified estimator of Olofsson et al. (2014), https://doi.org/10.1016/j.rse.2014.02.015.
    The margins hold only for a probability sample, such as the one that `draw_sample` gives. Such a sample
    keeps its strata when it scores another map (Stehman 2014, https://doi.org/10.1080/01431161.2014.930207).

    Args:
        map: A raster with one band of class codes, from any program.
        reference: Points, polygons or a label raster with the true classes, in any CRS. Classes are
            matched by name if both have names, else by code.
        out: A folder for `metrics.json`, `areas.csv` and `report.html`. Without it nothing is written.
        field: The attribute that holds the class, unless it has a usual name.
        layer: The layer, in a file that has several.
        encoding: The encoding of the reference's text, if the file does not state it.
        crs: The CRS of the reference's shapes, such as "EPSG:32633", in place of the file's own.
        nodata: A value of the map, and of a label raster, that is no class.
        overwrite: Replace the files of an earlier assessment.
        title: The report's title.
        colours: The classes' colours in the report, as in `map_raster`. By default the map's own.
        imagery: The raster that the report shows under the map, on any grid. By default the one that the
            map was made from, if the map names it.

    Returns:
        The confusion matrix, the accuracies and the areas.

    Raises:
        KerasRSError: If a file cannot be read, or the two share no ground or no class.

    Examples:
        >>> import keras_rs
        >>> _ = keras_rs.map_raster("model.keras", "ortho.tif", "landuse.tif")
        >>> result = keras_rs.assess("landuse.tif", "labels.geojson", "assessment")
        >>> list(result.areas)
        ['class', 'mapped_m2', 'estimated_m2', 'margin_m2']
    """
    source, truth = Path(map), Path(reference)
    check_exists(truth)
    if out is not None:
        check_folder(Path(out), FILE_NAMES, overwrite)

    with small_cache(), open_map(source, nodata=nodata) as classified:
        shapes = None
        if is_vector_file(truth):
            with open_labels(truth, classified.place, field, layer, encoding, crs) as shapes:
                assert isinstance(shapes, ShapeLabels)
                tally = tally_shapes(classified, shapes)
        else:
            tally = tally_raster(classified, truth, nodata)
        survey = survey_map(classified)
        if not tally.counts.any():
            raise KerasRSError(
                f"{truth} has no label where {source} has a class. Check that both show the same place."
            )
        matching = match_classes(
            classified.class_names, classified.legend, tally.reference_names, tally.reference_legend
        )
        strata = drawn_strata(shapes, tally, survey, matching) if isinstance(shapes, ShapeLabels) else None
        result = _estimate(classified, survey, tally, matching, strata)
        names = [matching.class_names[index] for index in matching.of_map]
        legend = map_legend(classified, names, colours)

    if thin := result.thinly_sampled:
        warn(
            f"Fewer than two samples lie where the map says {first_few(thin)}, which widens every margin. "
            "Label more there."
        )
    if out is not None:
        authors = "Stehman (2014)" if strata else "Olofsson et al. (2014)"
        image = None
        facts: dict[str, str] = {}
        try:
            image, facts = _background(Path(imagery or source_of(source)), classified)
        except KerasRSError as error:
            if imagery:
                raise
            status(f"The report shows no image under the map. {error}")
        with staged_folder(Path(out)) as stage:
            write_report(
                stage,
                result.to_dict(),
                result.areas,
                result,
                title=title or f"Accuracy and areas of {source.name}",
                summary=f"Checked against {truth.name}, with the stratified estimator of {authors}.",
                view=map_view(classified.place, survey, legend, image),
                marks=_marks(tally, matching, classified.size),
                facts=facts | map_facts(classified.place),
            )
    return result


def draw_sample(
    map: PathLike,
    size: int,
    out: PathLike | None = None,
    *,
    imagery: PathLike | None = None,
    seed: int = 0,
    nodata: float | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Draws random points within each class of a map, to be labelled and given to `assess`.

    Each class gets 50 points, or an equal share of a smaller sample. The rest go by area.

    Args:
        map: A raster with one band of class codes.
        size: The number of points in all.
        out: A folder for `sample.geojson` (`sample.csv` for a map without a CRS), and for `label.html`.
        imagery: The raster that `label.html` shows. By default the one that the map was made from, if the
            map names it. Without one, no page is written.
        seed: The same seed gives the same points.
        nodata: A value of the map that is no class.
        overwrite: Replace an earlier sample.

    Returns:
        A row per point, in random order: `id`, `x` and `y` in the map's CRS, `map_class`, an
        empty `label`, and `map_area`, which is the area of its class in m² (in pixels without a CRS).

    Raises:
        KerasRSError: If the map cannot be read, or `size` is under two a class or over its pixels.

    Examples:
        >>> import keras_rs
        >>> _ = keras_rs.map_raster("model.keras", "ortho.tif", "sampled.tif")
        >>> len(keras_rs.draw_sample("sampled.tif", 12, "checks"))
        12
    """
    if seed < 0:
        raise KerasRSError(f"The seed must be 0 or more; got {seed}.")
    with small_cache(), open_map(Path(map), nodata=nodata) as classified:
        name = sample_name(classified.place)
        if out is not None:
            check_folder(Path(out), [name, PAGE_NAME] if imagery else [name], overwrite)
        points = draw_points(classified, survey_map(classified), size, seed)
        if out is None:
            return points
        with staged_folder(Path(out)) as stage:
            write_sample(stage / name, points, classified.place)
            try:
                check_file(Path(out, PAGE_NAME), overwrite)
                write_sample_page(
                    stage / PAGE_NAME, points, classified, Path(imagery or source_of(classified.path))
                )
            except KerasRSError as error:
                if imagery:
                    raise
                status(f"There is no page to label the points on. {error}")
            else:
                status(f"Label the points in a browser: {Path(out, PAGE_NAME)}")
    return points


def _estimate(
    classified: RasterLabels, survey: Survey, tally: Tally, matching: Matching, strata: Strata | None
) -> Assessment:
    count = len(matching.class_names)
    counts, mapped = np.zeros((count, count), np.int64), np.zeros(count)
    rows = [matching.of_map[classified.class_names.index(name)] for name in tally.map_names]
    np.add.at(counts, np.ix_(rows, matching.of_reference), tally.counts)
    np.add.at(mapped, matching.of_map, survey.sizes)
    return estimate(
        matching.class_names, counts, mapped, tally.kind, survey.square_metres is not None, strata=strata
    )


def _marks(tally: Tally, matching: Matching, size: tuple[int, int]) -> list[Mark]:
    if tally.kind != "points" or len(tally.spots) > _MOST_MARKS:
        return []
    return [
        Mark.at(row, column, size, matching.of_map[said] != matching.of_reference[found])
        for said, found, row, column, _ in tally.spots
    ]


def _background(
    raster: Path, classified: RasterLabels
) -> tuple[tuple[Preview, Georeferencing], dict[str, str]]:
    """A reduced image that covers just the map, with its grid; and the facts of that imagery."""
    with (
        warnings.catch_warnings(action="ignore", category=KerasRSWarning),  # They concern classifying it.
        open_imagery(raster, classified.path) as (read, place, imagery),
    ):
        whole = reduced_image(read, place.shape, imagery.rgb_bands)
    cells = classified.place
    if not cells.is_placed:
        cells = replace(cells, transform=affine_of(cells))
    first, last = _image_pixels(cells, place, np.array([0, cells.shape[1]]), np.array([0, cells.shape[0]])).T
    pixels_per_cell = np.hypot(*(last - first)) / math.hypot(*cells.shape) / whole.step
    parts = min(np.nan_to_num(pixels_per_cell), OVERVIEW_SIDE / max(cells.shape))
    height, width = (max(round(side * parts), 1) for side in cells.shape)
    steps = cells.shape[0] / height, cells.shape[1] / width
    grid = cells.regrid((height, width), step=steps)

    # Positions change smoothly, so a lattice of them stands for all.
    rows, columns = np.mgrid[0.5 : height - 0.5 : _LATTICE, 0.5 : width - 0.5 : _LATTICE]
    lattice = _image_pixels(grid, place, columns.ravel(), rows.ravel()).reshape(2, *rows.shape)
    at = [
        ndimage.zoom(axis, np.divide((height, width), rows.shape), order=1, mode="nearest") / whole.step - 0.5
        for axis in lattice
    ]
    image = Preview(grid.shape, (1, 1), imagery.rgb_bands, OVERVIEW_SIDE)
    for band in range(3):
        image.image[..., band] = ndimage.map_coordinates(
            whole.image[..., band], at, order=0, mode="grid-constant", cval=np.nan
        )
    if np.isnan(image.image).all():
        raise KerasRSError(f"{raster} shows none of the map's ground. Give other --imagery.")
    return (image, grid), image_facts(raster.name, imagery.band_names, imagery.identities)


def _image_pixels(
    grid: Georeferencing, image: Georeferencing, columns: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The rows and columns in an image of positions on another grid."""
    xs, ys = grid.to_world(columns, rows)
    if (grid.crs is None) != (image.crs is None):
        raise KerasRSError("Either the map or its imagery has no CRS. Assign it one.")
    if grid.crs != image.crs:
        try:
            xs, ys = np.array(warp.transform(grid.crs, image.crs, xs, ys))
        except GDAL_ERRORS:
            raise KerasRSError(
                "The map lies where its imagery's CRS cannot show it. Give other --imagery."
            ) from None
    return np.array(image.to_pixels(xs, ys if image.is_placed else np.abs(ys)))[::-1]
