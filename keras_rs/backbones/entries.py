"""The zoo's rows for pretrained backbones, and the entry for any other by its name."""

from collections.abc import Container

from keras_rs.backbones import recipes
from keras_rs.backbones.checkpoint_recipes import backbone_recipes
from keras_rs.backbones.hub import is_backbone, model_name
from keras_rs.training.architecture import Architecture

_TINY_DINOV2 = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2, "image_size": 56}

BACKBONES = (
    Architecture(
        "dinov2",
        "A linear probe on the DINOv2 vision transformer",
        "Oquab et al. 2023, DINOv2: learning robust visual features without supervision",
        "keras_rs.backbones.builders:dinov2",
        "keras_rs.backbones.trainer:fit",
        recipes.DINOV2_RECIPES,
        {"weights": None, "config": _TINY_DINOV2, "size": 42},
    ),
    Architecture(
        "resnet50",
        "A linear probe on ImageNet ResNet-50",
        "He, Zhang, Ren and Sun 2016, Deep residual learning for image recognition",
        "keras_rs.backbones.builders:resnet50",
        "keras_rs.backbones.trainer:fit",
        recipes.RESNET_RECIPES,
        {
            "weights": None,
            "config": {"embedding_size": 16, "hidden_sizes": [32, 64], "depths": [1, 1]},
            "size": 32,
        },
    ),
    Architecture(
        "cell_probe",
        "A linear probe for each cell, on DINOv2 and local statistics; the default of train-map",
        "Oquab et al. 2023, DINOv2: learning robust visual features without supervision",
        "keras_rs.backbones.cell_probe:cell_probe",
        "keras_rs.backbones.cell_probe:fit",
        recipes.CELL_PROBE_RECIPES,
        {"weights": None, "config": _TINY_DINOV2, "views": 1},
        for_cells="keras_rs.backbones.cell_probe:for_cells",
    ),
)


def backbone_entry(source: str, taken: Container[str]) -> Architecture | None:
    """The entry for a backbone that `source` names, under a name that is not `taken`."""
    if not is_backbone(source):
        return None
    name = source if source.startswith(("hf://", "keras:")) else model_name(source)
    return Architecture(
        f"own_{name}" if name in taken else name,
        "A linear probe on a pretrained backbone",
        "",
        "keras_rs.backbones.builders:backbone",
        "keras_rs.backbones.trainer:fit",
        backbone_recipes(source),
        source=source,
    )
