"""Runs tasks that need a model on a Dask cluster, and says what went wrong with one."""

import concurrent.futures
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

from keras_rs.errors import KerasRSError, first_few, first_line, import_extra
from keras_rs.inference.trained import TrainedModel

Task = TypeVar("Task")
Result = TypeVar("Result")
_CONNECT_SECONDS = 20  # The scheduler may have been started a moment ago.
_WORKER_SECONDS = 60
_POLL_SECONDS = 2
_LOST = "The Dask scheduler was lost. Start it and its workers, and run this again."
_INSTALL = "Install keras_rs for the scheduler and for every worker."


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
    with cluster_failures(client):
        _wait_for_a_worker(
            client, "The Dask scheduler has no workers. Start some with `dask worker ADDRESS`."
        )
        _check_package(client)
    return client


def map_on_cluster(
    client: Any,
    trained: TrainedModel,
    function: Callable[[TrainedModel, Task], Result],
    tasks: Iterable[Task],
) -> Generator[Result, None, None]:
    """`function(trained, task)` for each task, in order. A lost worker's tasks run again elsewhere."""
    from keras_rs.inference.plugin import ModelPlugin, run_task

    name, plugin = f"keras-rs-{uuid.uuid4().hex}", ModelPlugin(trained)
    pending: deque[Any] = deque()
    try:
        with cluster_failures(client):
            # A plugin, unlike scattered data, survives its worker and reaches those that join later.
            client.register_plugin(plugin, name=name)
            ahead = 3 * sum(client.nthreads().values())
            for task in tasks:
                pending.append(client.submit(run_task, name, function, task, pure=False))
                if len(pending) > ahead:
                    yield _result(client, pending.popleft())
            while pending:
                yield _result(client, pending.popleft())
    finally:
        if client.status == "running":
            with suppress(OSError, RuntimeError):  # The scheduler may go at any time.
                client.cancel(list(pending))
                client.unregister_worker_plugin(name)


def wait_for_any(client: Any, futures: Iterable[Any]) -> list[Any]:
    """Those of the futures that have ended, once one has. Dask alone would wait for ever for a worker."""
    distributed, waiting = import_extra("distributed", "distributed"), list(futures)
    while not (done := [future for future in waiting if future.done()]):
        try:
            with client.as_current():  # Else `wait` looks for a default client, which a command lacks.
                distributed.wait(waiting, _POLL_SECONDS, "FIRST_COMPLETED")
        except TimeoutError:
            _wait_for_a_worker(client, "Every Dask worker was lost. Start them, and run this again.")
    return done


@contextmanager
def cluster_failures(client: Any) -> Iterator[None]:
    """Turns Dask's errors about the cluster itself into ours."""
    distributed = import_extra("distributed", "distributed")
    try:
        yield
    except distributed.KilledWorker as error:
        raise KerasRSError("One task killed several Dask workers. Give them more memory.") from error
    except ImportError as error:
        raise KerasRSError(f"A Dask worker lacks a package: {first_line(error)}. {_INSTALL}") from error
    except (concurrent.futures.CancelledError, distributed.comm.CommClosedError) as error:
        raise KerasRSError(_LOST) from error
    except (OSError, RuntimeError) as error:
        if client.status != "running" or isinstance(error.__cause__, distributed.comm.CommClosedError):
            raise KerasRSError(_LOST) from error
        raise


def _result(client: Any, future: Any) -> Any:
    while True:
        wait_for_any(client, [future])
        with suppress(TimeoutError):  # The worker was lost with the result, which must be computed again.
            return future.result(_WORKER_SECONDS)


def _wait_for_a_worker(client: Any, complaint: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise KerasRSError(complaint) from None


def _check_package(client: Any) -> None:
    def has_package() -> bool:  # A local function is sent by value, so it runs without the package.
        import importlib.util

        return importlib.util.find_spec("keras_rs") is not None

    # A worker that is lost meanwhile is no fault: the others take its share.
    found = {"scheduler": client.run_on_scheduler(has_package)}
    found |= {f"worker {at}": has for at, has in client.run(has_package, on_error="ignore").items()}
    if lacking := [place for place, has in found.items() if not has]:
        raise KerasRSError(f"keras_rs cannot be imported on Dask's {first_few(lacking, 3)}. {_INSTALL}")
