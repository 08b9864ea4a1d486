"""GBRCN's rounds of boosting, and the Keras model whose `fit` runs them."""

import abc
import inspect
import random
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_rs.errors import KerasRSError
from keras_rs.layers.registration import register
from keras_rs.models.gbrcn.bank import FilterBank
from keras_rs.models.gbrcn.layers import BoostedSum
from keras_rs.training.boosting import MULTIPLIER_PENALTY, fit_multipliers, residuals, softmax_loss
from keras_rs.training.gradient_descent import Loss, squared_error


def learners_of(ensemble: keras.Model) -> list[keras.Model]:
    """An ensemble's learners, in the order of their rounds."""
    count = sum(layer.name.startswith("learner_") for layer in ensemble.layers)
    return [ensemble.get_layer(f"learner_{number}") for number in range(1, count + 1)]


class Rounds(abc.ABC):
    """The paper's algorithm. Its subclasses bring the batches: those of Keras's `fit`, or of our `train`."""

    def __init__(
        self,
        ensemble: keras.Model,
        bank_sizes: Sequence[int] | None,
        seed: int,
        loss: Loss = softmax_loss,
        penalty: float = MULTIPLIER_PENALTY,
    ) -> None:
        self.ensemble = ensemble
        self.learners = learners_of(ensemble)
        self.combination = ensemble.get_layer("logits")
        self.is_boosted = isinstance(self.combination, BoostedSum)
        self.bank = FilterBank(self.learners[0], bank_sizes, seed) if bank_sizes else None
        self.seed = seed
        self.loss = loss
        self.penalty = penalty

    def run(self, done: int = 0) -> None:
        """Runs the rounds after the first `done`. None of them changes an earlier learner."""
        for index, learner in enumerate(self.learners[done:], done):
            draws = np.random.default_rng([self.seed, index])
            batch_seed = int(draws.integers(2**30))
            if self.bank:
                filters = self.bank.draw(draws)
                self.bank.lend(learner, filters)
            self.fit_learner(index, batch_seed)
            if self.bank:
                self.bank.take_back(learner, filters)
            if self.is_boosted:
                targets, logits, outputs, weights = self.training_outputs(index)
                rho = fit_multipliers(targets, logits, outputs, weights, self.penalty, self.loss)
                self.combination.multipliers.value[index].assign(rho.astype(np.float32))
            self.end_round(index)

    @abc.abstractmethod
    def fit_learner(self, index: int, batch_seed: int) -> None:
        """Fits a learner to the residuals by least squares or, in an average, to the labels."""

    @abc.abstractmethod
    def training_outputs(self, index: int) -> Sequence[np.ndarray]:
        """Per training example: its target, the earlier rounds' logits, this learner's output, its weight."""

    def end_round(self, index: int) -> None:  # noqa: B027
        """Is called once a learner has joined the ensemble."""


@register
class BoostedEnsemble(keras.Model):
    """What `gbrcn` builds: a Functional model whose `fit` trains one learner after another."""

    def __init__(
        self,
        inputs: Any,
        outputs: Any,
        name: str | None = None,
        *,
        bank_sizes: Sequence[int] | None = None,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(inputs=inputs, outputs=outputs, name=name, **kwargs)
        self.bank_sizes = bank_sizes and tuple(bank_sizes)
        self.seed = seed
        self.learner_step: Callable[..., Any] | None = None

    def fit(self, *arguments: Any, **options: Any) -> keras.callbacks.History:
        """Boosts, from the first round on. It takes the arguments of Keras's `fit`, which each round runs.

        So `epochs` counts per learner, and the optimizer and the callbacks begin anew with each. The history
        has the `round` of each epoch.
        """
        if not self.compiled:
            raise KerasRSError("Call compile(optimizer, loss) before fit.")
        options = inspect.signature(super().fit).bind(*arguments, **options).arguments
        rounds = _KerasRounds(self, super().fit, options)
        rounds.run()
        self.history = rounds.history
        return rounds.history

    def train_step(self, data: Any) -> dict[str, Any]:
        assert self.learner_step is not None
        return self.learner_step(*keras.utils.unpack_x_y_sample_weight(data))

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"bank_sizes": self.bank_sizes, "seed": self.seed}


class _KerasRounds(Rounds):
    """The rounds of `fit`. Its batches may differ in each epoch, so each gets residuals of its own."""

    def __init__(
        self, ensemble: BoostedEnsemble, keras_fit: Callable[..., Any], options: dict[str, Any]
    ) -> None:
        seed = random.randrange(2**30) if ensemble.seed is None else ensemble.seed
        super().__init__(ensemble, ensemble.bank_sizes, seed, self._compiled_loss)
        self.keras_fit = keras_fit
        self.options = options
        self.history = keras.callbacks.History()
        self.history.set_model(ensemble)
        self.history.on_train_begin()
        if not ensemble.optimizer.built:
            ensemble.optimizer.build(ensemble.trainable_weights)
        self.optimizer_start = [variable.numpy() for variable in ensemble.optimizer.variables]

    def fit_learner(self, index: int, batch_seed: int) -> None:
        ensemble = self.ensemble
        ensemble.optimizer.set_weights(self.optimizer_start)
        if self.is_boosted:  # Until they are fitted, the learner counts as much as the one before it.
            rho = self.combination.multipliers.numpy()
            rho[index] = rho[index - 1] if index else 1
            rho[index + 1 :] = 0
            self.combination.multipliers.assign(rho)
        ensemble.learner_step = lambda *batch: self._step(index, *batch)
        ensemble.make_train_function(force=True)  # It traces the step as a `tf.function`.
        numbering = keras.callbacks.LambdaCallback(on_epoch_end=lambda _, logs: logs.update(round=index + 1))
        callbacks = [numbering, *keras.tree.flatten(self.options.get("callbacks") or [])]
        history = self.keras_fit(**self.options | {"callbacks": callbacks}).history
        for values in zip(*history.values(), strict=False):
            logs = dict(zip(history, values, strict=True)) | {"round": index + 1}
            self.history.on_epoch_end(len(self.history.epoch), logs)

    def _step(self, index: int, images: tf.Tensor, targets: tf.Tensor, weights: tf.Tensor | None) -> Any:
        ensemble = self.ensemble
        learner = self.learners[index]
        with tf.GradientTape() as tape:
            outputs = learner(images, training=True)
            if self.is_boosted:
                with tape.stop_recording():
                    earlier = self._earlier_logits(index, images, outputs)
                    wanted = residuals(targets, earlier, self.loss)
                losses = squared_error(wanted, outputs)
                logits = earlier + self.combination.shrinkage * self.combination.multipliers[index] * outputs
            else:
                losses = self.loss(targets, outputs)
                logits = outputs
            shares = 1.0 if weights is None else tf.cast(weights, tf.float32)
            cost = ensemble.optimizer.scale_loss(tf.reduce_mean(shares * losses))
        ensemble.optimizer.apply(tape.gradient(cost, learner.trainable_weights), learner.trainable_weights)

        # The logs are those of the ensemble so far.
        answers = self._activated(logits)
        tracker = next(metric for metric in ensemble.metrics if metric.name == "loss")
        tracker.update_state(ensemble.compute_loss(images, targets, answers, weights), tf.shape(images)[0])
        return ensemble.compute_metrics(images, targets, answers, weights)

    def training_outputs(self, index: int) -> Sequence[np.ndarray]:
        @tf.function(autograph=False, reduce_retracing=True)
        def run(images: tf.Tensor, targets: tf.Tensor, weights: tf.Tensor | None) -> list[tf.Tensor]:
            outputs = self.learners[index](images, training=False)
            weights = tf.ones(tf.shape(outputs)[0]) if weights is None else weights
            return [targets, self._earlier_logits(index, images, outputs), outputs, weights]

        return [np.concatenate(column) for column in zip(*_over_an_epoch(run, self.options), strict=True)]

    def _earlier_logits(self, index: int, images: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
        rho = self.combination.multipliers
        terms = [rho[earlier] * self.learners[earlier](images, training=False) for earlier in range(index)]
        return self.combination.shrinkage * sum(terms, tf.zeros_like(like))

    def _activated(self, logits: tf.Tensor) -> tf.Tensor:
        last = self.ensemble.layers[-1]
        return logits if last is self.combination else last(logits)

    def _compiled_loss(self, targets: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
        loss = keras.losses.get(self.ensemble.loss)
        per_example = loss.call if isinstance(loss, keras.losses.Loss) else loss
        return per_example(tf.cast(targets, tf.float32), self._activated(tf.cast(logits, tf.float32)))


def _over_an_epoch(function: Callable[..., Any], options: dict[str, Any]) -> list[Any]:
    """`function` of each training batch. Only `fit` itself reads all the kinds of data that it takes."""
    results = []

    class Reader(keras.Model):
        def train_step(self, data: Any) -> dict[str, Any]:
            results.append(function(*keras.utils.unpack_x_y_sample_weight(data)))
            return {}

    reader = Reader()
    reader.compile(run_eagerly=True)
    once = {"initial_epoch": 0, "epochs": 1, "validation_freq": 2, "callbacks": None, "verbose": 0}
    reader.fit(**options | once)
    return results
