"""One loss-and-gradient evaluation of HCSAE's auto-encoder, against the matrix-product rate.

python benchmarks/lbfgs_rate.py
"""

import functools

from measuring import in_turns, matrix_product, report

# Inputs, units and patches.
SHAPES = {
    "fast, level 1": (108, 192, 40_000),
    "fast, level 2": (768, 2400, 6144),
    "paper, level 1": (300, 1200, 20_480),
}
# Two products forward and three backward. The extra pass for the mean activation is not counted as work.
PRODUCTS = 5


def main() -> None:
    import numpy as np

    from keras_rs import LBFGS
    from keras_rs.layers import SparseAutoEncoder
    from keras_rs.models.hcsae.trainer import optimizer_for

    def evaluate(optimizer: LBFGS, patches: np.ndarray) -> float:
        optimizer.loss_and_gradient(patches, patches)
        return PRODUCTS * 2 * patches.size * optimizer.model.units / 1e9

    work = {"matrix product": matrix_product()}
    for name, (size, units, count) in SHAPES.items():
        patches = np.random.default_rng(0).standard_normal((count, size), np.float32)
        work[name] = functools.partial(evaluate, optimizer_for(SparseAutoEncoder(units)), patches)
    report(in_turns(work, 7), "GFLOP/s", "matrix product")


if __name__ == "__main__":
    main()
