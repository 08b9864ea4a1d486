"""`assess`: from a map and a reference to accuracy and areas."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pandas as pd

from keras_rs.errors import KerasRSError, keeping_warnings, note, warn
from keras_rs.maps.assessment import sampling
from keras_rs.maps.assessment.comparison import Pairs, Tally, pair_classes, tally
from keras_rs.maps.assessment.estimator import Assessment, Estimates, Kind, estimate, from_census, from_sample
from keras_rs.maps.labels.opening import Labels, LabelSource, label_sources, open_labels, open_map
from keras_rs.maps.labels.raster_labels import finer_grid, open_raster_labels
from keras_rs.maps.labels.seen_ground import ALL_SEEN, TAG, seen_ground
from keras_rs.maps.labels.shape_labels import ShapeLabels
from keras_rs.maps.labels.vector import is_vector
from keras_rs.maps.legend import Colours
from keras_rs.maps.pages.backdrop import open_backdrops
from keras_rs.maps.pages.map_report import FILE_NAMES, report_view, write_report
from keras_rs.maps.pages.points import write_point_page
from keras_rs.outputs import PathLike, check_file, check_folder, staged_folder
from keras_rs.pages.labelling import PAGE_NAME
from keras_rs.raster.locations import RasterLike, local_files
from keras_rs.upgrades import upgraded_tags

_MOST_MARKS = 3000


@keeping_warnings()
def assess(
    map: RasterLike,
    reference: LabelSource,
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
    imagery: RasterLike | None = None,
    pairs: Pairs = None,
    include_seen: bool = False,
    probability_sample: bool | None = None,
) -> Assessment:
    """Scores a class map against a reference, and estimates each class's area if the reference allows it.

    Estimates and their 95% intervals need a probability sample, such as the one that `draw_sample` gives, or
    a reference that covers the whole map. Any other gives its own accuracy, and the areas as mapped.

    Args:
        map: A raster with one band of class codes, from any program.
        reference: Points, polygons or a label raster with the true classes, in any CRS; or a GeoDataFrame.
        out: A folder for `metrics.json`, `areas.csv` and `report.html`. Without it nothing is written.
        field: The attribute that holds the class, unless it has a usual name.
        layer: The layer, in a file that has several.
        encoding: The encoding of the reference's text, if the file does not state it.
        crs: The CRS of the reference, such as "EPSG:32633", in place of the file's own.
        nodata: A value of the map, and of a label raster, that is no class.
        overwrite: Replace the files of an earlier assessment.
        title: The report's title.
        colours: The classes' colours in the report, as in `map_raster`. By default the map's own.
        imagery: The raster that the report shows under the map, on any grid. By default the one that the
            map was made from, if the map names it.
        pairs: Which classes are the same, where their names differ: the map's class for classes of the
            reference, as in `{1: "water"}` or "1=water,town=urban"; "codes" if equal pixel values are; or
            "names" if only equal names are. "7=7" says that the map lacks the class 7.
        include_seen: Also score the ground that trained the map, which flatters it.
        probability_sample: Whether another program's points were drawn at random, over the map or within
            its classes. By default they count so if there are 100 or more, and they lie as random ones do.

    Returns:
        The confusion matrix, the accuracies and the areas.

    Raises:
        KerasRSError: If a file cannot be read, the two share no unseen ground, or their classes are unclear.

    Examples:
        >>> import keras_rs
        >>> _ = keras_rs.map_raster("model.keras", "ortho.tif", "landuse.tif")
        >>> result = keras_rs.assess("landuse.tif", "labels.geojson", "assessment")
        >>> list(result.areas)
        ['class', 'mapped_m2', 'estimated_m2', 'margin_m2', 'low_m2', 'high_m2']
    """
    sources = label_sources(reference)
    if out is not None:
        check_folder(Path(out), FILE_NAMES, overwrite, inputs=[*local_files(map), *sources])

    with open_map(map, nodata=nodata) as classified, ExitStack() as stack:
        compared = classified
        if len(sources) > 1 or is_vector(sources[0]):
            truth = stack.enter_context(open_labels(sources, classified.place, field, layer, encoding, crs))
        else:  # At the finer resolution, so that a coarse map answers for the detail that it misses.
            with open_raster_labels(sources[0], crs=crs) as stored:
                grid = finer_grid(classified.place, stored.place)
            truth = stack.enter_context(open_raster_labels(sources[0], grid, nodata, crs))
            if grid is not classified.place:
                compared = stack.enter_context(open_raster_labels(classified.path, grid, nodata))
        seen = seen_ground(classified.tags, compared.place)
        met = tally(compared, truth, seen, "Comparing the map with the reference")
        if not (include_seen or met.counts[0].any()):
            raise KerasRSError(ALL_SEEN)
        pairing = pair_classes(compared, truth, met, pairs)
        if probability_sample is None and _are_points(truth) and "mapclass" not in met.spots:
            probability_sample = sampling.lie_at_random(classified, met.spots)
        met = pairing.paired(met)
        kind, estimates = _design(truth, met, include_seen, bool(probability_sample))
        counts = met.counts[0] + include_seen * met.counts[1]
        in_metres = bool(classified.place.ground_resolution())
        result = estimate(pairing.class_names, counts, met.mapped.sum(axis=0), kind, in_metres, estimates)
        seen_count = int(met.counts[1].sum()) if TAG in classified.tags else None
        result = replace(result, seen_count=seen_count, includes_seen=include_seen)
        if result.design != "sample" and upgraded_tags(classified.tags) != classified.tags:
            warn(f"An earlier release made {classified.name}, so training shapes cannot be left out.")

        if out is not None:
            spots = met.spots[include_seen | (met.spots["is_seen"] == 0)]
            points = spots[["row", "column"]].assign(is_wrong=spots["said"] != spots["truth"]).to_numpy(int)
            paired = pd.Series(pairing.class_names).take(pairing.first).set_axis(compared.class_names)
            names = [paired.get(name, name) for name in classified.class_names]
            with staged_folder(Path(out)) as stage:
                write_report(
                    stage,
                    result.to_dict(),
                    result.areas,
                    assessment=result,
                    title=title or "Accuracy and areas of the map",
                    summary=f"{classified.name} was checked against {truth.name}.",
                    view=report_view(classified, names, colours, imagery),
                    points=points if kind == "points" and len(points) <= _MOST_MARKS else [],
                )
    return result


def _are_points(truth: Labels) -> bool:
    return isinstance(truth, ShapeLabels) and truth.shapes["is_point"].all()


def _design(truth: Labels, met: Tally, include_seen: bool, is_random: bool) -> tuple[Kind, Estimates | None]:
    """Seen ground has no part in the accuracies. Its labels still say how large each class is."""
    if isinstance(truth, ShapeLabels) and _are_points(truth):
        said, labelled, is_seen = met.spots[["said", "truth", "is_seen"]].to_numpy(int).T
        strata = sampling.find_strata(truth, met, is_random)
        return "points", strata and from_sample(said, labelled, include_seen | (is_seen == 0), strata)
    if is_random:
        raise KerasRSError(f"`probability_sample` is for points, and {truth.name} holds other shapes.")
    kind: Kind = "polygons" if isinstance(truth, ShapeLabels) else "raster"
    if met.areas.sum() < sampling.WHOLE * met.mapped.sum():
        return kind, None
    scored = met.areas[0] + include_seen * met.areas[1]
    return kind, from_census(scored, met.areas.sum(axis=0), met.mapped.sum(axis=0))


def draw_sample(
    map: RasterLike,
    size: int,
    out: PathLike | None = None,
    *,
    imagery: RasterLike | Sequence[RasterLike] | None = None,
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
            map names it. Without one, no page is written. For a map of change, two: before and after.
        seed: The same seed gives the same points.
        nodata: A value of the map that is no class.
        overwrite: Replace an earlier sample. One that holds labels is kept under another name.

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
    with open_map(map, nodata=nodata) as classified:
        name = sampling.sample_name(classified.place)
        if out is not None:
            names = [name] if imagery is None else [name, PAGE_NAME]
            check_folder(Path(out), names, overwrite, inputs=local_files(map))
        points = sampling.draw_points(classified, size, seed)
        if out is None:
            return points
        with staged_folder(Path(out)) as stage:
            sampling.write_sample(stage / name, points, classified.place)
            try:
                check_file(Path(out, PAGE_NAME), overwrite)
                with open_backdrops(classified, imagery) as backdrops:
                    write_point_page(stage / PAGE_NAME, points, classified, backdrops)
            except KerasRSError as error:
                if imagery is not None:
                    raise
                note(f"There is no page to label the points on. {error}")
            sampling.keep_labelled(Path(out, name))
    return points
