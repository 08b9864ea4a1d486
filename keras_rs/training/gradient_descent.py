"""The one gradient-descent loop. It resumes bit for bit, and runs under any `tf.distribute` strategy."""

import functools
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_rs.errors import DivergedError, KerasRSError
from keras_rs.layers.precision import all_layers, mixed_precision
from keras_rs.progress import progress
from keras_rs.scenes.pipeline import Batch, Batches
from keras_rs.training.callbacks import following
from keras_rs.training.convolutions import fastest_convolutions
from keras_rs.training.inputs import redrawn
from keras_rs.training.job import Fitted, Job
from keras_rs.training.optimizers import UserOptimizer, make_optimizer
from keras_rs.training.own_networks import copied
from keras_rs.training.recipes import GradientDescentRecipe

_WARM_UP = 0.05
_PATIENCE, _PLATEAU_FACTOR = 2, 0.5
_FLOAT16_LOSS_SCALE = 256.0
# From targets and outputs, one value per scene.
Loss = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]


def held_by_layers(model: keras.Layer, kind: type) -> list[Any]:
    """The attributes of this kind that `model` and the layers inside it have."""
    values = [value for layer in (model, *all_layers(model)) for value in vars(layer).values()]
    return [value for value in values if isinstance(value, kind)]


def reseed(model: keras.Layer, seed: tf.Tensor) -> None:
    """Sets every seed generator in `model` from two integers."""
    for number, generator in enumerate(held_by_layers(model, keras.random.SeedGenerator)):
        generator.state.assign(tf.cast(seed + tf.constant([number, 0], seed.dtype), generator.state.dtype))


def squared_error(targets: tf.Tensor, outputs: tf.Tensor) -> tf.Tensor:
    """Half the squared distance."""
    return _half_squared_length(outputs - targets)


@tf.custom_gradient
def _half_squared_length(vectors: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
    # TensorFlow's own gradient would take three passes over the vectors.
    return tf.reduce_sum(tf.square(vectors), axis=-1) / 2, lambda upstream: upstream[..., None] * vectors


def classifier_loss(targets: tf.Tensor, logits: tf.Tensor, multi_label: bool) -> tf.Tensor:
    """The softmax loss or, with several labels, the sum of their logistic losses, which is of its size."""
    if multi_label:
        return tf.reduce_sum(tf.nn.sigmoid_cross_entropy_with_logits(targets, logits), axis=-1)
    return tf.nn.softmax_cross_entropy_with_logits(targets, logits)


def hits(targets: tf.Tensor, logits: tf.Tensor, multi_label: bool) -> tf.Tensor:
    """Whether each scene's class is right or, with several labels, the share of them that is."""
    if multi_label:
        return tf.reduce_mean(tf.cast(tf.equal(logits > 0, targets > 0.5), tf.float32), axis=-1)
    return tf.cast(tf.argmax(logits, axis=1) == tf.argmax(targets, axis=1), tf.float32)


def rate_schedule(recipe: GradientDescentRecipe, total: int) -> Callable[[int], float]:
    """The learning rate at each of `total` steps. A cosine follows a short linear warm-up."""
    if recipe.schedule != "cosine":
        return lambda step: recipe.learning_rate
    warm = math.ceil(_WARM_UP * total)
    cosine = keras.optimizers.schedules.CosineDecay(
        0.0, max(total - warm, 1), warmup_target=recipe.learning_rate, warmup_steps=warm
    )
    # The warm-up counts from 1, so that the first step is not wasted at a rate of 0.
    return lambda step: float(cosine(step + (step < warm)))


class GradientDescent:
    """Trains `network`. Its step is traced once, however often `epochs` runs.

    Keras's `fit` is not used: it raises under `MultiWorkerMirroredStrategy`, and cannot resume its shuffle.

    Args:
        loss: From targets and outputs, one value per scene. By default a classifier's.
        factor: From a layer, the factor on its learning rate.
    """

    def __init__(
        self,
        network: keras.Model,
        recipe: GradientDescentRecipe,
        strategy: tf.distribute.Strategy,
        loss: Loss | None = None,
        factor: Callable[[keras.Layer], float] = lambda layer: 1.0,
    ) -> None:
        self.network, self.recipe, self.strategy, self.loss = network, recipe, strategy, loss
        self.multi_label = False
        self.callbacks = keras.callbacks.CallbackList()
        self.replicas = strategy.num_replicas_in_sync
        if recipe.batch_size % self.replicas:
            raise KerasRSError(
                f"batch_size {recipe.batch_size} cannot be shared by {self.replicas} devices. Use a multiple."
            )
        with strategy.scope():
            # A copy, so that the trained network keeps plain variables.
            self._model = network if self.replicas == 1 else copied(network, with_weights=False)
            factors = {
                id(weight): factor(layer)
                for layer in self._model.layers
                for weight in layer.trainable_weights
            }
            variables = self._model.trainable_weights
            self._optimizer = make_optimizer(recipe, variables, [factors.get(id(v), 1.0) for v in variables])
        # Callbacks read the rate from a Keras optimizer, and may change it there.
        self.keras_optimizer = (
            self._optimizer.optimizer
            if isinstance(self._optimizer, UserOptimizer)
            else keras.optimizers.SGD(recipe.learning_rate)
        )
        self.step = tf.function(self._step, autograph=False)
        self._align = tf.function(lambda: strategy.run(self._average_statistics), autograph=False)

    def state(self) -> list[np.ndarray]:
        """The weights and the optimiser's moments."""
        return self.network.get_weights() + [slot.numpy() for slot in self._optimizer.slots]

    def restore(self, state: Sequence[np.ndarray]) -> None:
        """The inverse of `state`. Given weights alone, the optimiser starts afresh."""
        count = len(self.network.weights)
        self.network.set_weights(state[:count])
        self._optimizer.reset()
        for slot, value in zip(self._optimizer.slots, state[count:], strict=False):
            slot.assign(value)

    def epochs(
        self,
        batches: Batches,
        title: str,
        history: Sequence[dict[str, Any]],
        done: int = 0,
        redraw: Callable[[], Batches] | None = None,
    ) -> Generator[dict[str, float], None, None]:
        """Trains the epochs after `done`, and yields the metrics of each.

        The caller adds them to `history`, in which a plateau shows. `redraw()` gives later epochs' batches.
        """
        per_epoch, epochs = batches.steps_per_epoch, self.recipe.epochs
        total = epochs * per_epoch
        schedule = rate_schedule(self.recipe, total)
        if self.replicas > 1:
            self._model.set_weights(self.network.get_weights())
        stream = self._stream(batches, range(done * per_epoch, total))
        with progress(title, total, done * per_epoch) as advance:
            for epoch in range(done, epochs):
                if redraw and epoch:
                    stream = self._stream(redraw(), range(epoch * per_epoch, (epoch + 1) * per_epoch))
                self.callbacks.on_epoch_begin(epoch)
                losses = [row.get("val_loss", row["loss"]) for row in history]
                factor = plateau_factor(losses) if self.recipe.schedule == "plateau" else 1.0
                sums = np.zeros(2)
                for count, step in enumerate(range(epoch * per_epoch, (epoch + 1) * per_epoch), 1):
                    self.callbacks.on_train_batch_begin(count - 1)
                    rate = self._rate(schedule(step) * factor)
                    sums += self.step(next(stream), tf.constant([rate, step + 1], tf.float32)).numpy()
                    self._check(np.isfinite(sums[0]), title, epoch)
                    loss, accuracy = (sums / count).tolist()
                    self.callbacks.on_train_batch_end(count - 1, {"loss": loss, "accuracy": accuracy})
                    advance(note=f"epoch {epoch + 1}/{epochs}, loss {loss:.3f}")
                if self.replicas > 1:
                    self._align()
                    self.network.set_weights(self._model.get_weights())
                self._check(all(np.isfinite(w).all() for w in self.network.get_weights()), title, epoch)
                yield {"loss": loss, "accuracy": accuracy, "learning_rate": rate}

    def _rate(self, scheduled: float) -> float:
        present = np.float32(self.keras_optimizer.learning_rate)
        if isinstance(self._optimizer, UserOptimizer):
            return float(present)
        return scheduled * float(present / np.float32(self.recipe.learning_rate))

    def _check(self, is_finite: Any, title: str, epoch: int) -> None:
        if not is_finite:
            raise DivergedError(
                f"{title} diverged in epoch {epoch + 1}: the loss or a weight is NaN or infinite. "
                f"Lower learning_rate from {self.recipe.learning_rate:g}."
            )

    def _stream(self, batches: Batches, steps: range) -> Iterator[Batch]:
        def shard(context: tf.distribute.InputContext) -> tf.data.Dataset:
            local = self.replicas // context.num_input_pipelines
            mine = range(context.input_pipeline_id * local, (context.input_pipeline_id + 1) * local)
            return batches.dataset(steps, mine, self.replicas)

        return iter(self.strategy.distribute_datasets_from_function(shard))

    def _step(self, batch: Batch, schedule: tf.Tensor) -> tf.Tensor:
        return self.strategy.reduce("sum", self.strategy.run(self._replica_step, (batch, schedule)), None)

    def _replica_step(self, batch: Batch, schedule: tf.Tensor) -> tf.Tensor:
        model, recipe = self._model, self.recipe
        inputs = [tf.cast(x, tf.float32) for x in batch.inputs]
        if recipe.jitter:
            inputs[0] = inputs[0] * batch.gain + batch.shift
        reseed(model, batch.seed + tf.stack([0, 1024 * batch.first]))
        scale = _FLOAT16_LOSS_SCALE if recipe.precision == "float16" else 1.0
        with (
            tf.GradientTape() as tape,
            mixed_precision(model, recipe.precision),
            fastest_convolutions(model, recipe.precision),
        ):
            outputs = model(inputs if len(inputs) > 1 else inputs[0], training=True)
            outputs = tf.cast(outputs, tf.float32)  # A user's last layer computes in 16 bits too.
            loss_of = self.loss or functools.partial(classifier_loss, multi_label=self.multi_label)
            losses = loss_of(batch.targets, outputs)
            penalty = sum(tf.reduce_sum(tf.cast(term, tf.float32)) for term in model.losses)
            loss = tf.reduce_sum(batch.weights * losses) / recipe.batch_size + penalty / self.replicas
            scaled = loss * scale
        gradients = tape.gradient(scaled, self._optimizer.variables, unconnected_gradients="zero")
        gradients = [tf.convert_to_tensor(gradient) for gradient in gradients]
        if scale != 1:  # An overflow in float16 costs those entries one step.
            gradients = [tf.where(tf.math.is_finite(g), g / scale, 0.0) for g in gradients]
        if self.replicas > 1:
            gradients = tf.distribute.get_replica_context().all_reduce("sum", gradients)
        self._optimizer.apply(gradients, schedule[0], schedule[1])
        right = tf.reduce_sum(hits(batch.targets, outputs, self.multi_label))
        return tf.stack([loss, right / recipe.batch_size])

    def _average_statistics(self) -> None:
        # Each replica normalises its own part of a batch, so their moving statistics drift apart.
        for layer in all_layers(self._model):
            if isinstance(layer, keras.layers.BatchNormalization) and layer.trainable:
                for weight in (layer.moving_mean, layer.moving_variance):
                    mine = tf.identity(weight)  # A bare read has no device, which a cluster needs.
                    weight.assign(tf.distribute.get_replica_context().all_reduce("mean", mine))


def fit_epochs(
    job: Job,
    loop: GradientDescent,
    batches: Batches,
    validate: Callable[[], dict[str, float]],
    fitted: Fitted,
) -> None:
    """Trains to the end of the recipe from the job's checkpoint, and saves one after each epoch."""
    checkpoint = job.checkpoint
    if checkpoint.done:
        loop.restore(checkpoint.arrays)
    redraw = job.redraw and functools.partial(redrawn, job, fitted.preparation, batches)
    loop.multi_label = job.multi_label
    with following(job, fitted, loop.network, loop.keras_optimizer, batches) as callbacks:
        loop.callbacks = callbacks
        with closing(loop.epochs(batches, "Training", checkpoint.history, checkpoint.done, redraw)) as epochs:
            for epoch, metrics in enumerate(epochs, checkpoint.done + 1):
                metrics |= validate()
                job.log("epoch", epoch, **metrics)
                callbacks.on_epoch_end(epoch - 1, metrics)
                if callbacks.model.stop_training:
                    break
                if job.checkpoint_path is not None:
                    job.save(epoch, loop.state())


def plateau_factor(losses: Sequence[float]) -> float:
    """The factor on the rate after these epochs: halved whenever two in a row bring no better loss."""
    factor, best, waited = 1.0, math.inf, 0
    for loss in losses:
        best, waited = (loss, 0) if loss < best else (best, waited + 1)
        if waited == _PATIENCE:
            factor, waited = factor * _PLATEAU_FACTOR, 0
    return factor
