"""What the benchmarks share. Rates are taken in turns, so that slow minutes hit every side alike."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path

HERE = Path(__file__).absolute().parents[1]
# Otherwise glibc gives PyTorch's large tensors back after each step, and page faults can halve its rate.
KEEP_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**32)}

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("KERAS_RS_PROGRESS", "0")
# For commands, ours or a release's, which must get no help from this script.
USER_ENVIRONMENT = dict(os.environ)
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")  # What is timed in this process runs as in our commands.


def in_turns(work: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, list[float]]:
    """Each function's rate in each round. A function returns the amount that it did."""
    rates: dict[str, list[float]] = {name: [] for name in work}
    for function in work.values():
        function()
    for _ in range(rounds):
        for name, function in work.items():
            start = time.perf_counter()
            amount = function()
            rates[name].append(amount / (time.perf_counter() - start))
    return rates


def median_ratio(rates: list[float], others: list[float]) -> float:
    """The median over the turns of one rate's ratio to another."""
    return statistics.median(a / b for a, b in zip(rates, others, strict=True))


def report(rates: Mapping[str, list[float]], unit: str, against: str) -> None:
    """Prints each median rate, and the median of its ratios to `against`."""
    for name, values in rates.items():
        ratio = median_ratio(values, rates[against])
        print(f"{name:<32} {statistics.median(values):9.1f} {unit}  {ratio:5.2f} x {against}")


def matrix_product(dtype: str = "float32") -> Callable[[], float]:
    """A function that multiplies large matrices with TensorFlow, and returns the GFLOP."""
    import tensorflow as tf

    matrix = tf.cast(tf.random.normal((2048, 2048)), dtype)
    product = tf.function(lambda x: x @ x)
    return lambda: sum(2 * 2048**3 / 1e9 for _ in range(4) if product(matrix).numpy().size)


def run_command(*arguments: object, limit_bytes: int | None = None) -> tuple[float, float, int]:
    """Runs `keras-rs`. Returns the seconds, the peak memory in GB and the exit status."""
    import resource

    def limit() -> None:
        if limit_bytes:
            resource.setrlimit(resource.RLIMIT_DATA, (limit_bytes, limit_bytes))

    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "keras_rs", *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        env=USER_ENVIRONMENT,
        preexec_fn=limit,
    )
    _, status, usage = os.wait4(process.pid, 0)
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9, os.waitstatus_to_exitcode(status)
