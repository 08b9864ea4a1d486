"""Contexts in which the converters to ONNX and LiteRT run."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from keras_rs.errors import KerasRSError, first_line


@contextmanager
def converting(format: str) -> Iterator[None]:
    """Names a converter's refusal, which a network with an unusual layer may meet."""
    try:
        yield
    except (KerasRSError, OSError, MemoryError):
        raise
    except Exception as error:  # The converters' errors share no base class.
        raise KerasRSError(
            f"{format} cannot hold this model: {first_line(error)[:200]}. A SavedModel holds any."
        ) from error


@contextmanager
def collecting_garbage() -> Iterator[None]:
    """Frees reference cycles several times a second. Python counts objects, and not their bytes."""
    done, was_frozen = threading.Event(), gc.get_freeze_count() > 0

    def collect() -> None:
        while not done.wait(0.3):
            gc.collect()

    gc.collect()
    gc.freeze()  # Then a collection skips TensorFlow's own objects, and takes no time.
    threading.Thread(target=collect, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        if not was_frozen:
            gc.unfreeze()
        gc.collect()
