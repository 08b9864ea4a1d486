"""LPCNN, the large patch convolutional neural network."""

from keras_rs.models.lpcnn import recipes
from keras_rs.models.registry import register

register(
    "lpcnn",
    "A small network trained from scratch on large random patches",
    "Zhong, Fei and Zhang 2016, Large patch convolutional neural networks for the scene classification "
    "of high spatial resolution imagery",
    "keras_rs.models.lpcnn.network:lpcnn",
    "keras_rs.models.lpcnn.trainer:fit",
    recipes.RECIPES,
    {"width": 0.17, "depth": 3, "epochs": 20, "batch_size": 8, "optimizer": "adam", "learning_rate": 0.01},
    published=recipes.PUBLISHED,
)
