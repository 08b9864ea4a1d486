"""`chips`: from a raster and labelled shapes to a scene set."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from rasterio.windows import Window
from scipy.spatial import KDTree

from keras_rs.errors import KerasRSError, UnreadableError, first_few, note
from keras_rs.maps.labels.opening import Labels, LabelSource, label_sources, open_labels
from keras_rs.maps.labels.raster_labels import BLOCK, RasterLabels
from keras_rs.maps.labels.samples import close_groups, linked_groups
from keras_rs.maps.labels.shape_labels import ShapeLabels, feature_list, note_left_out
from keras_rs.maps.labels.vector import VectorSource
from keras_rs.maps.source import check_sizes, open_source
from keras_rs.outputs import PathLike, check_folder, remove_sidecars, staged_folder
from keras_rs.progress import progress
from keras_rs.raster.choice import BandChoice
from keras_rs.raster.locations import RasterLike, as_source
from keras_rs.raster.options import ReadOptions
from keras_rs.raster.reader import Raster
from keras_rs.raster.writer import write_scene
from keras_rs.scenes.discovery.manifest import MANIFEST_NAME, read_manifest
from keras_rs.tables import write_csv

_CHIP_NAME = re.compile(r"r\d+_c\d+\.tif")
_RESERVED_NAMES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)
Corner = tuple[int, int]


class Chip(NamedTuple):
    """A tile's corner and class, and the index of its shape if it has one."""

    top: int
    left: int
    label: str
    shape: int | None = None


def chips(
    raster: RasterLike,
    labels: LabelSource,
    out: PathLike,
    *,
    tile: int = 128,
    stride: int | None = None,
    field: str | None = None,
    layer: str | None = None,
    min_cover: float = 0.8,
    overwrite: bool = False,
    bands: Sequence[int | str] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    skip_unreadable: bool = False,
    nodata: float | str | None = None,
    encoding: str | None = None,
    crs: str | None = None,
    with_rasters: RasterLike | Sequence[RasterLike] = (),
    aoi: VectorSource | None = None,
    mask: LabelSource | None = None,
    keep_clouds: bool = False,
) -> pd.DataFrame:
    """Cuts labelled tiles, called chips, from a raster into a scene set.

    The choice of bands, scale, offset and nodata is stored in each chip. A model that is trained on the
    chips therefore reads the raster in the same way when it maps it.

    Args:
        raster: The imagery, as in `map_raster`.
        labels: Polygons or points in any CRS, as a file or a GeoDataFrame; or a label raster.
        out: The folder for the class folders and `manifest.csv`.
        tile: The side of a chip, in pixels.
        stride: The step between chips, in pixels. By default the tile.
        field: The attribute that holds the class, unless it has a usual name.
        layer: The layer, in a file that has several.
        min_cover: The least share of a chip that its polygon or class must cover.
        overwrite: Replace the chips that an earlier call wrote to `out`.
        bands, scale, offset, nodata: How to read the raster, as in `map_raster`.
        skip_unreadable: Leave out the chips that touch a damaged part of the raster.
        encoding: The encoding of the labels' text, if the file does not state it.
        crs: The CRS of the labels, such as "EPSG:32633", in place of the file's own.
        with_rasters, aoi, mask, keep_clouds: More bands, and the ground to use, as in `map_raster`.

    Returns:
        The manifest: a row per chip, with `path`, `label` and `group`. A split keeps a group on one side.

    Raises:
        KerasRSError: If a file cannot be read, no label lies on the raster, or `out` has chips already.

    Examples:
        >>> import keras_rs
        >>> manifest = keras_rs.chips("ortho.tif", "labels.geojson", "chips", tile=32)
        >>> sorted(set(manifest["label"]))
        ['checks', 'smooth', 'stripes']
    """
    folder = Path(out)
    source = as_source(raster)
    sources = label_sources(labels)
    options = ReadOptions.of(bands, scale, offset, skip_unreadable, nodata)
    options = options.for_raster(with_rasters, aoi, mask, keep_clouds, sources)
    check_sizes(tile=tile, stride=stride)
    if not 0 < min_cover <= 1:
        raise KerasRSError(f"`min_cover` must be above 0 and at most 1; got {min_cover}.")
    check_folder(folder, [MANIFEST_NAME], overwrite, inputs=sources)
    stride = stride or tile
    earlier = _earlier_chips(folder)

    with open_source(source, options) as (image, choice):
        if tile > min(image.shape):
            raise KerasRSError(
                f"{source} is {image.shape[1]} x {image.shape[0]} px, too small for tiles of {tile}. "
                "Lower `tile`."
            )
        with open_labels(sources, image.place, field, layer, encoding, crs) as placed:
            if isinstance(placed, RasterLabels):
                planned = _chips_in_label_raster(placed, tile, stride, min_cover)
            else:
                planned = _chips_in_shapes(placed, tile, stride, min_cover)
        paths = _chip_paths(planned)
        check_folder(folder, paths.values(), overwrite, inputs=image.files)
        with staged_folder(folder) as stage:
            kept = _write_chips(stage, paths, image, tile, choice, options)
            if not kept:
                raise KerasRSError(
                    f"Every label lies on nodata in {source}, or off the ground of interest. "
                    "Check that both show the same place."
                )
            if len(kept) < len(paths):
                damaged = " or damaged" if options.skip_unreadable else ""
                note(f"Left out {len(paths) - len(kept)} chip(s) that are mostly nodata{damaged}.")
            table = _manifest(kept, paths, _chip_groups(kept, placed, tile, stride))
            write_csv(table, stage / MANIFEST_NAME)

    inputs = {path.resolve() for path in image.files}
    _remove(
        path for path in earlier - {folder / path for path in table["path"]} if path.resolve() not in inputs
    )
    _note_thin_classes(table, {chip.label for chip in paths})
    return table


def _chip_paths(planned: Sequence[Chip]) -> dict[Chip, str]:
    """Each chip's file, in a folder with a harmless name for its class. The manifest keeps the real one."""
    folders: dict[str, str] = {}
    for label in sorted({chip.label for chip in planned}):
        name = re.sub(r"[^\w -]", "_", label).strip(" -")[:60] or "_"
        while name.casefold() in map(str.casefold, folders.values()) or _RESERVED_NAMES.fullmatch(name):
            name += "_"
        folders[label] = name
    return {chip: f"{folders[chip.label]}/r{chip.top}_c{chip.left}.tif" for chip in sorted(planned)}


def _write_chips(
    folder: Path, paths: dict[Chip, str], image: Raster, tile: int, choice: BandChoice, options: ReadOptions
) -> list[Chip]:
    """Writes the chips that are at least half valid, and returns those."""
    kept = []
    bands = image.bands()
    with progress("Cutting chips", len(paths)) as advance:
        for chip, path in paths.items():
            advance()
            window = Window(chip.left, chip.top, tile, tile)
            if not image.shows(window):
                continue
            try:
                pixels = image.read(window)
            except UnreadableError:
                if options.skip_unreadable:
                    continue
                raise
            if image.ground(window, pixels.to_float(choice, options)).mean() >= 0.5:
                (folder / path).parent.mkdir(exist_ok=True)
                place = image.place.regrid((tile, tile), (chip.top, chip.left))
                write_scene(folder / path, pixels, place, bands, choice, options)
                kept.append(chip)
    return kept


def _manifest(kept: Sequence[Chip], paths: dict[Chip, str], groups: np.ndarray) -> pd.DataFrame:
    rows = [(paths[chip], chip.label, f"g{group + 1}") for chip, group in zip(kept, groups, strict=True)]
    table = pd.DataFrame(rows, columns=["path", "label", "group"]).drop_duplicates("path")
    return table.sort_values(["label", "path"], ignore_index=True)


def _note_thin_classes(table: pd.DataFrame, planned: set[str]) -> None:
    groups = table.groupby("label")["group"].nunique()
    if lost := sorted(planned - set(groups.index)):
        note(f"These classes lie wholly on nodata, and have no chips: {first_few(lost)}.")
    if (groups == 1).any():
        note(
            "These classes have one group of chips, so none can be held out: "
            f"{first_few(groups.index[groups == 1])}. Label a second place for each."
        )


def _earlier_chips(folder: Path) -> set[Path]:
    """The chips that an earlier call wrote here, and no other file."""
    manifest = folder / MANIFEST_NAME
    with suppress(OSError, KerasRSError):
        files = [entry.file for entry in read_manifest(manifest, manifest, labelled=False).entries]
        return {
            file
            for file in files
            if _CHIP_NAME.fullmatch(file.name) and file.resolve().parent.parent == folder.resolve()
        }
    return set()


def _remove(stale: Iterable[Path]) -> None:
    for path in stale:
        path.unlink(missing_ok=True)
        remove_sidecars(path)
        with suppress(OSError):
            path.parent.rmdir()


def _chips_in_shapes(labels: ShapeLabels, tile: int, stride: int, cover: float) -> list[Chip]:
    """The tiles of which a shape has at least the share `cover`, and one for each smaller shape."""
    full: list[Chip] = []
    partial: list[Chip] = []
    small, crowded = [], []
    for index, shape in enumerate(labels.shapes):
        shares = _shares(labels, index, tile, stride)
        corners = [corner for corner, (kept, _) in shares.items() if kept >= cover]
        # A shape's surroundings may fill its tile, but not what other classes took from the shape itself.
        usable = {
            corner: kept
            for corner, (kept, lost) in shares.items()
            if kept > 0 and lost < kept and lost <= 1 - cover
        }
        if corners:
            full += [Chip(*corner, shape.label, index) for corner in corners]
        elif usable:
            partial.append(Chip(*max(usable, key=usable.__getitem__), shape.label, index))
            small += [] if shape.is_point else [shape]
        else:
            crowded.append(shape)
    if small:
        note(
            f"Too small to cover {cover:.0%} of a tile, so each gives one with its surroundings: "
            f"{feature_list(small)}."
        )
    note_left_out(crowded, "other classes take too much of each tile in them, at this `tile`")
    if not (chips := _one_class_a_tile(labels, full, partial)):
        raise KerasRSError(f"No tile of {tile} px has one class. Trim overlapping shapes, or lower `tile`.")
    return chips


def _shares(labels: ShapeLabels, index: int, tile: int, stride: int) -> dict[Corner, tuple[float, float]]:
    """For each tile on a shape, the shares of it that the shape keeps and that it loses to other classes."""

    def kept_and_lost(window: Window) -> np.ndarray:
        covered = labels.covered(index, window)
        is_own = labels.classes(window) == labels.shape_classes[index]
        return np.stack([covered & is_own, covered & ~is_own])

    left, top, right, bottom = np.clip(labels.shapes[index].geometry.bounds, 0, labels.size[::-1] * 2)
    spans = [(top, bottom), (left, right)]
    if index in labels.spots and not labels.shapes[index].is_point:
        spans = [(at, at + 1) for at in labels.spots[index]]
    tops, lefts = (_origins(*span, size, tile, stride) for span, size in zip(spans, labels.size, strict=True))
    return {
        corner: (np.count_nonzero(kept) / tile**2, np.count_nonzero(lost) / tile**2)
        for corner, (kept, lost) in _tiles(kept_and_lost, tops, lefts, tile)
    }


def _one_class_a_tile(labels: ShapeLabels, full: list[Chip], partial: list[Chip]) -> list[Chip]:
    """A small shape's only tile is not also its surroundings'. Other tiles with two classes go."""
    taken = {(chip.top, chip.left): chip.label for chip in partial}
    chips = partial + [chip for chip in full if taken.get((chip.top, chip.left), chip.label) == chip.label]
    claims = defaultdict(set)
    for chip in chips:
        claims[chip.top, chip.left].add(chip.label)
    if shared := {chip.shape for chip in chips if len(claims[chip.top, chip.left]) > 1}:
        features = feature_list(shape for index, shape in enumerate(labels.shapes) if index in shared)
        note(f"Left out the tiles that different classes share, of {features}.")
    return [chip for chip in chips if len(claims[chip.top, chip.left]) == 1]


def _origins(low: float, high: float, size: int, tile: int, stride: int) -> list[int]:
    """As many tiles as fit from `low` to `high`, and at least one, centred."""
    count = max(math.floor((high - low + 0.5 - tile) / stride), 0) + 1
    first = round((low + high - tile - (count - 1) * stride) / 2)
    if low == high:  # Rounding must not move a point's tile off its pixel.
        first = min(max(first, math.floor(low) - tile + 1), math.floor(low))
    return sorted({min(max(first + step * stride, 0), size - tile) for step in range(count)})


def _tiles(
    read: Callable[[Window], np.ndarray], tops: Sequence[int], lefts: Sequence[int], tile: int
) -> Iterator[tuple[Corner, np.ndarray]]:
    """Each tile of a grid, from windows that hold many."""
    runs = [
        [list(run) for _, run in itertools.groupby(axis, lambda at: at // BLOCK)] for axis in (tops, lefts)
    ]
    for rows, columns in itertools.product(*runs):
        block = read(Window(columns[0], rows[0], columns[-1] - columns[0] + tile, rows[-1] - rows[0] + tile))
        for top, left in itertools.product(rows, columns):
            yield (top, left), block[..., top - rows[0] :, left - columns[0] :][..., :tile, :tile]


def _chips_in_label_raster(labels: RasterLabels, tile: int, stride: int, cover: float) -> list[Chip]:
    tops, lefts = (range(0, side - tile + 1, stride) for side in labels.size)
    chips = []
    for corner, classes in _tiles(labels.classes, tops, lefts, tile):
        counts = np.bincount(classes[classes >= 0], minlength=1)
        if counts.max() >= cover * tile**2:
            chips.append(Chip(*corner, labels.class_names[counts.argmax()]))
    if not chips:
        raise KerasRSError(
            f"No tile of {tile} px is {cover:.0%} one class in {labels.path}. "
            "Its labels may lie outside the raster; if not, lower `tile` or `min_cover`."
        )
    return chips


def _chip_groups(chips: Sequence[Chip], labels: Labels, tile: int, stride: int) -> np.ndarray:
    """A group number for each chip. Chips that overlap share one, as do those of shapes that lie together.

    A label raster has no shapes, so there neighbours of one class do.
    """
    corners = np.array([(chip.top, chip.left) for chip in chips])
    tree = KDTree(corners)
    overlaps = tree.query_pairs(tile - 0.5, p=np.inf, output_type="ndarray")
    if isinstance(labels, ShapeLabels):
        groups = close_groups(labels.shapes)[np.array([chip.shape for chip in chips])]
        _, firsts, inverse = np.unique(groups, return_index=True, return_inverse=True)
        links = np.column_stack([np.arange(len(chips)), firsts[inverse]])
    else:
        links = tree.query_pairs(max(tile, stride), p=1, output_type="ndarray")
        names = np.array([chip.label for chip in chips])[links]
        links = links[names[:, 0] == names[:, 1]]
    return linked_groups(np.vstack([overlaps, links]).T, len(chips))
