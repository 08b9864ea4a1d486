"""`change`: what became what between two maps."""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from rasterio.windows import Window, subdivide

from keras_rs.errors import note
from keras_rs.maps.assessment.comparison import Pairing, Pairs, pair_classes, tally
from keras_rs.maps.labels.opening import open_map
from keras_rs.maps.labels.raster_labels import BLOCK, RasterLabels, finer_grid, placed
from keras_rs.maps.labels.seen_ground import fingerprint, seen_ground, seen_tags
from keras_rs.maps.legend import Legend, class_colours
from keras_rs.maps.map_files import class_raster
from keras_rs.maps.provenance import inherited_tags
from keras_rs.outputs import PathLike, check_folder, staged_folder
from keras_rs.progress import progress
from keras_rs.raster.locations import RasterLike, local_files
from keras_rs.tables import write_csv

_ACCURACY_TAG = "OVERALL_ACCURACY"
_FILES = ("change.tif", "changed.tif", "change.csv")
_CHANGED = Legend(("unchanged", "changed"), (0, 1), ((225, 225, 225), (205, 50, 50)))


def change(
    before: RasterLike,
    after: RasterLike,
    out: PathLike | None = None,
    *,
    nodata: float | None = None,
    overwrite: bool = False,
    pairs: Pairs = None,
) -> pd.DataFrame:
    """Compares two maps of one place, on the finer of their grids. Ground that either lacks is left out.

    Args:
        before: The earlier map: a raster with one band of class codes, from any program.
        after: The later map, on any grid. Its classes are matched with the earlier one's by name.
        out: A folder for `change.csv`; for `change.tif`, which has classes such as "forest to town"; and for
            `changed.tif`, which has "changed" and "unchanged". Without it nothing is written.
        nodata: A value of the maps that is no class.
        overwrite: Replace the files of an earlier comparison.
        pairs: The earlier map's class for classes of the later one that are named otherwise, as in `assess`.

    Returns:
        A row per pair of classes that occurs, unchanged ones too, with `from`, `to` and `m2`. Maps without a
        CRS have NaN there, and also `pixels`. Its `attrs` hold `changed_share`, and `error_share`: the change
        that the maps' errors alone would give, or None unless both carry their accuracy, as ours do.

    Raises:
        KerasRSError: If a map cannot be read, the two share no ground, or their classes are unclear.

    Examples:
        >>> import keras_rs
        >>> _ = keras_rs.map_raster("model.keras", "ortho.tif", "2020.tif")
        >>> _ = keras_rs.map_raster("model.keras", "ortho.tif", "2024.tif")
        >>> table = keras_rs.change("2020.tif", "2024.tif", "change")
        >>> list(table), list(table["from"]) == list(table["to"])
        (['from', 'to', 'm2'], True)
    """
    if out is not None:
        check_folder(Path(out), _FILES, overwrite, inputs=[*local_files(before), *local_files(after)])
    with open_map(before, nodata=nodata) as first, open_map(after, nodata=nodata) as second:
        grid = finer_grid(first.place, second.place)
    with open_map(before, grid, nodata) as first, open_map(after, grid, nodata) as second:
        met = tally(first, second, shapely.Polygon(), "Comparing the two maps")
        pairing = pair_classes(first, second, met, pairs)
        met = pairing.paired(met)
        pixels = met.counts[0]
        areas = met.areas[0]
        earlier, later = np.take(pairing.class_names, np.nonzero(pixels))
        table = pd.DataFrame({"from": earlier, "to": later, "m2": areas[pixels > 0]})
        if grid.ground_resolution() is None:
            table = table.assign(m2=np.nan, pixels=pixels[pixels > 0])
        table.attrs = _shares(areas, [each.tags.get(_ACCURACY_TAG) for each in (first, second)])
        if out is not None:
            with staged_folder(Path(out)) as stage:
                write_csv(table, stage / "change.csv")
                _write_rasters(stage, first, second, pairing, pixels > 0)
    return table


def _shares(areas: np.ndarray, accuracies: list[str | None]) -> dict[str, float | None]:
    """The share that changed, and the share that independent errors would change on the same ground."""
    changed = float(1 - np.trace(areas) / areas.sum())
    by_error = None
    doubt = "Their accuracy is unknown, and so is the part that is their errors"
    if all(accuracies):
        first, second = np.array(accuracies, float).tolist()
        # Two maps agree where both are right, or are wrong in the same way.
        by_error = 1 - first * second - (1 - first) * (1 - second) / max(len(areas) - 1, 1)
        doubt = f"At accuracies of {first:.1%} and {second:.1%}, their errors alone would give {by_error:.1%}"
    note(f"The maps differ on {changed:.1%} of the ground. {doubt}. For the real change, assess a sample.")
    return {"changed_share": changed, "error_share": by_error}


def _write_rasters(
    folder: Path, first: RasterLabels, second: RasterLabels, pairing: Pairing, occurs: np.ndarray
) -> None:
    earlier, later = np.nonzero(occurs)
    names = [f"{pairing.class_names[a]} to {pairing.class_names[b]}" for a, b in np.argwhere(occurs)]
    is_changed = earlier != later
    # Unchanged ground is a pale shade of its class, so that change stands out.
    colours = 191 + np.array(class_colours(pairing.class_names))[earlier] // 4
    colours[is_changed] = np.reshape(class_colours(np.compress(is_changed, names).tolist()), (-1, 3))
    legend = Legend(tuple(names), tuple(range(len(names))), tuple(map(tuple, colours.tolist())))
    # The index in `names` by the class in each map. The last row and column are for no class.
    indexes = np.cumsum(occurs).reshape(occurs.shape) - 1
    indexes = np.pad(indexes[np.ix_(pairing.first, pairing.second)], (0, 1), constant_values=-1)
    grid = placed(first.place)
    tags = seen_tags(fingerprint(seen_ground(first.tags, grid) | seen_ground(second.tags, grid), grid), grid)
    tags |= inherited_tags(folder / "change.tif", [first, second])
    height, width = grid.shape
    strips = subdivide(Window(0, 0, width, height), max(BLOCK**2 // width, 1), width)
    with (
        class_raster(folder / "change.tif", grid, legend) as transitions,
        class_raster(folder / "changed.tif", grid, _CHANGED) as changed,
        progress("Writing the maps of change", len(strips)) as advance,
    ):
        transitions.dataset.update_tags(**tags)
        changed.dataset.update_tags(**tags)
        for strip in strips:
            pairs = indexes[first.classes(strip), second.classes(strip)]
            transitions.write(strip.row_off, legend.encode(pairs))
            changed.write(strip.row_off, _CHANGED.encode(np.append(is_changed, -1)[pairs]))
            advance()
