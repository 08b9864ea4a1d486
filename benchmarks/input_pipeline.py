"""LPCNN's training rate from files, against batches already in memory.

python benchmarks/input_pipeline.py SCENES
"""

import itertools
import sys

from measuring import in_turns, report

STEPS = 10


def main(source: str) -> None:
    import tensorflow as tf

    import keras_rs
    from keras_rs.runs.plan import plan_job
    from keras_rs.runs.request import Request
    from keras_rs.training.gradient_descent import GradientDescent
    from keras_rs.training.inputs import augmented_batches, prepare, z_score_normalisation

    job = plan_job(Request.of("lpcnn"), keras_rs.load_scenes(source), strategy=tf.distribute.get_strategy())
    recipe = job.recipe
    shape = {key: getattr(recipe, key) for key in ("depth", "width", "padding", "batch_norm", "dropout")}
    network = keras_rs.lpcnn(
        job.class_count, (None, None, job.imagery.band_count), classifier_activation=None, **shape
    )
    store = prepare(
        job.scenes, z_score_normalisation(job.imagery, job.imagery.tile_size, recipe.downscale), job.imagery
    )
    batches = augmented_batches(job, store, job.targets(), 0, recipe.patch_ratio)
    from_files = iter(batches.dataset(range(10**6)))
    in_memory = itertools.cycle(list(itertools.islice(from_files, STEPS)))
    loop, schedule = GradientDescent(network, recipe, job.strategy), tf.constant([1e-3, 1.0])

    def train(stream: object) -> float:
        for batch in itertools.islice(stream, STEPS):
            loop.step(batch, schedule).numpy()
        return STEPS * recipe.batch_size

    report(
        in_turns({"in memory": lambda: train(in_memory), "from files": lambda: train(from_files)}, 25),
        "scenes/s",
        "in memory",
    )


if __name__ == "__main__":
    main(sys.argv[1])
