"""Cross-validates and fits a model that answers per cell, on a raster's labelled pixels."""

import functools
import math
import pkgutil
import warnings
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from keras_rs.classifier.metadata import Metadata
from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.inference.trained import TrainedModel
from keras_rs.layers.layout import standard_config
from keras_rs.maps.cells import CellModel, features_at
from keras_rs.maps.learning.candidates import Candidate
from keras_rs.maps.learning.labelled_raster import LabelledRaster
from keras_rs.maps.refinement import spectral_features
from keras_rs.maps.tiling import Layout
from keras_rs.models.registry import Architecture
from keras_rs.progress import progress
from keras_rs.raster.missing import without_gaps
from keras_rs.scenes.orientations import VIEW_ORDER, dihedral
from keras_rs.threads import map_ahead, one_blas_thread
from keras_rs.training.calibration import calibrated, fit_temperature
from keras_rs.training.job import without_folders
from keras_rs.training.linear_head import LinearHead, fit_linear_head, grouped_folds
from keras_rs.version import __version__

# The examples that are drawn on made edges. Together they weigh half as much as the shapes.
_EDGE_EXAMPLES = 1800
_EDGE_SHARE = 0.5
# The share of them that lie on made lines, if the cells are single pixels.
_LINE_SHARE = 1 / 3
# A backbone's map is about as good with a third of this or thrice as much, so none is searched for.
_BACKBONE_DECAY = 0.1
# The pixels that stand for the whole raster, and the cells of the pieces that they are drawn from.
_POOL = 4000
_POOL_CELLS = 2**16
_FEWEST_POOL_PIECES = 64
# A spectrum tells a class if it finds half of the held-out pixels with this precision, and if following it
# costs at most this much of the held-out accuracy.
_PLAIN_PRECISION = 0.9
_PLAIN_COST = 0.002


class _Examples(NamedTuple):
    """What a classifier is fitted to, and which of the examples each sample is."""

    features: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    groups: np.ndarray
    of_sample: np.ndarray


class CellProbe:
    """One candidate's network, and the classifier of the features that it gives the raster."""

    def __init__(
        self, raster: LabelledRaster, entry: Architecture, recipe: Any, candidate: Candidate
    ) -> None:
        tile, stride, has_backbone = candidate
        if not has_backbone:  # Local statistics are the same in every view.
            recipe = replace(recipe, weights=None, config=None, views=1)
        names = tuple(raster.samples.class_names)
        seed = raster.seed
        build = pkgutil.resolve_name(str(entry.for_cells))
        limits = _usual_values(raster) if raster.is_series else None
        with standard_config():
            fitted, piece = build(len(names), raster.imagery, recipe, seed, tile, stride, limits=limits)
        imagery = replace(raster.imagery, tile_size=(piece, piece))
        record = without_folders(asdict(recipe)) | candidate._asdict()
        metadata = Metadata(entry.name, names, imagery, record, seed, __version__, cell_size=stride)
        self.raster = raster
        self.candidate = candidate
        self.model = SceneClassifier(fitted.preparation, fitted.network, metadata)
        self.trained = open_probe(self.model, recipe)

    @property
    def held_out_logits(self) -> np.ndarray:
        """Each sample's logits from a fit without its group, or NaN."""
        return self._cross_validated[1][self._examples.of_sample]

    def fit(self) -> tuple[SceneClassifier, np.ndarray]:
        """The model that all shapes train, and the held-out logits of the same recipe."""
        samples = self.raster.samples
        examples = self._examples
        head = self._fit_head(slice(None), self._cross_validated[0], iterations=100)
        features = examples.features[examples.of_sample]
        targets = np.eye(len(samples.class_names))[samples.labels]
        metadata = calibrated(
            self.model.metadata, self.held_out_logits, targets, features, samples.groups, samples.weights
        )

        # People draw as many shapes for a rare class as for a common one. So the shapes' shares give way to
        # those that the model finds in the raster: one step of Saerens, Latinne and Decaestecker (2002).
        shift = np.zeros(len(samples.class_names), np.float32)
        # Points lie at edges too, and so place the borders between classes by themselves.
        strength = np.average(~samples.shapes["is_point"][samples.table["shape"]], weights=samples.weights)
        if strength and len(pool := random_cells(self.raster, self.trained)):
            logits = head.logits(cell_features(self.raster, self.trained, pool)[1])
            mapped = softmax(logits / metadata.temperature, axis=1).mean(axis=0).clip(1 / len(pool))
            drawn = np.average(targets, axis=0, weights=samples.weights)
            shift[:] = strength * metadata.temperature * np.log(mapped / drawn)
        self.model.network.get_layer("logits").set_weights([head.kernel, head.bias + shift])
        model = SceneClassifier(self.model.preparation, self.model.network, metadata)
        return model, self.held_out_logits + shift

    @functools.cached_property
    def _cross_validated(self) -> tuple[float, np.ndarray]:
        """The decay, and the examples' held-out logits with it."""
        features, targets, weights, groups, _ = self._examples
        seed = self.raster.seed
        if not self.candidate.has_backbone:  # Only the chosen candidate needs a full fit to all examples.
            head = fit_linear_head(features, targets, weights, groups, seed=seed, iterations=1)
            return head.decay, head.held_out_logits
        logits = np.full_like(targets, np.nan)
        folds = grouped_folds(targets.argmax(axis=1), groups, seed)
        heads = map_ahead(lambda fold: self._fit_head(fold[0], _BACKBONE_DECAY, iterations=30), folds)
        # Each fit sets these too. They hold for the process, so fits side by side would undo each other's.
        with one_blas_thread(), warnings.catch_warnings(action="ignore"):
            for (_, held), head in zip(folds, heads, strict=True):
                logits[held] = head.logits(features[held])
        return _BACKBONE_DECAY, logits

    def _fit_head(self, rows: Any, decay: float, iterations: int) -> LinearHead:
        features, targets, weights = (values[rows] for values in self._examples[:3])
        return fit_linear_head(features, targets, weights, decay=decay, iterations=iterations)

    @functools.cached_property
    def _examples(self) -> _Examples:
        samples = self.raster.samples
        views = samples.ranks % self.model.recipe["views"]
        # Samples that share a cell and a view are one example.
        places = np.column_stack([samples.positions // self.candidate.stride, views, samples.table["shape"]])
        _, rows, example_of = np.unique(places, axis=0, return_index=True, return_inverse=True)
        weights = np.bincount(example_of, samples.weights)
        features = cell_features(self.raster, self.trained, samples.positions[rows], views[rows])[1]
        # A backbone knows edges from its pretraining, and made ones only mislead it.
        if self.raster.patches and not self.candidate.has_backbone:
            on_edges, origins = self._made_edges()
            features = np.vstack([features, on_edges])
            rows = np.append(rows, origins)
            weights = np.append(weights, np.full(len(origins), _EDGE_SHARE * weights.sum() / len(origins)))
        targets = np.eye(len(samples.class_names))[samples.labels[rows]]
        return _Examples(features, targets, weights, samples.groups[rows], example_of)

    def _made_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The features of cells in patchworks of the shapes, and the sample whose patch each lies on.

        Shapes lie in interiors. From them alone, any contrast looks like the class with the roughest texture,
        and a thin line like its surroundings.
        """
        random = np.random.default_rng(self.raster.seed)
        origins, patches = (np.array(parts) for parts in zip(*self.raster.patches, strict=True))
        piece = self.model.tile_size[0]
        side = patches.shape[1] if self.candidate.tile > patches.shape[1] // 2 else patches.shape[1] // 2
        across = math.ceil(piece / side)
        grid = (math.ceil(len(patches) / across**2), across, across)

        def spread(blocks: np.ndarray) -> np.ndarray:
            return blocks.repeat(side, 1).repeat(side, 2)[:, :piece, :piece]

        owners = spread(random.integers(len(patches), size=grid))
        examples = random.integers(owners.shape, size=(_EDGE_EXAMPLES, 3))
        offsets = np.arange(piece) % side
        if self.candidate.stride == 1:  # Half of the blocks get a line of another patch, 1 or 2 px wide.
            below_middle = offsets[:, None] - side // 2
            on_line = (below_middle >= 0) & (below_middle < spread(random.choice([0, 0, 1, 2], grid)))
            owners = np.where(on_line, spread(random.integers(len(patches), size=grid)), owners)
            on_lines = random.permutation(np.argwhere(on_line))[: int(_LINE_SHARE * _EDGE_EXAMPLES)]
            examples[: len(on_lines)] = on_lines
        inner = offsets + (patches.shape[1] - side) // 2
        pieces = (patches[piece_owners, inner[:, None], inner] for piece_owners in owners)
        features = _features(self.trained, pieces, len(owners), examples[:, 0], examples[:, 1:])
        return features, origins[owners[*examples.T]]


def open_probe(model: SceneClassifier | Path, recipe: Any) -> TrainedModel:
    """A cell probe that keeps its backbone's maps, for the next step and for the next run."""
    return TrainedModel(model, "float32" if recipe.precision == "auto" else recipe.precision, keep=True)


def _usual_values(raster: LabelledRaster) -> np.ndarray:
    """Per band, the least and the greatest value that is usual in any class.

    Values beyond them tell no class better. A cloud that is clipped to them is outvoted by the other dates.
    """
    pixels = np.where(np.isnan(raster.pixels), raster.imagery.mean, raster.pixels)
    labels = raster.samples.labels
    ranges = np.array([np.quantile(pixels[labels == label], [0.1, 0.9], axis=0) for label in set(labels)])
    return np.array([ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0)])


def plain_spectra(raster: LabelledRaster, held_out_logits: np.ndarray) -> dict[str, Any] | None:
    """A classifier of single pixels, with the classes that it tells well enough to overrule the cells."""
    samples = raster.samples
    low, high = np.nanmin(raster.pixels, axis=0), np.nanmax(raster.pixels, axis=0)
    spectra = {
        "centre": ((low + high) / 2).tolist(),
        "spread": np.where(high > low, (high - low) / 2, 1).tolist(),
    }
    features = np.nan_to_num(spectral_features(raster.pixels, spectra))
    targets = np.eye(len(samples.class_names))[samples.labels]
    head = fit_linear_head(features, targets, samples.weights, samples.groups, seed=raster.seed)
    is_judged = np.isfinite(head.held_out_logits + held_out_logits).all(axis=1)
    is_judged &= ~samples.table.duplicated(["row", "column"]).to_numpy()
    if not is_judged.any():
        return None
    logits = head.held_out_logits[is_judged]
    targets = targets[is_judged]
    temperature = fit_temperature(logits, targets, False)
    is_told = softmax(logits / temperature, axis=1) > 0.5
    hits = (is_told * targets).sum(axis=0)
    was_right = (held_out_logits.argmax(axis=1) == samples.labels)[is_judged]
    gain = (hits - is_told[was_right].sum(axis=0)) / len(targets)
    is_precise = hits >= _PLAIN_PRECISION * (is_told.sum(axis=0) + 1)
    is_plain = is_precise & (2 * hits >= targets.sum(axis=0)) & (gain >= -_PLAIN_COST)
    weights = {"kernel": (head.kernel / temperature).tolist(), "bias": (head.bias / temperature).tolist()}
    return spectra | weights | {"classes": np.flatnonzero(is_plain).tolist()} if is_plain.any() else None


def cell_features(
    raster: LabelledRaster, trained: TrainedModel, positions: np.ndarray, views: np.ndarray | int = 0
) -> list[np.ndarray]:
    """The probabilities and the features of the cells at these rows and columns, each in one of the views.

    The first view's pieces are the map's tiles. Each other view has a fixed grid of its own. So the backbone
    sees no pixels twice, whatever the labels are.
    """
    layout = Layout.of(trained, raster.image.shape)
    side = layout.down.tile
    views = np.broadcast_to(views, len(positions))
    shifts = np.random.default_rng(raster.seed).integers(side, size=(len(VIEW_ORDER), 2))[views]
    corners = raster.corners((positions + shifts) // side * side - shifts + side // 2, side)
    corners[views == 0] = layout.nearest_corners(positions[views == 0])
    pieces, piece_of = np.unique(np.column_stack([corners, views]), axis=0, return_inverse=True)

    turned = positions - corners
    for view in np.unique(views):  # Turning the pixels' own numbers shows where each has gone.
        numbers = np.arange(side**2).reshape(side, side, 1)
        moved_to = dihedral(numbers, VIEW_ORDER[view]).argsort(axis=None).reshape(side, side)
        turned[views == view] = np.transpose(np.divmod(moved_to[*turned[views == view].T], side))
    images = (
        dihedral(without_gaps(raster.tile(top, left, side)), VIEW_ORDER[view]) for top, left, view in pieces
    )
    features = _features(trained, images, len(pieces), piece_of, turned)
    return [trained.part(CellModel).probabilities_of(features), features]


def random_cells(raster: LabelledRaster, trained: TrainedModel) -> np.ndarray:
    """The rows and columns of valid pixels all over the raster, in as many tiles as are quick to classify."""
    layout = Layout.of(trained, raster.image.shape)
    tiles = max(_POOL_CELLS * layout.down.stride**2 // layout.down.tile**2, _FEWEST_POOL_PIECES)
    return raster.random_pixels(layout, tiles, _POOL)


def _features(
    trained: TrainedModel,
    pieces: Iterable[np.ndarray],
    count: int,
    piece_of: np.ndarray,
    positions: np.ndarray,
) -> np.ndarray:
    """The features at pixels of `count` pieces. `piece_of` says which piece each pixel lies in."""
    side = trained.metadata.imagery.tile_size[0]
    parts = []
    with progress("Describing the ground", count) as advance, one_blas_thread():
        for number, maps in enumerate(trained.part(CellModel).feature_maps(pieces, count)):
            cells = (positions[piece_of == number] + 0.5) * len(maps[-1]) // side
            parts.append(features_at(maps, *cells.astype(int).T))
            advance()
    return np.vstack(parts)[np.argsort(piece_of, kind="stable").argsort()]
