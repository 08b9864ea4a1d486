"""HCSAE, the hierarchical convolutional sparse auto-encoder."""

from keras_rs.models.hcsae import recipes
from keras_rs.models.registry import register

register(
    "hcsae",
    "Sparse auto-encoder features learnt without labels",
    "Han, Zhong, Zhao and Zhang 2017, Scene classification based on a hierarchical convolutional sparse "
    "auto-encoder for high spatial resolution imagery",
    "keras_rs.models.hcsae.network:hcsae",
    "keras_rs.models.hcsae.trainer:fit",
    recipes.RECIPES,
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
    published=recipes.PUBLISHED,
)
