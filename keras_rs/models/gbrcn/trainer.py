"""Trains GBRCN: a learner a round, drawn from the filter bank, on what the earlier ones got wrong."""

import math
from collections.abc import Sequence

import keras
import numpy as np
import scipy.special

from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.errors import DivergedError, KerasRSError
from keras_rs.models.gbrcn.ensemble import Rounds, learners_of
from keras_rs.models.gbrcn.network import default_bank_sizes, first_learners, gbrcn
from keras_rs.models.gbrcn.recipes import GBRCNRecipe
from keras_rs.models.variants import build_for_training
from keras_rs.training.boosting import learner_targets
from keras_rs.training.calibration import loss_and_accuracy
from keras_rs.training.gradient_descent import GradientDescent, squared_error
from keras_rs.training.inputs import (
    BatchPredictor,
    augmented_batches,
    prepare,
    square_size,
    z_score_normalisation,
)
from keras_rs.training.job import Fitted, Job
from keras_rs.training.own_networks import copied
from keras_rs.training.warm_start import copy_features

# No sound learner strays this far from targets of about 1.
_LARGEST_OUTPUT = 1e6


def fit(job: Job[GBRCNRecipe]) -> Fitted:
    """Trains the job's ensemble, with a checkpoint after each round."""
    if job.multi_label:
        raise KerasRSError("gbrcn takes one label per scene. For multi-label scenes, train dinov2 or lpcnn.")
    recipe = job.recipe
    preparation = z_score_normalisation(job.imagery, *square_size(job.imagery, recipe.size))
    bands = job.imagery.band_count
    patch = int(recipe.size * min(recipe.patch_ratio or (1,)))
    build_for_training(job, gbrcn, (patch, patch, bands), learners=1)  # Refuses patches that are too small.
    ensemble = build_for_training(job, gbrcn, (None, None, bands))
    if len(learners_of(ensemble)) != recipe.learners:
        raise KerasRSError(
            "A variant of gbrcn must return an ensemble of keras_rs.gbrcn, with its `learners`."
        )
    JobRounds(job, ensemble, preparation).run(job.checkpoint.done)
    return Fitted(preparation, first_learners(ensemble, recipe.learners), recipe.views)


class JobRounds(Rounds):
    """The rounds of `train`. Each scene's logits so far are kept, so no round runs an earlier learner."""

    def __init__(self, job: Job[GBRCNRecipe], ensemble: keras.Model, preparation: ScenePreparation) -> None:
        recipe = job.recipe
        sizes = recipe.bank_sizes or default_bank_sizes(recipe.learner, recipe.filters, recipe.width)
        has_bank = recipe.combine == "gbrcn"
        super().__init__(ensemble, sizes if has_bank else None, job.seed, penalty=recipe.multiplier_penalty)
        self.job = job
        self.targets = job.targets(recipe.label_smoothing)

        # This one network trains in every round, so that its step is traced once.
        self.network = copied(self.learners[0], with_weights=False)
        loss = squared_error if self.is_boosted else None
        self.loop = GradientDescent(self.network, recipe, job.strategy, loss)
        self.predictor = BatchPredictor(self.network, preparation.output_size, recipe.precision, recipe.views)

        # For the training scenes, and for any validation scenes. An average sums probabilities.
        parts = [scenes for scenes in (job.examples, job.validation) if scenes is not None]
        self.stores = [prepare(scenes, preparation, job.imagery) for scenes in parts]
        self.sums = [np.zeros((len(store), job.class_count)) for store in self.stores]
        self.outputs: list[np.ndarray] = []
        self.learner_loss = math.nan
        if job.checkpoint.done:
            self._restore(list(job.checkpoint.arrays))

    def fit_learner(self, index: int, batch_seed: int) -> None:
        job = self.job
        recipe = job.recipe
        title = f"Learner {index + 1}/{recipe.learners}"
        targets = self.targets
        if self.is_boosted:
            targets = learner_targets(targets, self.sums[0], recipe.scale_residuals)
        batches = augmented_batches(job, self.stores[0], targets, batch_seed, recipe.patch_ratio)
        self.loop.restore(self.learners[index].get_weights())
        if job.start is not None and (index == 0 or self.bank is None):  # A bank passes them on.
            earlier = learners_of(job.start)
            copy_features(earlier[index % len(earlier)], self.network)
        history: list[dict[str, float]] = []
        for metrics in self.loop.epochs(batches, title, history):
            history.append(metrics)
        self.learners[index].set_weights(self.network.get_weights())
        self.learner_loss = history[-1]["loss"]
        self.outputs = [self.predictor(store, title).astype(np.float64) for store in self.stores]
        if not np.abs(self.outputs[0]).max() < _LARGEST_OUTPUT:
            raise DivergedError(
                f"{title} diverged: its outputs have run away. "
                f"Lower learning_rate from {recipe.learning_rate:g}."
            )

    def training_outputs(self, index: int) -> Sequence[np.ndarray]:
        return self.targets, self.sums[0], self.outputs[0], self.job.examples.weights

    def end_round(self, index: int) -> None:
        job = self.job
        if self.is_boosted:
            step = self.combination.shrinkage * self.combination.multipliers.numpy()[index]
            terms = [step * outputs for outputs in self.outputs]
        else:
            terms = [scipy.special.softmax(outputs, axis=1) for outputs in self.outputs]
        self.sums = [total + term for total, term in zip(self.sums, terms, strict=True)]

        logits = self.sums if self.is_boosted else [np.log(total + 1e-30) for total in self.sums]
        metrics = loss_and_accuracy(logits[0], job.examples.targets, False, job.examples.weights)
        if job.validation is not None:
            metrics |= job.validation_scores(logits[1])
        job.log("round", index + 1, **metrics, learner_loss=self.learner_loss)
        bank = self.bank.weights if self.bank else []
        job.save(index + 1, [*self.sums, *self.ensemble.get_weights(), *bank])

    def _restore(self, arrays: list[np.ndarray]) -> None:
        start = len(self.sums)
        stop = start + len(self.ensemble.weights)
        self.sums = arrays[:start]
        self.ensemble.set_weights(arrays[start:stop])
        if self.bank:
            self.bank.weights = arrays[stop:]
