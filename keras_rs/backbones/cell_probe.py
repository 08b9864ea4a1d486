"""The cell probe: a linear classifier for each cell of a tile, on local statistics and DINOv2's tokens."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
from keras import layers

from keras_rs.backbones.backbone import stage_maps
from keras_rs.backbones.builders import backbone, dinov2
from keras_rs.backbones.cell_probe_recipes import CellProbeRecipe
from keras_rs.classifier.building import Activation, InputShape, build_model, builder, image_input
from keras_rs.classifier.structure import Stage, Structure, structure_of
from keras_rs.errors import KerasRSError
from keras_rs.layers.statistics import LocalStatistics
from keras_rs.raster.imagery import Imagery
from keras_rs.training.inputs import min_max_normalisation
from keras_rs.training.job import Fitted, Job
from keras_rs.training.linear_probe import fit_probe
from keras_rs.training.stages import joined
from keras_rs.training.warm_start import copy_features

# The blocks whose tokens are used, as shares of the depth. Later ones describe the tile more than the place.
_DEPTHS = (1 / 3, 1 / 2, 3 / 4)
_INPUT_SIDE = 224
_WIDTHS, _PROJECTIONS = 5, 256
# Local statistics need no whole tile, so they are computed on pieces of at least this side, which is faster.
_LEAST_PIECE = 112


@builder
def cell_probe(
    num_classes: int,
    input_shape: InputShape = (None, None, 3),
    *,
    weights: str | None = "facebook/dinov2-small",
    config: Mapping[str, Any] | None = None,
    rgb_bands: Sequence[int] | None = None,
    cells: int = 28,
    sigmas: Sequence[float] = (32, 16, 8, 4, 2),
    mean: float | Sequence[float] = 127.5,
    variance: float | Sequence[float] = 64.0**2,
    classifier_activation: Activation = "softmax",
    seed: int | None = None,
) -> keras.Model:
    """Builds the default model of `train_map`. It takes pixels from 0 to 255.

    Its layer `logits` has an answer for each cell of the image, and its output is their mean.

    Args:
        num_classes: The number of classes.
        input_shape: Height, width and bands. Unless that is a square, images are resized to 224 px.
        weights: The name of a backbone for red, green and blue, as in `backbone`.
        config, rgb_bands: As in `dinov2`. With neither weights nor a config, there is no backbone.
        cells: The rows, and the columns, of cells.
        sigmas: The widths of the Gaussians under which each band's statistics are taken, in pixels.
        mean, variance: Those of the pixels, for all bands or for each.
        classifier_activation: "softmax", "sigmoid" for several labels per scene, or None for logits.
        seed: For the weights that are not pretrained.

    Returns:
        A plain Keras model.

    Raises:
        KerasRSError: If an argument is out of range, or the weights cannot be had or do not fit.

    Examples:
        >>> import keras_rs
        >>> keras_rs.cell_probe(4, weights=None).get_layer("logits").output.shape
        (None, 28, 28, 4)
    """
    image = pixels = image_input(num_classes, input_shape)
    if input_shape[0] is None or input_shape[0] != input_shape[1]:
        pixels = layers.Resizing(_INPUT_SIDE, _INPUT_SIDE, name="square")(image)
    parts = []
    origin = None
    if weights or config:
        build = (
            functools.partial(backbone, weights)
            if weights
            else functools.partial(dinov2, weights=None, config=config)
        )
        trunk = build(None, pixels.shape[1:], include_top=False, rgb_bands=rgb_bands, seed=seed)
        origin = structure_of(trunk).origin
        tokens = _token_maps(trunk, pixels)
        parts.append(layers.Resizing(cells, cells, name="token_cells")(tokens))  # 28 x 28 x 1152
    x = layers.Normalization(mean=mean, variance=variance, name="z_scores")(pixels)
    x = LocalStatistics(cells, sigmas, name="statistics")(x)  # 28 x 28 x 30
    parts += [x, _random_projections(x, seed)]  # 28 x 28 x 256
    x = layers.Dense(num_classes, kernel_initializer="zeros", name="logits")(joined(parts, "features"))
    logits = layers.GlobalAveragePooling2D(name="mean")(x)
    structure = Structure([Stage("features", None)], pixels="0_to_255", per_cell=True, origin=origin)
    return build_model(image, logits, classifier_activation, "cell_probe", structure)


def fit(job: Job[CellProbeRecipe]) -> Fitted:
    """Fits the probe to labelled scenes, each by the mean of its cells."""
    side = max(job.imagery.tile_size)
    fitted, _ = for_cells(
        job.class_count, job.imagery, job.recipe, job.seed, side, max(side // 8, 1), piece=side
    )
    fitted.views = job.recipe.views
    if job.start is not None:
        copy_features(job.start, fitted.network)
    return fit_probe(job, fitted, is_frozen=True)


def for_cells(
    classes: int, imagery: Imagery, recipe: CellProbeRecipe, seed: int, tile: int, stride: int, piece: int = 0
) -> tuple[Fitted, int]:
    """The untrained probe for cells of `stride` px, and the side of the `piece` of imagery that it takes."""
    if recipe.has_backbone:  # A small tile is enlarged twice, so that a token covers 7 px.
        piece = tile
        step = recipe.size_step()
        side = min(step * math.ceil(2 * tile / step), _INPUT_SIDE)
    else:
        side = piece = piece or stride * math.ceil(max(_LEAST_PIECE, 4 * tile) / stride)
    sigma = tile / (7 if recipe.has_backbone else 4)
    rgb = recipe.rgb_bands or imagery.rgb_bands
    preparation = min_max_normalisation(imagery, side, top=255, together=[band - 1 for band in rgb])
    sigmas = [max(sigma / 2**step, stride / 4, 0.25) * side / piece for step in range(_WIDTHS)]
    network = cell_probe(
        classes,
        preparation.output_size,
        weights=recipe.weights,
        config=recipe.config,
        rgb_bands=rgb,
        cells=math.ceil(piece / stride),
        sigmas=list(dict.fromkeys(sigmas)),
        mean=((imagery.mean - preparation.centre) / preparation.spread).tolist(),
        variance=np.square(np.where(imagery.std, imagery.std, 1) / preparation.spread).tolist(),
        classifier_activation=None,
        seed=seed,
    )
    return Fitted(preparation, network), piece


def _token_maps(trunk: keras.Model, pixels: keras.KerasTensor) -> keras.KerasTensor:
    """Some of the trunk's stages side by side, each at the size of the first."""
    if structure_of(trunk).pixels != "0_to_255":
        raise KerasRSError(f"{trunk.name} is multispectral. Give it as the model, and not as weights.")
    stages = stage_maps(trunk)
    chosen = [stages[number - 1] for number in sorted({math.ceil(depth * len(stages)) for depth in _DEPTHS})]
    maps = keras.tree.flatten(keras.Model(trunk.input, chosen, name="backbone")(pixels))
    size = maps[0].shape[1:3]
    maps = [x if x.shape[1:3] == size else layers.Resizing(*size)(x) for x in maps]
    return joined(maps, "token_maps")  # 16 x 16 x 1152


def _random_projections(x: keras.KerasTensor, seed: int | None) -> keras.KerasTensor:
    """Fixed random units, with which the linear classifier can draw curved borders between classes."""
    return layers.Dense(
        _PROJECTIONS,
        "relu",
        kernel_initializer=keras.initializers.LecunNormal(seed),
        bias_initializer=keras.initializers.RandomNormal(stddev=0.5, seed=None if seed is None else seed + 1),
        name="projections",
    )(x)
