"""The layers that several families share, and the public layers of all of them, imported on first use."""

import importlib
from typing import Any

_HOMES = {
    "AdaptiveAveragePooling2D": "layers.adaptive_pooling",
    "AdaptiveMaxPooling2D": "layers.adaptive_pooling",
    "ConvolutionalEncoder": "models.hcsae.layers",
    "FilterBank": "models.gbrcn.bank",
    "LargePatchSampling": "layers.patch_sampling",
    "SparseAutoEncoder": "models.hcsae.layers",
    "SqueezeExcite": "models.se_inception_v3.network",
    "ZCAWhitening": "models.hcsae.layers",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'keras_rs.layers' has no attribute {name!r}")
    return getattr(importlib.import_module(f"keras_rs.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
