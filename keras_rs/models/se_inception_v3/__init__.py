"""SE-Inception-V3: Inception-V3 with squeeze-and-excitation gates."""

from keras_rs.models.registry import register
from keras_rs.models.se_inception_v3 import recipes

register(
    "se_inception_v3",
    "ImageNet Inception-V3 with squeeze-and-excitation gates, fine-tuned",
    "Cai, Weng and Ye, Research on SE-Inception in high-resolution remote sensing image classification",
    "keras_rs.models.se_inception_v3.network:se_inception_v3",
    "keras_rs.training.transfer:fit",
    recipes.RECIPES,
    {
        "weights": None,
        "last_block": "mixed0",
        "size": 75,
        "freeze": None,
        "epochs": 8,
        "batch_size": 8,
        "views": 1,
    },
)
