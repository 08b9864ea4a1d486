"""GBRCN, the gradient boosting random convolutional network."""

from keras_rs.models.gbrcn import recipes
from keras_rs.models.registry import register

register(
    "gbrcn",
    "Gradient boosting over networks that share a filter bank",
    "Zhang, Du and Zhang 2016, Scene classification via a gradient boosting random convolutional "
    "network framework",
    "keras_rs.models.gbrcn.network:gbrcn",
    "keras_rs.models.gbrcn.trainer:fit",
    recipes.RECIPES,
    {
        "size": 32,
        "learner": "a",
        "learners": 2,
        "width": 0.1,
        "epochs": 12,
        "batch_size": 8,
        "optimizer": "adam",
        "learning_rate": 0.01,
        "views": 2,
    },
    cut="keras_rs.models.gbrcn.network:first_learners",
)
