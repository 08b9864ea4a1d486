"""`train_map`: sample the labels, choose, fit, map, assess, report."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from keras_rs.errors import KerasRSError, first_few, keeping_warnings, note
from keras_rs.inference.trained import TrainedModel
from keras_rs.maps.assessment.assess import assess
from keras_rs.maps.assessment.estimator import Assessment
from keras_rs.maps.assessment.sampling import keep_labelled
from keras_rs.maps.labels.opening import LabelSource, check_unseen, label_sources, open_labels
from keras_rs.maps.labels.raster_labels import RasterLabels
from keras_rs.maps.learning.labelled_raster import LabelledRaster, open_complete_bands
from keras_rs.maps.legend import Colours, Legend
from keras_rs.maps.map_files import MapStyle
from keras_rs.maps.map_raster import write_map
from keras_rs.maps.pages.advice import ADVICE_NAME, DISPUTED_NAME, MapRecord, write_map_report
from keras_rs.maps.pages.backdrop import Backdrop
from keras_rs.maps.pages.map_report import FILE_NAMES
from keras_rs.maps.sieve import check_min_area
from keras_rs.maps.source import check_sizes
from keras_rs.maps.tiling import Layout
from keras_rs.outputs import PathLike, check_folder, remove_sidecars, staged
from keras_rs.pages.labelling import PAGE_NAME
from keras_rs.raster.locations import RasterLike, as_source
from keras_rs.raster.read_options import ReadOptions
from keras_rs.runs.folder import Unfinished, is_unfinished, locked
from keras_rs.runs.request import Request
from keras_rs.scenes.class_names import spelling_key

_TO_LABEL = ("label_next.geojson", "label_next.csv")
_OPTIONAL = ("novelty.tif", *_TO_LABEL, PAGE_NAME, DISPUTED_NAME)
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
        held_out: The accuracy on labelled shapes that a fit did not see. None if none could be held out.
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


@keeping_warnings()
def train_map(
    raster: RasterLike,
    labels: LabelSource | Sequence[LabelSource],
    out: PathLike,
    *,
    model: str | Callable[..., Any] | None = None,
    recipe: str = "fast",
    tile: int | None = None,
    stride: int | None = None,
    reference: LabelSource | None = None,
    field: str | None = None,
    reference_field: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    crs: str | None = None,
    seed: int = 0,
    overwrite: bool = False,
    bands: Sequence[int | str] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    nodata: float | str | None = None,
    skip_unreadable: bool = False,
    min_area: float = 0.0,
    title: str | None = None,
    colours: Colours | None = None,
    with_rasters: RasterLike | Sequence[RasterLike] = (),
    aoi: Any = None,
    mask: Any = None,
    keep_clouds: bool = False,
    suggest: int = 50,
    **settings: Any,
) -> MapRun:
    """Trains on labelled shapes, maps the raster, and reports the map's accuracy and areas.

    Args:
        raster: The image, as `map_raster` takes it.
        labels: Polygons, points or a label raster, as `chips` takes them; or several of those.
        out: The folder for `model.keras`, `map.tif`, `confidence.tif`, `novelty.tif`, `metrics.json`,
            `areas.csv`, `label_next.geojson`, `label.html`, `report.html` and `advice.html`.
        model: A name or a builder, as in `train`. By default "cell_probe", which classifies each cell.
        recipe: That model's recipe.
        tile: The side, in pixels, of the ground that decides a cell's class. By default it is chosen.
        stride: The side of a cell of the map, in pixels. Without it, the default model chooses its cells,
            and refines them to the raster's own pixels.
        reference: Other labels to assess the map against. They have no say in any choice, and those on
            the training shapes are left out.
        field: The attribute that holds the class, unless it has a usual name.
        reference_field: The same for the reference. By default `field`, if the reference has that.
        layer, encoding, crs: How to read the labels, as in `chips`.
        seed: Settles the sampled pixels, the folds and every other draw.
        overwrite: Replace the folder's earlier run, finished or not. Without it, an unfinished one goes on.
        bands, scale, offset, nodata, skip_unreadable: How to read the raster, as in `map_raster`.
        with_rasters, aoi, mask, keep_clouds: More bands, and the ground to use, as in `map_raster`.
        min_area, colours: As in `map_raster`.
        title: The report's title.
        suggest: How many points to suggest for labelling next.
        **settings: Fields of the model's recipe. The cell probe has `weights`, `rgb_bands` and `views`.

    Returns:
        The choices, the areas and the assessments.

    Raises:
        KerasRSError: If a file cannot be read, fewer than two classes lie on the raster, the backbone
            cannot be had, or `out` holds another run.

    Examples:
        >>> import keras_rs
        >>> run = keras_rs.train_map("ortho.tif", "labels.geojson", "landuse", weights=None)
        >>> list(run.areas["class"]), run.held_out.overall_accuracy > 0.9
        (['checks', 'smooth', 'stripes'], True)
    """
    check_sizes(tile=tile, stride=stride)
    if tile and stride and stride > tile:
        raise KerasRSError(f"A `stride` of {stride} px is more than the `tile` of {tile} px. Lower it.")
    if not 0 <= suggest <= _MOST_SUGGESTED:
        raise KerasRSError(f"`suggest` must be from 0 to {_MOST_SUGGESTED}; got {suggest}.")
    request = Request.of(model or "cell_probe", recipe, settings, seed)
    per_cell = request.architecture.for_cells is not None
    if per_cell and (unused := [key for key in _FOR_SCENES if key in settings]):
        raise KerasRSError(
            f"`{unused[0]}` is a setting for training on scenes. Leave it out, or name a `model`."
        )
    folder = Path(out)
    steps = folder / "train-map.unfinished"
    shapes = label_sources(labels)
    all_labels = shapes if reference is None else [*shapes, *label_sources(reference)]
    label_files = [path for path in all_labels if isinstance(path, Path)]
    # Points that were labelled in place are an input that is kept under another name.
    inputs = [path for path in label_files if path.name not in _TO_LABEL]
    may_replace = overwrite or is_unfinished(steps)
    check_folder(folder, _FILES, may_replace, inputs)
    options = ReadOptions.of(bands, scale, offset, skip_unreadable, nodata)
    options = options.for_raster(with_rasters, aoi, mask, keep_clouds, label_files)

    with open_complete_bands(as_source(raster), options) as reader, locked(folder):
        image = reader.image
        check_folder(folder, _FILES, may_replace, image.files)
        check_min_area(min_area, image.place)
        if not per_cell and tile and tile > min(image.shape):
            raise KerasRSError(f"{reader.source} is too small for tiles of {tile} px. Lower `tile`.")
        with open_labels(shapes, image.place, field, layer, encoding, crs) as placed:
            labelled = LabelledRaster(reader, placed, seed)
        samples = labelled.samples
        # The values that the user knows the classes by, if their names do not say.
        codes = placed.codes if isinstance(placed, RasterLabels) else None
        Legend.of(samples.class_names, False, colours)  # A fault in the colours costs no training.
        summary = f"Trained on {len(samples.shapes):,} shapes of {placed.name}."
        if reference is not None:
            reference_name, reference_field = _check_reference(reference, labelled, reference_field, field)
            summary += f" Checked against {reference_name}."
        if lone := samples.lone_classes:
            note(f"Not evaluated, for lack of a second place: {first_few(lone)}. Label another one for each.")

        identity = {
            "model": None if per_cell else request.architecture.name,
            **{"recipe": recipe, "settings": settings, "tile": tile, "stride": stride, "seed": seed},
            **{"reading": reader.options.for_scenes(), "raster or labels": labelled.digest},
        }
        unfinished = Unfinished(steps, identity, overwrite)
        from keras_rs.maps.learning import fitting, probing, review  # These start TensorFlow.

        fit = fitting.choose_and_fit(request, tile, stride, labelled, unfinished)
        tile, cell_size = fit.candidates.loc[fit.candidates["chosen"], ["tile", "stride"]].iloc[0].tolist()
        saved = steps / "model.keras"
        trained = probing.open_probe(saved, request.recipe()) if per_cell else TrainedModel(saved)
        if fit.model is not None:
            trained.model = fit.model
        metadata = trained.metadata
        values = [codes[name] for name in trained.class_names] if codes else None
        legend = Legend.of(trained.class_names, values, colours)
        with staged(folder) as stage:
            shutil.copyfile(saved, stage / "model.keras")
            names = ("map", "confidence", "novelty") if metadata.novelty else ("map", "confidence")
            areas = write_map(
                trained,
                reader,
                Layout.of(trained, image.shape, None, stride if per_cell else cell_size),
                metadata.edge_radius,
                {name: stage / f"{name}.tif" for name in names},
                MapStyle(legend, min_area=min_area),
                fit.share_compute,
            )
            logits = fit.held_out_logits
            if min_area:
                logits = review.with_merged_errors(stage / "map.tif", image.shape, cell_size, samples, logits)
            checked = None
            if reference is not None:
                checked = assess(stage / "map.tif", reference, field=reference_field)
            record = MapRecord(
                summary,
                fit.reason,
                fit.candidates,
                areas,
                held_out=review.assess_held_out(samples, logits, areas),
                reference=checked,
                suggested=review.suggest_points(labelled, trained, suggest),
                disputed=review.disputed_shapes(samples, fit.held_out_logits),
                title=title,
                colours=colours,
                min_area=min_area,
            )
            backdrop = Backdrop(reader, metadata.recipe.get("rgb_bands"))
            write_map_report(stage, record, backdrop, samples.lone_classes)
            stale = [folder / name for name in _OPTIONAL if not (stage / name).exists()]
            for name in _TO_LABEL:
                keep_labelled(folder / name)
        for path in stale:
            path.unlink(missing_ok=True)
            remove_sidecars(path)
        unfinished.remove()
    return MapRun(
        folder, tile, cell_size, fit.reason, fit.candidates, record.areas, record.held_out, record.reference
    )


def _check_reference(
    reference: LabelSource, raster: LabelledRaster, own_field: str | None, shared_field: str | None
) -> tuple[str, str | None]:
    """Reads the reference now, so that a fault in it costs no training. Returns its name and its field."""
    samples = raster.samples
    try:
        with open_labels(reference, raster.image.place, own_field or shared_field) as labels:
            check_unseen(labels, samples.ground)
    except KerasRSError as error:
        if own_field is None and shared_field is not None:
            return _check_reference(reference, raster, None, None)
        raise KerasRSError(str(error).replace("`field`", "`reference_field`")) from None
    if set(map(spelling_key, labels.class_names)).isdisjoint(map(spelling_key, samples.class_names)):
        raise KerasRSError(
            f"The reference has the classes {first_few(labels.class_names)}, and the labels have "
            f"{first_few(samples.class_names)}. Name them alike, or choose another `reference_field`."
        )
    return labels.name, own_field or shared_field
