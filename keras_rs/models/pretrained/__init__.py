"""The backbones SE-Inception-V3, DINOv2 and ResNet-50, any other by its name, and the cell probe."""

from keras_rs.models.pretrained import recipes
from keras_rs.models.pretrained.checkpoint_recipes import backbone_recipes
from keras_rs.models.pretrained.hub import is_backbone, model_name
from keras_rs.models.registry import FINDERS, MODELS, Architecture, register

_TINY_DINOV2 = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2, "image_size": 56}

register(
    "se_inception_v3",
    "ImageNet Inception-V3 with squeeze-and-excitation gates, fine-tuned",
    "Cai, Weng and Ye, Research on SE-Inception in high-resolution remote sensing image classification",
    "keras_rs.models.pretrained.se_inception_v3:se_inception_v3",
    "keras_rs.models.pretrained.trainer:fit",
    recipes.INCEPTION_RECIPES,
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
)
register(
    "dinov2",
    "A linear probe on the DINOv2 vision transformer",
    "Oquab et al. 2023, DINOv2: learning robust visual features without supervision",
    "keras_rs.models.pretrained.builders:dinov2",
    "keras_rs.models.pretrained.trainer:fit",
    recipes.DINOV2_RECIPES,
    {"weights": None, "config": _TINY_DINOV2, "size": 42},
)
register(
    "resnet50",
    "A linear probe on ImageNet ResNet-50",
    "He, Zhang, Ren and Sun 2016, Deep residual learning for image recognition",
    "keras_rs.models.pretrained.builders:resnet50",
    "keras_rs.models.pretrained.trainer:fit",
    recipes.RESNET_RECIPES,
    {
        "weights": None,
        "config": {"embedding_size": 16, "hidden_sizes": [32, 64], "depths": [1, 1]},
        "size": 32,
    },
)
register(
    "cell_probe",
    "A linear probe for each cell, on DINOv2 and local statistics; the default of train-map",
    "Oquab et al. 2023, DINOv2: learning robust visual features without supervision",
    "keras_rs.models.pretrained.cell_probe:cell_probe",
    "keras_rs.models.pretrained.cell_probe:fit",
    recipes.CELL_PROBE_RECIPES,
    {"weights": None, "config": _TINY_DINOV2, "views": 1},
    for_cells="keras_rs.models.pretrained.cell_probe:for_cells",
)


def _backbone_entry(source: str) -> Architecture | None:
    if not is_backbone(source):
        return None
    name = source if source.startswith(("hf://", "keras:")) else model_name(source)
    return Architecture(
        f"own_{name}" if name in MODELS else name,
        "A linear probe on a pretrained backbone",
        "",
        "keras_rs.models.pretrained.builders:backbone",
        "keras_rs.models.pretrained.trainer:fit",
        backbone_recipes(source),
        source=source,
    )


FINDERS.append(_backbone_entry)
