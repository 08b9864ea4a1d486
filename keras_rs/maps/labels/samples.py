"""Draws labelled pixels from each shape, in memory that does not grow with the labelled ground."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from rasterio.windows import Window
from scipy import ndimage

from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.maps.labels.opening import Labels
from keras_rs.maps.labels.shape_labels import ShapeLabels
from keras_rs.progress import progress

# A large shape's pixels come from a few blocks of this side, so that few tiles hold them all.
_BLOCK, _PER_BLOCK, _BLOCKS = 64, 128, 400
_SAMPLES, _WIDEST, _MOST_REGIONS = 5000, 128, 500


@dataclass(frozen=True)
class Samples:
    """Labelled pixels. In a label raster, each connected region of a class counts as a shape.

    Attributes:
        table: `row`, `column`, `label` and `shape`. A shape gives pixels in proportion to its width, so one
            that is small gives the same pixel several times.
        shapes: By shape, its `label`; its `width`, which is the root of its pixels; whether it `is_point`;
            and the `feature` by which the user knows it.
    """

    class_names: list[str]
    table: pd.DataFrame
    shapes: pd.DataFrame

    @property
    def labels(self) -> np.ndarray:
        """Each sample's index into `class_names`."""
        return self.table["label"].to_numpy()

    @property
    def positions(self) -> np.ndarray:
        """Each sample's row and column."""
        return self.table[["row", "column"]].to_numpy()

    @property
    def weights(self) -> np.ndarray:
        """Each sample's weight. A polygon's add up to its width, and a point's to that of a usual polygon."""
        widths, is_point = self.shapes["width"].clip(upper=_WIDEST), self.shapes["is_point"]
        if not is_point.all():
            widths = widths.mask(is_point, widths[~is_point].median())
        weights = (widths / self.table["shape"].value_counts())[self.groups].to_numpy()
        return weights / weights.mean()

    @property
    def groups(self) -> np.ndarray:
        """Each sample's shape."""
        return self.table["shape"].to_numpy()

    @property
    def lone_classes(self) -> list[str]:
        """The classes that have one shape, which therefore cannot be held out."""
        return [self.class_names[at] for at in np.flatnonzero(np.bincount(self.shapes["label"]) == 1)]


def draw_samples(labels: Labels, is_valid: Callable[[Window], np.ndarray], seed: int) -> Samples:
    """Samples of every shape that lies on valid pixels."""
    random, windows = np.random.default_rng(seed), labels.windows()
    most_blocks = max(_BLOCKS // len(labels.shapes), 2) if isinstance(labels, ShapeLabels) else 2
    pixels, areas = pd.DataFrame(), pd.Series(dtype=float)
    with progress("Reading labels", len(windows)) as advance:
        for number, window in enumerate(windows):
            found = _labelled_pixels(labels, window, number, is_valid)
            areas = areas.add(found["shape"].value_counts(), fill_value=0)
            pixels = _thinned(pd.concat([pixels, _by_block(found, random)]), most_blocks)
            if not isinstance(labels, ShapeLabels):
                pixels = _with_few_regions(pixels, len(labels.class_names))
                areas = areas[pixels["shape"].unique()]
            advance()
    class_names = _present_classes(labels, pixels)
    pixels["label"] = np.unique(pixels["label"], return_inverse=True)[1]
    shapes = pixels.groupby("shape")[["label"]].first().assign(width=np.sqrt(areas))
    if isinstance(labels, ShapeLabels):
        shapes["is_point"] = [labels.shapes[at].is_point for at in shapes.index]
        shapes["feature"] = [labels.shapes[at].feature for at in shapes.index]
    else:
        shapes = shapes.assign(is_point=False, feature=[str(n) for n in range(1, len(shapes) + 1)])
    shares = shapes["width"].clip(upper=_WIDEST)
    counts = np.ceil(shares * min(_SAMPLES / shares.sum(), 16)).astype(int)
    rows = [np.resize(rows, counts[shape]) for shape, rows in pixels.groupby("shape").indices.items()]
    table = pixels.iloc[np.concatenate(rows)][["row", "column", "label", "shape"]]
    return Samples(class_names, table.reset_index(drop=True), shapes)


def _labelled_pixels(
    labels: Labels, window: Window, number: int, is_valid: Callable[[Window], np.ndarray]
) -> pd.DataFrame:
    if isinstance(labels, ShapeLabels):
        owners = labels.owners(window)
        classes = np.where(owners >= 0, labels.shape_classes[owners], -1)
    else:
        classes = labels.classes(window)
        owners = np.full(classes.shape, number << 32, np.int64)
        for label in np.unique(classes[classes >= 0]):
            regions = ndimage.label(classes == label, np.ones((3, 3)))[0]
            owners = np.where(regions > 0, regions + owners.max(), owners)
    rows, columns = np.nonzero((classes >= 0) & is_valid(window) if (classes >= 0).any() else classes >= 0)
    places = {"row": rows + window.row_off, "column": columns + window.col_off}
    return pd.DataFrame(places | {"label": classes[rows, columns], "shape": owners[rows, columns]})


def _by_block(pixels: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """A few random pixels of each shape in each block, with a `wait` that is shorter for a fuller block."""
    pixels = pixels.assign(order=random.random(len(pixels))).sort_values("order")
    blocks = pixels.groupby(["shape", pixels["row"] // _BLOCK, pixels["column"] // _BLOCK])
    sizes = blocks["order"].transform("size")
    pixels["wait"] = random.exponential(size=blocks.ngroups)[blocks.ngroup().to_numpy(int)] / sizes
    return pixels[blocks.cumcount() < _PER_BLOCK]


def _thinned(pixels: pd.DataFrame, most_blocks: int) -> pd.DataFrame:
    pixels = pixels.reset_index(drop=True)
    return pixels[pixels.groupby("shape")["wait"].rank("dense") <= most_blocks].sort_values("order")


def _with_few_regions(pixels: pd.DataFrame, class_count: int) -> pd.DataFrame:
    """Keeps some regions of each class at random, large ones more likely."""
    regions = pixels.groupby("shape").agg(label=("label", "first"), wait=("wait", "min"))
    ranks = regions.groupby("label")["wait"].rank("first")
    return pixels[pixels["shape"].isin(regions.index[ranks <= math.ceil(_MOST_REGIONS / class_count)])]


def _present_classes(labels: Labels, pixels: pd.DataFrame) -> list[str]:
    present = [labels.class_names[at] for at in np.unique(pixels["label"])]
    if len(present) < 2:
        found = f"only the class {present[0]!r} does" if present else "none does"
        raise KerasRSError(
            f"A map needs two classes or more that lie on valid pixels of the raster, and {found}. "
            "Check --field, and that both files show the same place."
        )
    if isinstance(labels, ShapeLabels):
        used = set(pixels["shape"])
        if unused := [shape.feature for at, shape in enumerate(labels.shapes) if at not in used]:
            warn(
                "Left out, because they lie on nodata or under other shapes: "
                f"the features {first_few(dict.fromkeys(unused))}."
            )
    if lost := [name for name in labels.class_names if name not in present]:
        warn(f"These classes have no valid pixel, and are not in the map: {first_few(lost)}.")
    return present
