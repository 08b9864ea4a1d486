"""Runs tasks that need a model: in this process, or on a Dask cluster."""

import tempfile
import threading
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar

from keras_rs.errors import KerasRSError, first_line, import_extra
from keras_rs.inference.loading import load_model
from keras_rs.inference.predictor import Predictor

Task = TypeVar("Task")
Result = TypeVar("Result")
_CONNECT_SECONDS, _WORKER_SECONDS = 5, 60


def connect(scheduler: Any, stack: ExitStack) -> Any:
    """A Dask client for an address, closed with `stack`. A client is returned as it is."""
    distributed = import_extra("distributed", "distributed")
    client = scheduler
    try:
        if isinstance(scheduler, str):
            client = stack.enter_context(
                distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            )
    except (OSError, ValueError) as error:
        raise KerasRSError(
            f"Cannot reach a Dask scheduler at {scheduler}: {first_line(error)}. "
            "Check the address, and that `dask scheduler` runs."
        ) from None
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise KerasRSError(
            "The Dask scheduler has no workers. Start some with `dask worker ADDRESS`."
        ) from None
    return client


def map_on_cluster(
    client: Any, predictor: Predictor, function: Callable[[Predictor, Task], Result], tasks: Iterable[Task]
) -> Generator[Result, None, None]:
    """`function(predictor, task)` for each task, in order. A lost worker's tasks run again elsewhere."""
    name = f"keras-rs-{uuid.uuid4().hex}"
    with tempfile.TemporaryDirectory() as folder:
        predictor.model.save(Path(folder, "model.keras"))
        content = Path(folder, "model.keras").read_bytes()
    # A plugin, unlike scattered data, survives its worker and reaches those that join later.
    plugin = import_extra("keras_rs.inference.plugin", "distributed").ModelPlugin(
        content, predictor.precision
    )
    client.register_plugin(plugin, name=name)
    pending: deque[Any] = deque()
    try:
        ahead = 3 * sum(client.nthreads().values())
        for task in tasks:
            pending.append(client.submit(_run, name, function, task, pure=False))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except import_extra("distributed", "distributed").KilledWorker as error:
        raise KerasRSError("One task killed several Dask workers. Give them more memory.") from error
    finally:
        with suppress(OSError, RuntimeError):  # The scheduler may be gone.
            client.cancel(list(pending))
            client.unregister_worker_plugin(name)


_TURN = threading.Lock()


def _run(name: str, function: Callable[[Predictor, Task], Result], task: Task) -> Result:
    plugin = import_extra("distributed", "distributed").get_worker().plugins[name]
    with _TURN:  # TensorFlow uses every core for one task, and tracing is not thread-safe.
        if plugin.predictor is None:
            with tempfile.TemporaryDirectory() as folder:
                Path(folder, "model.keras").write_bytes(plugin.content)
                plugin.predictor = Predictor(load_model(folder), plugin.precision)
        return function(plugin.predictor, task)
