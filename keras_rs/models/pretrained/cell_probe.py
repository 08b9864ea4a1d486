"""The cell probe: a linear classifier for each cell of a tile, on local statistics and DINOv2's tokens."""

import math

import keras
import numpy as np
from keras import layers

from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.data.raster.imagery import Imagery
from keras_rs.layers.local_statistics import LocalStatistics
from keras_rs.models.building import joined
from keras_rs.models.pretrained.dinov2 import dinov2
from keras_rs.models.pretrained.recipes import CellProbeRecipe
from keras_rs.models.pretrained.transformer import TokenMaps, TransformerBlock
from keras_rs.training.inputs import min_max_normalisation

# The blocks whose tokens are used, as shares of the depth. Later ones describe the tile more than the place.
_DEPTHS = (1 / 3, 1 / 2, 3 / 4)
_INPUT_SIDE, _PATCH = 224, 14
_WIDTHS, _PROJECTIONS = 5, 256
# Local statistics need no whole tile, so they are computed on pieces of at least this side, which is faster.
_LEAST_PIECE = 112


def piece_side(tile: int, stride: int, recipe: CellProbeRecipe) -> int:
    """The side, in the raster's pixels, of what the network takes at once."""
    return tile if recipe.weights else stride * math.ceil(max(_LEAST_PIECE, 4 * tile) / stride)


def cell_probe(
    class_count: int, imagery: Imagery, tile: int, stride: int, recipe: CellProbeRecipe, seed: int
) -> tuple[ScenePreparation, keras.Model]:
    """The preparation and the network. Its layers `features` and `logits` have a vector for each cell."""
    piece, rgb = piece_side(tile, stride, recipe), recipe.rgb_bands or imagery.rgb_bands
    # A small tile is enlarged twice, so that a token covers 7 px.
    side = min(_PATCH * math.ceil(2 * tile / _PATCH), _INPUT_SIDE) if recipe.weights else piece
    cells, shape = math.ceil(piece / stride), (side, side, imagery.band_count)
    parts = []
    if recipe.weights:
        backbone = dinov2(input_shape=shape, weights=recipe.weights, rgb_bands=rgb, include_top=False)
        image, tokens = backbone.input, _token_maps(backbone)  # 16 x 16 x 1152
        parts.append(layers.Resizing(cells, cells, name="token_cells")(tokens))  # 28 x 28 x 1152
    else:
        image = keras.Input(shape, name="image")
    preparation = min_max_normalisation(imagery, side, top=255, together=[band - 1 for band in rgb])

    mean = (np.array(imagery.mean) - preparation.centre) / preparation.spread
    deviation = np.where(imagery.std, imagery.std, 1) / preparation.spread
    x = layers.Normalization(mean=mean.tolist(), variance=(deviation**2).tolist(), name="z_scores")(image)
    widest = tile / (7 if recipe.weights else 4)
    sigmas = [max(widest / 2**step, stride / 4, 0.25) * side / piece for step in range(_WIDTHS)]
    x = LocalStatistics(cells, list(dict.fromkeys(sigmas)), name="statistics")(x)  # 28 x 28 x 30
    parts += [x, _random_projections(x, seed)]  # 28 x 28 x 256

    x = layers.Dense(class_count, kernel_initializer="zeros", name="logits")(joined(parts, "features"))
    return preparation, keras.Model(image, layers.GlobalAveragePooling2D(name="mean")(x), name="cell_probe")


def _token_maps(backbone: keras.Model) -> keras.KerasTensor:
    blocks = [layer.output for layer in backbone.layers if isinstance(layer, TransformerBlock)]
    norm, patches = backbone.get_layer("norm"), backbone.get_layer("patches").output
    numbers = sorted({math.ceil(depth * len(blocks)) for depth in _DEPTHS})
    return joined([TokenMaps(name=f"maps_{n}")(norm(blocks[n - 1]), patches) for n in numbers], "token_maps")


def _random_projections(x: keras.KerasTensor, seed: int) -> keras.KerasTensor:
    """Fixed random units, with which the linear classifier can draw curved borders between classes."""
    return layers.Dense(
        _PROJECTIONS,
        "relu",
        kernel_initializer=keras.initializers.LecunNormal(seed),
        bias_initializer=keras.initializers.RandomNormal(stddev=0.5, seed=seed + 1),
        name="projections",
    )(x)
