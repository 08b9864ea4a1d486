"""The zoo's one list of models. The command line, the benchmark and the contract tests derive from it."""

import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from keras_rs.errors import KerasRSError
from keras_rs.models.gbrcn import recipes as gbrcn
from keras_rs.models.hcsae import recipes as hcsae
from keras_rs.models.lpcnn import recipes as lpcnn
from keras_rs.models.pretrained import recipes as transfer
from keras_rs.training.recipes import Recipe


@dataclass(frozen=True)
class Architecture:
    """One model of the zoo. Its builder and trainer are imported on use, because they need TensorFlow.

    Attributes:
        name: Also that of the builder, and of its file in `keras_rs.models`.
        family: The trainer's file in `keras_rs.training.trainers`.
        tiny: Settings for a model under 2 MB that trains in seconds, for tests.
    """

    name: str
    summary: str
    citation: str
    family: str
    recipes: Mapping[str, Recipe]
    tiny: Mapping[str, Any]
    takes_unlabelled: bool = False
    is_distributed: bool = True

    @property
    def builder(self) -> Callable[..., Any]:
        """The function that builds the untrained network."""
        return pkgutil.resolve_name(f"keras_rs:{self.name}")

    @property
    def trainer(self) -> Callable[..., Any]:
        """The function that fits it."""
        return pkgutil.resolve_name(f"keras_rs.models.{self.family}.trainer:fit")

    def recipe(self, name: str, settings: Mapping[str, Any]) -> Recipe:
        """A named recipe with some settings replaced."""
        if name not in self.recipes:
            raise KerasRSError(f"{self.name} has no recipe {name!r}. Choose {' or '.join(self.recipes)}.")
        return self.recipes[name].updated(settings)


_ARCHITECTURES = (
    Architecture(
        "lpcnn",
        "A small network trained from scratch on large random patches",
        "Zhong, Fei and Zhang 2016, Large patch convolutional neural networks for the scene classification "
        "of "
        "high spatial resolution imagery",
        "lpcnn",
        lpcnn.RECIPES,
        {"width": 0.125, "depth": 3, "epochs": 20, "batch_size": 8, "learning_rate": 0.01},
    ),
    Architecture(
        "hcsae",
        "Sparse auto-encoder features learnt without labels",
        "Han, Zhong, Zhao and Zhang 2017, Scene classification based on a hierarchical convolutional sparse "
        "auto-encoder for high spatial resolution imagery",
        "hcsae",
        hcsae.RECIPES,
        {
            "size": 32,
            "units": (12, 16),
            "patch_sizes": (4, 2),
            "patches": 1000,
            "iterations": 10,
            "views": 2,
            "softmax_decay": 0.01,
        },
        takes_unlabelled=True,
        is_distributed=False,
    ),
    Architecture(
        "gbrcn",
        "Gradient boosting over networks that share a filter bank",
        "Zhang, Du and Zhang 2016, Scene classification via a gradient boosting random convolutional "
        "network framework",
        "gbrcn",
        gbrcn.RECIPES,
        {
            "size": 32,
            "learner": "a",
            "learners": 2,
            "width": 0.1,
            "epochs": 12,
            "batch_size": 8,
            "learning_rate": 0.01,
            "views": 2,
        },
    ),
    Architecture(
        "se_inception_v3",
        "ImageNet Inception-V3 with squeeze-and-excitation gates, fine-tuned",
        "Cai, Weng and Ye, Research on SE-Inception in high-resolution remote sensing image classification",
        "pretrained",
        transfer.INCEPTION_RECIPES,
        {
            "weights": None,
            "last_block": "mixed0",
            "size": 75,
            "freeze": None,
            "epochs": 8,
            "batch_size": 8,
            "refit": True,
            "softmax_decay": 0.01,
            "views": 1,
        },
    ),
    Architecture(
        "dinov2",
        "A linear probe on the DINOv2 vision transformer",
        "Oquab et al. 2023, DINOv2: learning robust visual features without supervision",
        "pretrained",
        transfer.DINOV2_RECIPES,
        {
            "weights": None,
            "config": {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2, "image_size": 56},
            "size": 42,
            "softmax_decay": 0.01,
        },
    ),
    Architecture(
        "resnet50",
        "A linear probe on ImageNet ResNet-50",
        "He, Zhang, Ren and Sun 2016, Deep residual learning for image recognition",
        "pretrained",
        transfer.RESNET_RECIPES,
        {
            "weights": None,
            "config": {"embedding_size": 16, "hidden_sizes": [32, 64], "depths": [1, 1]},
            "size": 32,
            "softmax_decay": 0.01,
        },
    ),
)
MODELS = {architecture.name: architecture for architecture in _ARCHITECTURES}


def find_model(name: str) -> Architecture:
    """The registry's entry for `name`."""
    if not isinstance(name, str) or name not in MODELS:
        raise KerasRSError(f"There is no model {name!r}. Choose one of: {', '.join(MODELS)}.")
    return MODELS[name]
