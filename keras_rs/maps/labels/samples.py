"""Draws labelled pixels from each shape, in memory that does not grow with the labelled ground."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import shapely
from rasterio.windows import Window
from scipy import ndimage
from scipy.sparse import coo_array, csgraph

from keras_rs.errors import KerasRSError, first_few, note
from keras_rs.maps.labels.opening import Labels
from keras_rs.maps.labels.seen_ground import outline_of
from keras_rs.maps.labels.shape_labels import ShapeLabels, note_left_out
from keras_rs.progress import progress

# A large shape's pixels come from a few blocks of this side, so that few tiles hold them all.
_BLOCK = 64
_PER_BLOCK = 128
_BLOCKS = 400
_SAMPLES = 5000
_WIDEST = 128
_MOST_REGIONS = 500
# Shapes are close within this share of the gap that they would have if evenly spread. Random points then
# form only small groups. The reach is at least a pixel's diagonal, and at most a small field.
_CLOSE_SHARE = 0.75
_REACH = (1.5, 16)


@dataclass(frozen=True)
class Samples:
    """Labelled pixels. In a label raster, each connected region of a class counts as a shape.

    Attributes:
        table: `row`, `column`, `label` and `shape`. A shape gives pixels in proportion to its width, so one
            that is small gives the same pixel several times.
        shapes: By shape, its `label`; its `width`, which is the root of its pixels; whether it `is_point`;
            its `group`; the `feature` and `file` by which the user knows it; and its `geometry` in pixels.
        ground: All labelled ground that has valid pixels, in pixels.
    """

    class_names: list[str]
    table: pd.DataFrame
    shapes: pd.DataFrame
    ground: shapely.Geometry = field(default_factory=shapely.Polygon)

    @property
    def labels(self) -> np.ndarray:
        """Each sample's index into `class_names`."""
        return self.table["label"].to_numpy()

    @property
    def positions(self) -> np.ndarray:
        """Each sample's row and column."""
        return self.table[["row", "column"]].to_numpy()

    @property
    def ranks(self) -> np.ndarray:
        """Each sample's number within its shape."""
        return self.table.groupby("shape").cumcount().to_numpy()

    @property
    def weights(self) -> np.ndarray:
        """Each sample's weight. A polygon's add up to its width, and a point's to that of a usual polygon."""
        widths = self.shapes["width"].clip(upper=_WIDEST)
        is_point = self.shapes["is_point"]
        if not is_point.all():
            widths = widths.mask(is_point, widths[~is_point].median())
        weights = (widths / self.table["shape"].value_counts())[self.table["shape"]].to_numpy()
        return weights / weights.mean()

    @property
    def groups(self) -> np.ndarray:
        """Each sample's group of shapes, which is held out as one. Its number is that of its first shape."""
        return self.shapes["group"][self.table["shape"]].to_numpy()

    @property
    def lone_classes(self) -> list[str]:
        """The classes that have one group, which therefore cannot be held out."""
        counts = self.shapes.groupby("label")["group"].nunique()
        return [self.class_names[label] for label in counts.index[counts == 1]]


def close_groups(shapes: pd.DataFrame) -> np.ndarray:
    """A group number for each shape. Those of one class that lie close together share one.

    A shape's own width counts against the reach, so points in one field share a group, and large polygons
    only if they touch.
    """
    geometries = shapes["geometry"].to_numpy()
    labels = shapes["truth"].to_numpy()
    left, top, right, bottom = shapely.total_bounds(geometries)
    even_gap = math.sqrt((right - left) * (bottom - top) / len(shapes))
    reach = min(_CLOSE_SHARE * even_gap, _REACH[1]) - np.sqrt(shapely.area(geometries))
    links = shapely.STRtree(geometries).query(geometries, "dwithin", reach.clip(_REACH[0]))
    return linked_groups(links[:, labels[links[0]] == labels[links[1]]], len(shapes))


def linked_groups(links: np.ndarray, count: int) -> np.ndarray:
    """A group number for each of `count` items, where each column of `links` joins two."""
    graph = coo_array((np.ones(links.shape[1]), tuple(links)), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1]


def draw_samples(labels: Labels, is_valid: Callable[[Window], np.ndarray], seed: int) -> Samples:
    """Samples of every shape that lies on valid pixels."""
    random = np.random.default_rng(seed)
    windows = labels.windows()
    most_blocks = max(_BLOCKS // len(labels.shapes), 2) if isinstance(labels, ShapeLabels) else 2
    pixels = pd.DataFrame()
    areas = pd.Series(dtype=float)
    ground = []
    with progress("Reading labels", len(windows)) as advance:
        for number, window in enumerate(windows):
            found = _labelled_pixels(labels, window, number, is_valid)
            is_labelled = np.zeros((window.height, window.width), bool)
            is_labelled[found["row"] - window.row_off, found["column"] - window.col_off] = True
            ground.append(outline_of(is_labelled, window))
            areas = areas.add(found["shape"].value_counts(), fill_value=0)
            pixels = pd.concat([pixels, _by_block(found, random)], ignore_index=True)
            pixels = pixels[pixels.groupby("shape")["wait"].rank("dense") <= most_blocks].sort_values("order")
            if not isinstance(labels, ShapeLabels):
                pixels = _with_few_regions(pixels, len(labels.class_names))
                areas = areas[pixels["shape"].unique()]
            advance()
    class_names = _present_classes(labels, pixels)
    pixels["label"] = np.unique(pixels["label"], return_inverse=True)[1]
    shapes = pixels.groupby("shape")[["label"]].first().assign(width=np.sqrt(areas))
    if isinstance(labels, ShapeLabels):
        used = labels.shapes.loc[shapes.index]
        shapes = shapes.join(used[["is_point", "feature", "file", "geometry"]])
        shapes["group"] = shapes.index.to_series().groupby(close_groups(used)).transform("min")
        note_left_out(labels.shapes.drop(used.index), "they lie on nodata or under other shapes")
    else:
        shapes = shapes.assign(is_point=False, file=labels.name, geometry=None, group=shapes.index)
        shapes["feature"] = np.arange(1, len(shapes) + 1).astype(str)
    shares = shapes["width"].clip(upper=_WIDEST)
    counts = np.ceil(shares * min(_SAMPLES / shares.sum(), 16)).astype(int)
    rows = [np.resize(rows, counts[shape]) for shape, rows in pixels.groupby("shape").indices.items()]
    table = pixels.iloc[np.concatenate(rows)][["row", "column", "label", "shape"]]
    return Samples(class_names, table.reset_index(drop=True), shapes, _joined(ground))


def _joined(geometries: Sequence[shapely.Geometry]) -> shapely.Geometry:
    """Their union, by halves. `union_all` joins each part on its own, which is slow for thousands."""
    half = len(geometries) // 2
    return _joined(geometries[:half]) | _joined(geometries[half:]) if half else geometries[0]


def _labelled_pixels(
    labels: Labels, window: Window, number: int, is_valid: Callable[[Window], np.ndarray]
) -> pd.DataFrame:
    if isinstance(labels, ShapeLabels):
        owners = labels.owners(window)
        classes = np.append(labels.shapes["truth"], -1).astype(np.int32)[owners]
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
            "Check `field`, and that both files show the same place."
        )
    if lost := [name for name in labels.class_names if name not in present]:
        note(f"These classes have no valid pixel, and are not in the map: {first_few(lost)}.")
    return present
