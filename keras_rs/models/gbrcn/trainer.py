"""Trains GBRCN: one learner a round, each on what the earlier ones got wrong."""

import keras
import numpy as np
import scipy.special

from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.errors import DivergedError
from keras_rs.models.gbrcn.filter_bank import FilterBank
from keras_rs.models.gbrcn.network import BANK_SIZES, gbrcn, learners_of, scaled
from keras_rs.models.gbrcn.recipes import GBRCNRecipe
from keras_rs.training.boosting import add_learner, fit_multipliers, residuals, squared_error
from keras_rs.training.gradient_descent import GradientDescent, cross_entropy, plateau_factor
from keras_rs.training.inputs import (
    BatchPredictor,
    augmented_batches,
    prepare,
    square_size,
    z_score_normalisation,
)
from keras_rs.training.job import Fitted, Job, scores
from keras_rs.training.warm_start import copy_features

# No sound learner strays this far from targets of about 1.
_LARGEST_OUTPUT = 1e6


def fit(job: Job[GBRCNRecipe]) -> Fitted:
    """Trains the job's ensemble, with a checkpoint after each round."""
    recipe = job.recipe
    preparation = z_score_normalisation(job.imagery, *square_size(job.imagery, recipe.size))
    rounds = Rounds(job, preparation)
    for index in range(job.checkpoint.done, recipe.learners):
        rounds.run(index)
        job.save(index + 1, rounds.state())
    return Fitted(preparation, rounds.ensemble, recipe.views)


class Rounds:
    """The state between rounds.

    One working network trains in every round, so its step is traced once. The ensemble's output on each
    scene is kept, so no earlier learner runs again.
    """

    def __init__(self, job: Job[GBRCNRecipe], preparation: ScenePreparation) -> None:
        self.job, recipe = job, job.recipe
        self.is_boosted = recipe.combine != "average"
        bands = job.imagery.band_count
        patch = int(recipe.size * min(recipe.patch_ratio or (1,)))
        self._build((patch, patch, bands), learners=1)  # Refuses patches that are too small.
        self.ensemble = self._build((None, None, bands), recipe.learners)
        self.learners = learners_of(self.ensemble)
        self.current = keras.models.clone_model(self.learners[0])
        sizes = recipe.bank_sizes or scaled(BANK_SIZES[recipe.learner], recipe.width)
        self.bank = FilterBank(self.current, sizes, job.seed) if recipe.combine == "gbrcn" else None
        loss = squared_error if self.is_boosted else cross_entropy
        self.loop = GradientDescent(self.current, recipe, job.strategy, loss, recipe.patch_ratio)
        self.predict = BatchPredictor(self.current, preparation.output_size, recipe.precision, recipe.views)
        self.stores = [
            prepare(scenes, preparation) for scenes in (job.scenes, job.validation) if scenes is not None
        ]
        # Per store: logits when boosting, summed probabilities when averaging.
        self.sums = [np.zeros((len(store), job.class_count)) for store in self.stores]
        if job.checkpoint.done:
            self._restore(list(job.checkpoint.arrays))

    def _build(self, shape: tuple[int | None, ...], learners: int) -> keras.Model:
        recipe = self.job.recipe
        return gbrcn(
            self.job.class_count,
            shape,
            learners=learners,
            learner=recipe.learner,
            combine=recipe.combine,
            shrinkage=recipe.shrinkage,
            width=recipe.width,
            padding=recipe.padding,
            batch_norm=recipe.batch_norm,
            pooling=recipe.pooling,
            pool_grid=recipe.pool_grid,
            classifier_activation=None,
            seed=self.job.seed,
        )

    def state(self) -> list[np.ndarray]:
        """All that the next round depends on."""
        return [*self.sums, *self.ensemble.get_weights(), *(self.bank.weights if self.bank else ())]

    def _restore(self, arrays: list[np.ndarray]) -> None:
        start, stop = len(self.sums), len(self.sums) + len(self.ensemble.weights)
        self.sums = arrays[:start]
        self.ensemble.set_weights(arrays[start:stop])
        if self.bank:
            self.bank.weights = arrays[stop:]

    def run(self, index: int) -> None:
        """Trains learner `index`, and adds it to the ensemble."""
        job, title = self.job, f"Learner {index + 1}/{len(self.learners)}"
        learner_loss = self._fit_learner(index, title)
        outputs = [self.predict(store, title).astype(np.float64) for store in self.stores]
        if not np.abs(outputs[0]).max() < _LARGEST_OUTPUT:
            raise DivergedError(
                f"{title} diverged: its outputs have run away. "
                f"Lower learning_rate from {job.recipe.learning_rate:g}."
            )
        logits = self._combine(index, outputs)
        metrics = scores(logits[0], job.scenes.labels, weights=job.scene_weights())
        if job.validation is not None:
            metrics |= scores(logits[1], job.validation.labels, "val_")
        job.log("round", index + 1, **metrics, learner_loss=learner_loss)

    def _fit_learner(self, index: int, title: str) -> float:
        job, recipe = self.job, self.job.recipe
        targets = job.targets(recipe.label_smoothing)
        if self.is_boosted:
            targets = residuals(targets.astype(np.float64), self.sums[0]).numpy()
            if recipe.scale_residuals:  # They shrink from round to round; the multipliers undo this.
                targets /= max(targets.std(), 1e-12)
        random = np.random.default_rng([job.seed, index])
        batches = augmented_batches(
            job, self.stores[0], targets.astype(np.float32), int(random.integers(2**30)), recipe.patch_ratio
        )
        self.loop.restore(self.learners[index].get_weights())
        drawn = self.bank.draw(random) if self.bank else []
        if self.bank:
            self.bank.lend(self.current, drawn)
        if job.start is not None and (index == 0 or self.bank is None):  # A bank passes them on.
            earlier = learners_of(job.start)
            copy_features(earlier[index % len(earlier)], self.current)
        losses: list[float] = []
        for metrics in self.loop.epochs(
            batches, title, rate_factor=lambda: plateau_factor(losses if recipe.schedule == "plateau" else ())
        ):
            losses.append(metrics["loss"])
        if self.bank:
            self.bank.take_back(self.current, drawn)
        self.learners[index].set_weights(self.current.get_weights())
        return losses[-1]

    def _combine(self, index: int, outputs: list[np.ndarray]) -> list[np.ndarray]:
        job, recipe = self.job, self.job.recipe
        pairs = list(zip(self.sums, outputs, strict=True))
        if not self.is_boosted:
            self.sums = [total + scipy.special.softmax(output, axis=1) for total, output in pairs]
            return [np.log(total + 1e-30) for total in self.sums]
        rho = fit_multipliers(
            job.targets(recipe.label_smoothing), *pairs[0], job.scene_weights(), recipe.multiplier_penalty
        )
        self.sums = [add_learner(total, output, rho, recipe.shrinkage).numpy() for total, output in pairs]
        variable = self.ensemble.get_layer("logits").multipliers
        multipliers = variable.numpy()
        multipliers[index] = rho
        variable.assign(multipliers)
        return self.sums
