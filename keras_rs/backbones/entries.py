"""The zoo's rows for pretrained backbones, and the entry for any other by its name."""

from collections.abc import Container
from dataclasses import replace

from keras_rs.backbones.backbone_recipes import CheckpointRecipe, PretrainedRecipe, QuickRecipe
from keras_rs.backbones.cell_probe_recipes import CellProbeRecipe
from keras_rs.backbones.hub import ZOO_WEIGHTS, is_backbone, model_name
from keras_rs.training.architecture import Architecture

_TINY_DINOV2 = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2, "image_size": 56}
_TINY_RESNET = {"embedding_size": 16, "hidden_sizes": [32, 64], "depths": [1, 1]}


def _recipes(fast: PretrainedRecipe, best_views: int = 4) -> dict[str, PretrainedRecipe]:
    # These backbones have no paper in this field. Their `paper` is the customary full fine-tuning.
    paper = replace(fast, method="finetune", size=224, epochs=30, batch_size=32, views=1, jitter=0.1)
    paper = replace(paper, features="last", probe="logistic")
    return {"fast": fast, "best": replace(fast, views=best_views), "paper": paper}


BACKBONES = (
    Architecture(
        "mobilenet_v3",
        "A linear probe on ImageNet MobileNetV3: the quickest",
        "Howard et al. 2019, Searching for MobileNetV3",
        "keras_rs.backbones.builders:mobilenet_v3",
        recipes=_recipes(CheckpointRecipe(weights=ZOO_WEIGHTS["mobilenet_v3"]), best_views=8)
        | {"fast": QuickRecipe(weights=ZOO_WEIGHTS["mobilenet_v3"], views=1)},
        tiny={"weights": None, "blocks": 4, "size": 32},
    ),
    Architecture(
        "dinov2",
        "A linear probe on the DINOv2 vision transformer",
        "Oquab et al. 2023, DINOv2: learning robust visual features without supervision",
        "keras_rs.backbones.builders:dinov2",
        recipes=_recipes(CheckpointRecipe(weights=ZOO_WEIGHTS["dinov2"], views=1, pretrained_rate=0.02)),
        tiny={"weights": None, "config": _TINY_DINOV2, "size": 42},
    ),
    Architecture(
        "resnet50",
        "A linear probe on ImageNet ResNet-50",
        "He, Zhang, Ren and Sun 2016, Deep residual learning for image recognition",
        "keras_rs.backbones.builders:resnet50",
        recipes=_recipes(
            CheckpointRecipe(weights=ZOO_WEIGHTS["resnet50"], pretrained_rate=0.2), best_views=8
        ),
        tiny={"weights": None, "config": _TINY_RESNET, "size": 32},
    ),
    Architecture(
        "cell_probe",
        "A linear probe for each cell, on DINOv2 and local statistics; the default of train-map",
        "Oquab et al. 2023, DINOv2: learning robust visual features without supervision",
        "keras_rs.backbones.cell_probe:cell_probe",
        "keras_rs.backbones.cell_probe:fit",
        recipes={"fast": CellProbeRecipe(), "best": CellProbeRecipe(views=8)},
        tiny={"weights": None, "config": _TINY_DINOV2, "views": 1},
        for_cells="keras_rs.backbones.cell_probe:for_cells",
    ),
)


def backbone_entry(source: str, taken: Container[str]) -> Architecture | None:
    """The entry for a backbone that `source` names, under a name that is not `taken`."""
    if not is_backbone(source):
        return None
    name = source if source.startswith(("hf://", "keras:")) else model_name(source)
    recipe = PretrainedRecipe() if source.startswith("keras:") else CheckpointRecipe(weights=source)
    return Architecture(
        f"own_{name}" if name in taken else name,
        "A linear probe on a pretrained backbone",
        "",
        "keras_rs.backbones.builders:backbone",
        recipes=_recipes(recipe),
        source=source,
    )
