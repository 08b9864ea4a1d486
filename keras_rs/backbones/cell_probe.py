"""The cell probe: a linear classifier for each cell of a tile, on local statistics and a backbone's maps."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
from keras import layers

from keras_rs.backbones.backbone import stage_maps
from keras_rs.backbones.builders import backbone, dinov2
from keras_rs.backbones.cell_probe_recipes import DEFAULT_WEIGHTS, CellProbeRecipe
from keras_rs.classifier.building import Activation, InputShape, build_model, builder, image_input
from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.classifier.structure import Stage, Structure, structure_of
from keras_rs.errors import KerasRSError
from keras_rs.layers.statistics import LocalStatistics
from keras_rs.raster.imagery import Imagery
from keras_rs.training.inputs import min_max_normalisation
from keras_rs.training.job import Fitted, Job
from keras_rs.training.linear_probe import fit_probe
from keras_rs.training.stages import joined
from keras_rs.training.warm_start import copy_features

# A transformer's blocks that are used, as shares of its depth. Later ones describe the whole tile.
_DEPTHS = (1 / 3, 1 / 2, 3 / 4)
_INPUT_SIDE = 224
_PROJECTIONS = 256
# The statistics are taken at so many widths, or at fewer if they would otherwise be more than so many.
_WIDTHS = 5
_MOST_STATISTICS = 400
# Local statistics need no whole tile, so they are computed on pieces of this side, which is faster. With
# many bands, a piece has at most so many values.
_PIECE = 112
_PIECE_VALUES = 2**18


@builder
def cell_probe(
    num_classes: int,
    input_shape: InputShape = (None, None, 3),
    *,
    weights: str | None = DEFAULT_WEIGHTS,
    config: Mapping[str, Any] | None = None,
    rgb_bands: Sequence[int] | None = None,
    backbone_side: int = _INPUT_SIDE,
    cells: int = 28,
    sigmas: Sequence[float] = (32, 16, 8, 4, 2),
    mean: float | Sequence[float] = 127.5,
    variance: float | Sequence[float] = 64.0**2,
    clip: bool = False,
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
        backbone_side: The backbone sees the image at this size. Enlarging it gives finer maps.
        cells: The rows, and the columns, of cells.
        sigmas: The widths of the Gaussians under which each band's statistics are taken, in pixels.
        mean, variance: Those of the pixels, for all bands or for each.
        clip: The statistics take values beyond 0 and 255 as those, which limits the harm of a cloud.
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
        shape = (backbone_side, backbone_side, pixels.shape[-1])
        options: Any = {"include_top": False, "rgb_bands": rgb_bands, "seed": seed}
        if weights:
            trunk = backbone(weights, None, shape, **options)
        else:
            trunk = dinov2(None, shape, weights=None, config=config, **options)
        origin = structure_of(trunk).origin
        enlarged = layers.Resizing(backbone_side, backbone_side, name="enlarged")(pixels)
        for number, x in enumerate(_backbone_maps(trunk, enlarged), 1):
            parts.append(layers.Resizing(cells, cells, name=f"token_cells_{number}")(x))
    x = layers.ReLU(max_value=255, name="clipped")(pixels) if clip else pixels
    x = layers.Normalization(mean=mean, variance=variance, name="z_scores")(x)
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
    classes: int,
    imagery: Imagery,
    recipe: CellProbeRecipe,
    seed: int,
    tile: int,
    stride: int,
    piece: int = 0,
    limits: np.ndarray | None = None,
) -> tuple[Fitted, int]:
    """The untrained probe for cells of `stride` px, and the side of the `piece` of imagery that it takes.

    `limits` are each band's least and greatest value, to which the statistics' input is clipped.
    """
    if recipe.has_backbone:
        piece = tile
        side = min(tile, _INPUT_SIDE)
    else:
        usual = min(_PIECE, math.isqrt(_PIECE_VALUES // imagery.band_count))
        side = piece = piece or stride * math.ceil(max(usual, 4 * tile) / stride)
    rgb = recipe.rgb_bands or imagery.rgb_bands
    preparation = min_max_normalisation(imagery, side, top=255, together=[band - 1 for band in rgb])
    if limits is not None:
        low, high = limits
        spread = (np.where(high > low, high - low, 1) / 255).tolist()
        preparation = ScenePreparation(preparation.size, preparation.downscale, imagery.mean, low, spread)
    widest = tile / (7 if recipe.has_backbone else 4)
    widths = min(max(_MOST_STATISTICS // (2 * imagery.band_count), 2), _WIDTHS)
    sigmas = np.geomspace(widest, widest / 2 ** (_WIDTHS - 1), widths).round(6).clip(stride / 4)
    step = recipe.size_step()
    network = cell_probe(
        classes,
        preparation.output_size,
        weights=recipe.weights,
        config=recipe.config,
        rgb_bands=rgb,
        backbone_side=min(step * math.ceil(2 * side / step), _INPUT_SIDE),
        cells=math.ceil(piece / stride),
        sigmas=list(dict.fromkeys((sigmas * side / piece).tolist())),
        mean=((imagery.mean - preparation.centre) / preparation.spread).tolist(),
        variance=np.square(np.where(imagery.std, imagery.std, 1) / preparation.spread).tolist(),
        clip=limits is not None,
        classifier_activation=None,
        seed=seed,
    )
    return Fitted(preparation, network), piece


def _backbone_maps(trunk: keras.Model, pixels: keras.KerasTensor) -> list[keras.KerasTensor]:
    """Three blocks of a transformer, or else the last maps of each shape from stride 4 on."""
    if structure_of(trunk).pixels != "0_to_255":
        raise KerasRSError(f"{trunk.name} is multispectral. Give it as `model`, and not as `weights`.")
    stages = stage_maps(trunk)
    if stages[0].shape == stages[-1].shape:
        stages = [stages[number - 1] for number in sorted({math.ceil(x * len(stages)) for x in _DEPTHS})]
    else:
        blocks = [trunk.get_layer(name).output for name in structure_of(trunk).probed if "wide" not in name]
        last = {x.shape: x for x in blocks or stages if 4 * x.shape[1] <= pixels.shape[1]}
        stages = list(last.values())
    maps = keras.tree.flatten(keras.Model(trunk.input, stages, name="backbone")(pixels))
    if 8 * maps[0].shape[1] > 1.5 * pixels.shape[1]:  # Finer than any cell.
        maps[0] = layers.AveragePooling2D(2, name="first_maps")(maps[0])
    return maps


def _random_projections(x: keras.KerasTensor, seed: int | None) -> keras.KerasTensor:
    """Fixed random units, with which the linear classifier can draw curved borders between classes."""
    return layers.Dense(
        _PROJECTIONS,
        "relu",
        kernel_initializer=keras.initializers.LecunNormal(seed),
        bias_initializer=keras.initializers.RandomNormal(stddev=0.5, seed=None if seed is None else seed + 1),
        name="projections",
    )(x)
