"""The zoo's Keras layers. Those in `__all__` are public."""

from keras_rs.layers.adaptive_pooling import AdaptiveAveragePooling2D, AdaptiveMaxPooling2D
from keras_rs.layers.patch_sampling import LargePatchSampling
from keras_rs.models.gbrcn.filter_bank import FilterBank
from keras_rs.models.hcsae.layers import ConvolutionalEncoder, SparseAutoEncoder, ZCAWhitening
from keras_rs.models.pretrained.squeeze_excite import SqueezeExcite

__all__ = [
    "AdaptiveAveragePooling2D",
    "AdaptiveMaxPooling2D",
    "ConvolutionalEncoder",
    "FilterBank",
    "LargePatchSampling",
    "SparseAutoEncoder",
    "SqueezeExcite",
    "ZCAWhitening",
]
