"""`change`: what became what between two maps."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from rasterio.windows import Window, subdivide

from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.maps.areas import window_areas
from keras_rs.maps.labels.opening import open_map
from keras_rs.maps.labels.raster_labels import BLOCK, RasterLabels, affine_of, finer_grid
from keras_rs.maps.legend import Legend, class_colours
from keras_rs.maps.source import small_cache
from keras_rs.maps.writing import class_raster
from keras_rs.outputs import PathLike, check_folder, staged_folder
from keras_rs.progress import progress
from keras_rs.scenes.class_names import natural_order, spelling_key, warn_of_lookalikes
from keras_rs.tables import write_csv

_FILES = ("change.tif", "changed.tif", "change.csv")
_CHANGED = Legend(("unchanged", "changed"), (0, 1), ((225, 225, 225), (205, 50, 50)))


def change(
    before: PathLike,
    after: PathLike,
    out: PathLike | None = None,
    *,
    nodata: float | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Compares two maps of one place, on the finer of their grids. Ground that either lacks is left out.

    Args:
        before: The earlier map: a raster with one band of class codes, from any program.
        after: The later map, on any grid. Its classes are matched with the earlier one's by name.
        out: A folder for `change.csv`; for `change.tif`, which has classes such as "forest to town"; and for
            `changed.tif`, which has "changed" and "unchanged". Without it nothing is written.
        nodata: A value of the maps that is no class.
        overwrite: Replace the files of an earlier comparison.

    Returns:
        A row per pair of classes that occurs, unchanged ones too, with `from`, `to` and `m2`. Maps without a
        CRS have NaN there, and also `pixels`.

    Raises:
        KerasRSError: If a map cannot be read, or the two share no ground or no class.

    Examples:
        >>> import keras_rs
        >>> _ = keras_rs.map_raster("model.keras", "ortho.tif", "2020.tif")
        >>> _ = keras_rs.map_raster("model.keras", "ortho.tif", "2024.tif")
        >>> table = keras_rs.change("2020.tif", "2024.tif", "change")
        >>> list(table), list(table["from"]) == list(table["to"])
        (['from', 'to', 'm2'], True)
    """
    paths = Path(before), Path(after)
    if out is not None:
        if {path.resolve() for path in paths} & {(Path(out) / name).resolve() for name in _FILES}:
            raise KerasRSError(f"A map in {out} would be replaced by the result. Choose another --out.")
        check_folder(Path(out), _FILES, overwrite)
    with open_map(paths[0]) as first, open_map(paths[1]) as second:
        grid = finer_grid(first.place, second.place)
    with small_cache(), open_map(paths[0], grid, nodata) as first, open_map(paths[1], grid, nodata) as second:
        pairs = _Pairs(first, second)
        pixels, square_metres = np.zeros((2, len(pairs.names) ** 2))
        for window, numbers in pairs.strips("Comparing"):
            both = numbers >= 0
            pixels += np.bincount(numbers[both], minlength=len(pixels))
            square_metres += np.bincount(numbers[both], window_areas(grid, window)[both], len(pixels))
        occurring = np.flatnonzero(pixels)
        if not len(occurring):
            raise KerasRSError(f"{before} and {after} share no ground. Check that both show the same place.")
        earlier, later = np.take(pairs.names, np.divmod(occurring, len(pairs.names)))
        table = pd.DataFrame({"from": earlier, "to": later, "m2": square_metres[occurring]})
        if table["m2"].isna().any():
            table["pixels"] = pixels[occurring].astype(int)
        if out is not None:
            with staged_folder(Path(out)) as stage:
                write_csv(table, stage / "change.csv")
                _write_rasters(stage, pairs, occurring, table)
    return table


class _Pairs:
    """Two maps on one grid. A pair's number is its earlier class times the count of names, plus its later."""

    def __init__(self, first: RasterLabels, second: RasterLabels) -> None:
        self.maps = first, second
        given = [*second.legend.values(), *first.legend.values()]
        by_key = {spelling_key(name): name for name in given}
        spellings = {name: by_key[spelling_key(name)] for name in given}
        earlier, later = ({spellings[name] for name in one.legend.values()} for one in self.maps)
        if earlier and later and not earlier & later:
            raise KerasRSError(
                f"{first.path} has the classes {first_few(natural_order(earlier), 12)}, "
                f"but {second.path} has {first_few(natural_order(later), 12)}. "
                "Give both the same names, as a QGIS style beside a map does."
            )
        if earlier and later and earlier != later:
            alone = first_few(natural_order(earlier ^ later), 12)
            warn(f"Only one of the maps has {alone}, so all such ground counts as changed.")
        warn_of_lookalikes(earlier | later)
        self.names = natural_order(earlier | later)
        self._indexes = [
            np.array([*(self.names.index(spellings[name]) for name in one.class_names), -1])
            for one in self.maps
        ]

    def strips(self, title: str) -> Iterator[tuple[Window, np.ndarray]]:
        """Whole rows from top to bottom, with each pixel's pair, or -1."""
        height, width = self.maps[0].size
        windows = subdivide(Window(0, 0, width, height), max(BLOCK**2 // width, 1), width)
        with progress(title, len(windows)) as advance:
            for window in windows:
                earlier = self._indexes[0][self.maps[0].classes(window)]
                later = self._indexes[1][self.maps[1].classes(window)]
                yield window, np.where((earlier >= 0) & (later >= 0), earlier * len(self.names) + later, -1)
                advance()


def _write_rasters(folder: Path, pairs: _Pairs, occurring: np.ndarray, table: pd.DataFrame) -> None:
    names = [f"{earlier} to {later}" for earlier, later in zip(table["from"], table["to"], strict=True)]
    is_changed = (table["from"] != table["to"]).to_numpy()
    # Unchanged ground is a pale shade of its class, so that change stands out.
    pale = 191 + np.array(class_colours(pairs.names))[occurring // len(pairs.names)] // 4
    pale[is_changed] = np.reshape(class_colours(np.compress(is_changed, names).tolist()), (-1, 3))
    legend = Legend(tuple(names), tuple(range(len(names))), tuple(map(tuple, pale.tolist())))
    grid = pairs.maps[0].place
    place = grid if grid.is_placed else replace(grid, transform=affine_of(grid))
    with (
        class_raster(folder / "change.tif", place, legend) as transitions,
        class_raster(folder / "changed.tif", place, _CHANGED) as changed,
    ):
        for window, numbers in pairs.strips("Writing"):
            indexes = np.where(numbers >= 0, np.searchsorted(occurring, numbers), -1)
            transitions.write(window.row_off, legend.encode(indexes))
            changed.write(window.row_off, _CHANGED.encode(np.append(is_changed, -1)[indexes]))
