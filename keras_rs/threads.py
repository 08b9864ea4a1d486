"""Work done ahead in threads, in order and in bounded memory."""

import functools
import os
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
THREADS = min(8, os.cpu_count() or 1)


def map_ahead(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    threads: int = THREADS,
    ahead: int = 2 * THREADS,
) -> Generator[Result, None, None]:
    """Like `map`, with at most `ahead` results computed before they are asked for."""
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def one_blas_thread() -> AbstractContextManager[object]:
    """Keeps NumPy's products on the calling thread. BLAS's own threads spin after each one."""
    return _pools("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")


@functools.cache
def _pools(has_scipy: bool) -> ThreadpoolController:
    """The libraries that are loaded. Finding them is slow, and SciPy brings a BLAS of its own."""
    return ThreadpoolController()
