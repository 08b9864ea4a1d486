"""Trains GBRCN: a learner a round, drawn from the filter bank, on what the earlier ones got wrong."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import keras
import numpy as np
import scipy.special

from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.errors import DivergedError, KerasRSError
from keras_rs.models.gbrcn.network import BANK_SIZES, gbrcn, learners_of, scaled
from keras_rs.models.gbrcn.recipes import GBRCNRecipe
from keras_rs.scenes.store import ArrayStore
from keras_rs.training.boosting import Ensemble, add_round
from keras_rs.training.calibration import loss_and_accuracy
from keras_rs.training.gradient_descent import GradientDescent, plateau_factor, squared_error
from keras_rs.training.inputs import (
    BatchPredictor,
    augmented_batches,
    prepare,
    square_size,
    z_score_normalisation,
)
from keras_rs.training.job import Fitted, Job
from keras_rs.training.warm_start import copy_features

# No sound learner strays this far from targets of about 1.
_LARGEST_OUTPUT = 1e6
# The bank's filters for each of a learner's, as in the paper's RCNet-C.
_BANK_FACTOR = 4 / 3


class FilterBank:
    """A store of convolution filters, wider than any learner that draws from it.

    A learner takes a random subset of each layer's filters, with the matching input channels of the next
    layer, and gives them back trained. A filter's bias or batch normalisation travels with it.

    Args:
        learner: A chain of convolutions, which shows the shapes.
        sizes: The bank's filters for each convolution.
        seed: For the initial filters.

    Examples:
        >>> import numpy as np, keras_rs
        >>> from keras import Input, Sequential, layers
        >>> learner = Sequential([Input((16, 16, 3)), layers.Conv2D(4, 3), layers.Conv2D(8, 3)])
        >>> bank = keras_rs.layers.FilterBank(learner, sizes=[10, 20])
        >>> [len(filters) for filters in bank.draw(np.random.default_rng(0))]
        [4, 8]
    """

    def __init__(self, learner: keras.Model, sizes: Sequence[int], seed: int | None = None) -> None:
        groups = _filter_weights(learner)
        self.sizes, self.filters = tuple(sizes), tuple(group[0].shape[-1] for group in groups)
        if len(self.sizes) != len(self.filters) or any(
            s < f for s, f in zip(self.sizes, self.filters, strict=True)
        ):
            raise KerasRSError(
                f"A bank of {self.sizes} filters is smaller than a learner's layers of {self.filters}. "
                "Give one size per layer, each at least as large."
            )
        random = np.random.default_rng(seed)
        self.weights: list[np.ndarray] = []
        inputs = groups[0][0].shape[2]
        for (kernel, *vectors), size in zip(groups, self.sizes, strict=True):
            deviation = np.sqrt(2 / np.prod(kernel.shape[:3]))  # He's, for the inputs that a learner has.
            self.weights.append(
                random.normal(0, deviation, (*kernel.shape[:2], inputs, size)).astype(np.float32)
            )
            self.weights += [np.resize(vector.numpy(), size) for vector in vectors]
            inputs = size

    def draw(self, random: np.random.Generator) -> list[np.ndarray]:
        """For each layer, the indexes of a learner's filters."""
        return [
            np.sort(random.choice(s, f, replace=False)) for s, f in zip(self.sizes, self.filters, strict=True)
        ]

    def lend(self, learner: keras.Model, drawn: Sequence[np.ndarray]) -> None:
        """Copies the drawn filters into `learner`."""
        for variable, weights, where in self._entries(learner, drawn):
            variable.assign(weights[where])

    def take_back(self, learner: keras.Model, drawn: Sequence[np.ndarray]) -> None:
        """Copies the learner's filters into the drawn entries."""
        for variable, weights, where in self._entries(learner, drawn):
            weights[where] = variable.numpy()

    def _entries(
        self, learner: keras.Model, drawn: Sequence[np.ndarray]
    ) -> Iterator[tuple[Any, np.ndarray, Any]]:
        stored = iter(self.weights)
        inputs = np.arange(self.weights[0].shape[2])
        for (kernel, *vectors), filters in zip(_filter_weights(learner), drawn, strict=True):
            yield kernel, next(stored), (..., inputs[:, None], filters)
            for vector in vectors:
                yield vector, next(stored), filters
            inputs = filters


def _filter_weights(learner: keras.Model) -> list[list[keras.Variable]]:
    groups = []
    for layer in learner.layers:
        if isinstance(layer, keras.layers.Conv2D):
            groups.append(list(layer.weights))
        elif isinstance(layer, keras.layers.BatchNormalization):
            groups[-1] += layer.weights
    return groups


def fit(job: Job[GBRCNRecipe]) -> Fitted:
    """Trains the job's ensemble, with a checkpoint after each round."""
    if job.multi_label:
        raise KerasRSError("gbrcn takes one label per scene. For multi-label scenes, train dinov2 or lpcnn.")
    recipe = job.recipe
    preparation = z_score_normalisation(job.imagery, *square_size(job.imagery, recipe.size))
    rounds = Rounds(job, preparation)
    if recipe.combine == "average":
        rounds.average()
    elif job.checkpoint.done < recipe.learners:
        rounds.boost()
    return Fitted(preparation, rounds.ensemble, recipe.views)


class Learner:
    """The one network that trains in every round, so that its step is traced once.

    `index` is the round. The trained weights are copied to that round's place in the ensemble.
    """

    def __init__(self, job: Job[GBRCNRecipe], ensemble: keras.Model, preparation: ScenePreparation) -> None:
        self.job, recipe = job, job.recipe
        self.index, self.loss, self.places = job.checkpoint.done, math.nan, learners_of(ensemble)
        self.network = keras.models.clone_model(self.places[0])
        sizes = scaled(recipe.filters, _BANK_FACTOR) if recipe.filters else BANK_SIZES[recipe.learner]
        sizes = recipe.bank_sizes or scaled(sizes, recipe.width)
        self.bank = FilterBank(self.network, sizes, job.seed) if recipe.combine == "gbrcn" else None
        loss = None if recipe.combine == "average" else squared_error
        self.loop = GradientDescent(self.network, recipe, job.strategy, loss, recipe.patch_ratio)
        self.predictor = BatchPredictor(self.network, preparation.output_size, recipe.precision, recipe.views)

    @property
    def title(self) -> str:
        """The round, for progress bars and messages."""
        return f"Learner {self.index + 1}/{len(self.places)}"

    def fit(self, store: ArrayStore, targets: np.ndarray) -> None:
        """Draws filters from the bank, trains on the targets, and gives the filters back.

        The batches carry the job's scene weights already.
        """
        job, recipe, place = self.job, self.job.recipe, self.places[self.index]
        random = np.random.default_rng([job.seed, self.index])
        batches = augmented_batches(job, store, targets, int(random.integers(2**30)), recipe.patch_ratio)
        self.loop.restore(place.get_weights())
        drawn = self.bank.draw(random) if self.bank else []
        if self.bank:
            self.bank.lend(self.network, drawn)
        if job.start is not None and (self.index == 0 or self.bank is None):  # A bank passes them on.
            earlier = learners_of(job.start)
            copy_features(earlier[self.index % len(earlier)], self.network)
        losses: list[float] = []

        def rate_factor() -> float:
            return plateau_factor(losses) if recipe.schedule == "plateau" else 1.0

        for metrics in self.loop.epochs(batches, self.title, rate_factor=rate_factor):
            losses.append(metrics["loss"])
        if self.bank:
            self.bank.take_back(self.network, drawn)
        place.set_weights(self.network.get_weights())
        self.loss = losses[-1]

    def predict(self, store: ArrayStore) -> np.ndarray:
        """The present learner's outputs."""
        outputs = self.predictor(store, self.title).astype(np.float64)
        if not np.abs(outputs).max() < _LARGEST_OUTPUT:
            raise DivergedError(
                f"{self.title} diverged: its outputs have run away. "
                f"Lower learning_rate from {self.job.recipe.learning_rate:g}."
            )
        return outputs


class Rounds:
    """The state between rounds. The ensemble's output on each scene is kept, so no learner runs twice."""

    def __init__(self, job: Job[GBRCNRecipe], preparation: ScenePreparation) -> None:
        self.job, recipe, bands = job, job.recipe, job.imagery.band_count
        patch = int(recipe.size * min(recipe.patch_ratio or (1,)))
        self._build((patch, patch, bands), learners=1)  # Refuses patches that are too small.
        self.ensemble = self._build((None, None, bands), recipe.learners)
        self.learner = Learner(job, self.ensemble, preparation)
        self.stores = [
            prepare(scenes, preparation, job.imagery)
            for scenes in (job.examples, job.validation)
            if scenes is not None
        ]
        # Per store: logits when boosting, summed probabilities when averaging.
        self.sums = [np.zeros((len(store), job.class_count)) for store in self.stores]
        if job.checkpoint.done:
            self._restore(list(job.checkpoint.arrays))

    def boost(self) -> None:
        """Runs the remaining rounds of gradient boosting."""
        job, recipe = self.job, self.job.recipe
        boosted = Ensemble(recipe.shrinkage, self.sums[0])
        for _ in range(job.checkpoint.done, recipe.learners):
            add_round(
                boosted,
                self.learner,
                self.stores[0],
                job.targets(recipe.label_smoothing).astype(np.float64),
                job.examples.weights.astype(np.float64),
                recipe.multiplier_penalty,
                recipe.scale_residuals,
                fit_options={},
            )
            self._keep_round(boosted)

    def average(self) -> None:
        """Trains the remaining learners on the labels."""
        for _ in range(self.job.checkpoint.done, self.job.recipe.learners):
            self.learner.fit(self.stores[0], self.job.targets(self.job.recipe.label_smoothing))
            for total, store in zip(self.sums, self.stores, strict=True):
                total += scipy.special.softmax(self.learner.predict(store), axis=1)
            self._finish_round([np.log(total + 1e-30) for total in self.sums])

    def _keep_round(self, boosted: Ensemble) -> None:
        rho, variable = boosted.multipliers[-1], self.ensemble.get_layer("logits").multipliers
        variable.value[self.learner.index].assign(rho.astype(np.float32))
        self.sums[0] = boosted.logits
        if self.job.validation is not None:
            outputs = self.learner.predict(self.stores[1])
            self.sums[1] = self.sums[1] + boosted.shrinkage * rho * outputs
        self._finish_round(self.sums)

    def _finish_round(self, logits: list[np.ndarray]) -> None:
        job, learner = self.job, self.learner
        metrics = loss_and_accuracy(logits[0], job.examples.targets, False, job.examples.weights)
        if job.validation is not None:
            metrics |= job.validation_scores(logits[1])
        learner.index += 1
        job.log("round", learner.index, **metrics, learner_loss=learner.loss)
        bank = learner.bank.weights if learner.bank else []
        job.save(learner.index, [*self.sums, *self.ensemble.get_weights(), *bank])

    def _restore(self, arrays: list[np.ndarray]) -> None:
        start, stop = len(self.sums), len(self.sums) + len(self.ensemble.weights)
        self.sums = arrays[:start]
        self.ensemble.set_weights(arrays[start:stop])
        if self.learner.bank:
            self.learner.bank.weights = arrays[stop:]

    def _build(self, shape: tuple[int | None, ...], learners: int) -> keras.Model:
        arguments = self.job.recipe.arguments_of(gbrcn)
        arguments["learners"] = learners
        return gbrcn(self.job.class_count, shape, classifier_activation=None, seed=self.job.seed, **arguments)
