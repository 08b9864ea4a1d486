"""`train_map`: sample the labels, choose, fit, map, assess, report."""

import os
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.evaluation.label_page import PAGE_NAME
from keras_rs.inference.predictor import Predictor
from keras_rs.maps.assessment.assess import assess
from keras_rs.maps.assessment.estimator import Assessment
from keras_rs.maps.assessment.report import ADVICE_NAME, FILE_NAMES, MapRecord, write_map_report
from keras_rs.maps.labels.opening import Labels, check_exists, open_labels
from keras_rs.maps.labels.raster_labels import RasterLabels
from keras_rs.maps.learning.labelled_raster import LabelledRaster, open_complete_bands
from keras_rs.maps.legend import Colours, class_codes, class_colours
from keras_rs.maps.map_raster import map_raster
from keras_rs.maps.sieve import check_min_area
from keras_rs.maps.source import check_sizes
from keras_rs.outputs import PathLike, check_folder, remove_sidecars, staged
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.options import ReadOptions
from keras_rs.runs.folder import Unfinished, is_unfinished, locked
from keras_rs.runs.request import Request

_OPTIONAL = ("novelty.tif", "label_next.geojson", "label_next.csv", PAGE_NAME)
_FILES = ("model.keras", "map.tif", "confidence.tif", *FILE_NAMES, ADVICE_NAME, *_OPTIONAL)
_FOR_SCENES = ("start", "class_weights", "validation_ratio")
_MOST_SUGGESTED = 1000


@dataclass(frozen=True, eq=False)
class MapRun:
    """What `train_map` returns.

    Attributes:
        folder: Holds the model, the rasters and the report.
        tile, stride: The ground that decides a cell's class, and the side of a cell, in pixels.
        reason: What was chosen and why, in words.
        candidates: A row for each tile that was tried, with its held-out `accuracy` and `loss`.
        areas: The content of `areas.csv`.
        held_out: The assessment on shapes that the model did not see. None if none could be held out.
        reference: The assessment against the reference, if one was given.
    """

    folder: Path
    tile: int
    stride: int
    reason: str
    candidates: pd.DataFrame = field(repr=False)
    areas: pd.DataFrame = field(repr=False)
    held_out: Assessment | None
    reference: Assessment | None


def train_map(
    raster: PathLike,
    labels: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    model: str | Callable[..., Any] | None = None,
    recipe: str = "fast",
    tile: int | None = None,
    stride: int | None = None,
    reference: PathLike | None = None,
    field: str | None = None,
    reference_field: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    crs: str | None = None,
    seed: int = 0,
    resume: bool = False,
    overwrite: bool = False,
    bands: Sequence[int | str] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    nodata: float | None = None,
    skip_unreadable: bool = False,
    min_area: float = 0.0,
    title: str | None = None,
    colours: Colours | None = None,
    with_rasters: PathLike | Sequence[PathLike] = (),
    aoi: PathLike | None = None,
    mask: PathLike | None = None,
    keep_clouds: bool = False,
    suggest: int = 50,
    **settings: Any,
) -> MapRun:
    """Trains on labelled shapes, maps the raster, and reports the map's accuracy and areas.

    Args:
        raster: An image file, or a folder or pattern of band files or of adjoining sheets.
        labels: Polygons, points or a label raster, as `chips` takes them; or several such files.
        out: The folder for `model.keras`, `map.tif`, `confidence.tif`, `novelty.tif`, `metrics.json`,
            `areas.csv`, `label_next.geojson`, `label.html`, `report.html` and `advice.html`.
        model: A name or a builder, as in `train`. By default "cell_probe", which classifies each cell.
        recipe: That model's recipe.
        tile: The side, in pixels, of the ground that decides a cell's class. By default it is chosen.
        stride: The side of a cell of the map, in pixels. Without it, the default model chooses its cells,
            and refines them to the raster's own pixels.
        reference: Other labels to assess the map against. They have no say in any choice.
        field: The attribute that holds the class, unless it has a usual name.
        reference_field: The same for the reference. By default `field`, if the reference has that.
        layer, encoding, crs: How to read the labels, as in `chips`.
        seed: Settles the sampled pixels, the folds and every other draw.
        resume: Go on with the folder's unfinished run, which the same arguments do without it too.
        overwrite: Replace the folder's earlier run, finished or not.
        bands, scale, offset, nodata, skip_unreadable: How to read the raster, as in `map_raster`.
        with_rasters, aoi, mask, keep_clouds: More bands, and the ground to use, as in `map_raster`.
        min_area, colours: As in `map_raster`.
        title: The report's title.
        suggest: How many points to suggest for labelling next.
        **settings: Fields of the model's recipe. The cell probe has `weights`, `rgb_bands` and `views`.

    Returns:
        The choices, the areas and the assessments.

    Raises:
        KerasRSError: If a file cannot be read, fewer than two classes lie on the raster, or `out` holds
            another run.

    Examples:
        >>> import keras_rs
        >>> run = keras_rs.train_map("ortho.tif", "labels.geojson", "landuse", weights=None)
        >>> list(run.areas["class"]), run.held_out.overall_accuracy > 0.9
        (['checks', 'smooth', 'stripes'], True)
    """
    check_sizes(tile=tile, stride=stride)
    if tile and stride and stride > tile:
        raise KerasRSError(f"A stride of {stride} px is more than the tile of {tile} px. Lower it.")
    request = Request.of(model or "cell_probe", recipe, settings, seed)
    per_cell = request.architecture.for_cells is not None
    if per_cell and (unused := [key for key in _FOR_SCENES if key in settings]):
        raise KerasRSError(
            f"{unused[0]} is a setting for training on scenes. Leave it out, or name a --model."
        )
    if not 0 <= suggest <= _MOST_SUGGESTED:
        raise KerasRSError(f"--suggest must be from 0 to {_MOST_SUGGESTED}; got {suggest}.")
    folder = Path(out)
    steps = folder / "train-map.unfinished"
    source = Path(raster)
    shapes = [Path(labels)] if isinstance(labels, str | os.PathLike) else list(map(Path, labels))
    truth = None if reference is None else Path(reference)
    if not shapes:
        raise KerasRSError("Give at least one file of labels.")
    for path in shapes:
        check_exists(path)
    if resume and overwrite:
        raise KerasRSError("--resume goes on with a run, and --overwrite replaces it. Pass one of them.")
    if resume and (folder / "map.tif").exists() and not is_unfinished(steps):
        raise KerasRSError(f"The run in {folder} is finished already. --overwrite runs it again.")
    check_folder(folder, _FILES, overwrite or is_unfinished(steps))
    given = ReadOptions.of(bands, scale, offset, skip_unreadable, nodata)
    given = given.for_raster(with_rasters, aoi, mask, keep_clouds, [*shapes, truth])

    with open_complete_bands(source, given) as (image, band_choice, options), locked(folder):
        for path in filter(None, [*image.files, *shapes, truth]):
            if path.resolve() in {(folder / name).resolve() for name in _FILES}:
                raise KerasRSError(f"{path} is an input, and would be replaced. Rename it, or change --out.")
        check_min_area(min_area, image.place)
        if truth is not None:
            reference_field = _check_reference(truth, image.place, reference_field, field)
        if not per_cell and tile and tile > min(image.shape):
            raise KerasRSError(f"{source} is too small for tiles of {tile} px. Lower --tile.")
        with open_labels(shapes, image.place, field, layer, encoding, crs) as placed:
            labelled = LabelledRaster(image, band_choice, options, placed, seed)
            samples = labelled.samples
            codes = _codes(placed, samples.class_names)
        class_colours(samples.class_names, colours)  # A fault in them costs no training.
        if lone := samples.lone_classes:
            warn(
                f"Not evaluated, for lack of a second shape: {first_few(lone)}. Only the mistakes in such a "
                "class are seen, so its estimated area is too low. Label another place for each."
            )

        identity = {
            "model": None if per_cell else request.architecture.name,
            **{"recipe": recipe, "settings": settings, "tile": tile, "stride": stride, "seed": seed},
            **{"reading": options.for_scenes(), "raster or labels": labelled.digest},
        }
        unfinished = Unfinished(steps, identity, overwrite)
        from keras_rs.maps.learning import fitting, probing, review  # These start TensorFlow.

        fit = fitting.choose_and_fit(request, tile, stride, labelled, unfinished)
        tile, cell_size = fit.candidates.loc[fit.candidates["chosen"], ["tile", "stride"]].iloc[0].tolist()
        trained = steps / "model.keras"
        predictor = (
            probing.cell_predictor(trained, request.recipe().precision) if per_cell else Predictor(trained)
        )
        with staged(folder) as stage:
            shutil.copyfile(trained, stage / "model.keras")
            areas = map_raster(
                predictor,
                source,
                stage / "map.tif",
                stride=stride if per_cell else cell_size,
                confidence=stage / "confidence.tif",
                novelty=False if predictor.metadata.novelty is None else stage / "novelty.tif",
                share_compute=fit.share_compute,
                codes=[codes[name] for name in predictor.class_names] if codes else False,
                min_area=min_area,
                colours=colours,
                **vars(options),
            )
            logits = fit.held_out_logits
            if min_area:
                logits = review.with_merged_errors(stage / "map.tif", image.shape, cell_size, samples, logits)
            record = MapRecord(
                source.name,
                ", ".join(path.name for path in shapes),
                truth.name if truth else None,
                fit.reason,
                fit.candidates,
                areas,
                held_out=review.assess_held_out(samples, logits, areas),
                reference=None if truth is None else assess(stage / "map.tif", truth, field=reference_field),
                suggested=review.suggest_points(labelled, predictor, suggest),
                disputed=review.disputed_shapes(samples, fit.held_out_logits),
                title=title,
                colours=colours,
                min_area=min_area,
            )
            write_map_report(stage, record, labelled.read, image.place, labelled.imagery, samples)
            stale = [folder / name for name in _OPTIONAL if not (stage / name).exists()]
        for path in stale:
            path.unlink(missing_ok=True)
            remove_sidecars(path)
        unfinished.remove()
    return MapRun(
        folder, tile, cell_size, fit.reason, fit.candidates, record.areas, record.held_out, record.reference
    )


def _check_reference(path: Path, place: Georeferencing, own: str | None, shared: str | None) -> str | None:
    """Reads the reference now, so that a fault in it costs no training. Returns its field."""
    try:
        with open_labels(path, place, own or shared):
            return own or shared
    except KerasRSError as error:
        if own is None and shared is not None:
            return _check_reference(path, place, None, None)
        raise KerasRSError(str(error).replace("--field", "--reference-field")) from None


def _codes(labels: Labels, class_names: Sequence[str]) -> dict[str, int]:
    """The values that the user knows the classes by, if there are any."""
    if isinstance(labels, RasterLabels):
        return labels.codes
    return dict(zip(class_names, class_codes(class_names) or (), strict=False))
