"""What this machine has, the precision that suits it, and how training is spread over devices."""

import functools
import os
import platform
from contextlib import suppress
from pathlib import Path
from typing import Any

import tensorflow as tf

from keras_rs.errors import KerasRSError, first_line
from keras_rs.training.cluster import read_cluster


def _cpu_fact(name: str) -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            key, _, value = line.partition(":")
            if key.strip() == name:
                return value.strip()
    return ""


def cpu_flags() -> set[str]:
    """The instruction sets that the CPU has, if the system tells."""
    return set(_cpu_fact("flags").split())


def _gpu_details() -> list[dict[str, Any]]:
    return [tf.config.experimental.get_device_details(gpu) for gpu in tf.config.get_visible_devices("GPU")]


def has_accelerator() -> bool:
    """Whether TensorFlow sees a GPU."""
    return bool(tf.config.get_visible_devices("GPU"))


def best_precision() -> str:
    """16 bits where the hardware has them. Emulated bfloat16 is slower than float32."""
    if has_accelerator():
        major = min(details.get("compute_capability", (0, 0))[0] for details in _gpu_details())
        return "bfloat16" if major >= 8 else "float16" if major == 7 else "float32"
    has_bfloat16 = {"avx512_bf16", "amx_bf16"} & cpu_flags()
    return "bfloat16" if has_bfloat16 and os.environ.get("TF_ENABLE_ONEDNN_OPTS") != "0" else "float32"


def describe_device() -> str:
    """What training runs on, for a message."""
    machine = describe_hardware()
    if machine["gpus"]:
        return f"the GPU ({', '.join(machine['gpus'])})"
    return f"the CPU ({machine['cpu'] or machine['system']}, {machine['cores']} cores)"


def describe_hardware() -> dict[str, Any]:
    """The machine, for a run's record."""
    return {
        "system": f"{platform.system()} {platform.machine()}",
        "cpu": _cpu_fact("model name") or platform.processor(),
        "cores": os.cpu_count(),
        "gpus": [details.get("device_name", "GPU") for details in _gpu_details()],
    }


def choose_strategy() -> tf.distribute.Strategy:
    """The cluster in `TF_CONFIG`, else all local GPUs, else one device."""
    if read_cluster().size > 1:
        return _join_cluster()
    if len(tf.config.get_visible_devices("GPU")) > 1:
        return tf.distribute.MirroredStrategy()
    return tf.distribute.get_strategy()


@functools.cache
def _join_cluster() -> tf.distribute.Strategy:
    try:
        return tf.distribute.MultiWorkerMirroredStrategy()
    except (RuntimeError, tf.errors.OpError) as error:
        raise KerasRSError(
            f"Cannot join the cluster in TF_CONFIG: {first_line(error)}. "
            "Check the addresses, and train before any other use of TensorFlow in this process."
        ) from error


def check_agreement(strategy: tf.distribute.Strategy, digest: bytes) -> None:
    """Refuses to go on unless every worker has the same `digest` of its data, recipe and checkpoint."""
    if strategy.num_replicas_in_sync > 1:
        mine = tf.constant([list(digest)], tf.int32)
        per_replica = strategy.experimental_distribute_values_from_function(lambda _: mine)
        everyone = strategy.gather(per_replica, axis=0)
        if not tf.reduce_all(everyone == mine):
            raise KerasRSError(
                "The workers differ in their data, recipe, seed or checkpoint. "
                "Give each the same command and scenes, and an output folder that they share."
            )
