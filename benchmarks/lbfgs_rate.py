"""One loss-and-gradient evaluation of HCSAE's auto-encoder, against the matrix-product rate.

python benchmarks/lbfgs_rate.py
"""

import functools
import math

from measuring import in_turns, matrix_product, report

# Inputs, units and patches.
SHAPES = {
    "fast, level 1": (108, 192, 40_000),
    "fast, level 2": (768, 768, 10_000),
    "paper, level 1": (300, 1200, 20_480),
}
# Two products forward and three backward. The extra pass for the mean activation is not counted as work.
PRODUCTS = 5


def main() -> None:
    import numpy as np

    from keras_rs import LBFGS
    from keras_rs.layers import SparseAutoEncoder
    from keras_rs.models.hcsae.levels import optimizer_for
    from keras_rs.training.objective import as_tensors

    def evaluate(optimizer: LBFGS, x: np.ndarray, y: np.ndarray) -> float:
        optimizer.loss_and_gradient(x, y)
        return PRODUCTS * 2 * math.prod(x.shape) * optimizer.model.units / 1e9

    work = {"matrix product": matrix_product()}
    for name, (size, units, count) in SHAPES.items():
        patches = np.random.default_rng(0).standard_normal((count, size), np.float32)
        optimizer, examples = optimizer_for(SparseAutoEncoder(units)), (patches, patches)
        # As `fit` holds them.
        examples = as_tensors(examples) if count <= optimizer.chunk_size else examples
        work[name] = functools.partial(evaluate, optimizer, *examples)
    report(in_turns(work, 7), "GFLOP/s", "matrix product")


if __name__ == "__main__":
    main()
