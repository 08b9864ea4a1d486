"""A cache of arrays that moves to disk when it outgrows its share of memory."""

import tempfile
import threading
import weakref
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from keras_rs.outputs import writing_to

MEMORY_BYTES = 512 * 2**20


class _OnDisk(NamedTuple):
    file: IO[bytes]
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype


class ArrayStore:
    """A list of arrays. Those past `MEMORY_BYTES` go to a temporary file that dies with the process.

    The file is read, not mapped, so that the system's page cache does not count as our memory.
    """

    def __init__(self) -> None:
        self._items: list[np.ndarray | _OnDisk] = []
        self._memory = 0
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._items)

    def append(self, array: np.ndarray) -> int:
        """Stores a copy of `array`, and returns its index."""
        array = np.array(array, order="C")
        array.flags.writeable = False
        with self._lock:
            if self._memory + array.nbytes <= MEMORY_BYTES:
                self._memory += array.nbytes
                self._items.append(array)
            else:
                self._items.append(self._write(array))
            return len(self._items) - 1

    def __getitem__(self, index: int) -> np.ndarray:
        item = self._items[index]
        if isinstance(item, np.ndarray):
            return item
        with self._lock:
            item.file.seek(item.offset)
            data = item.file.read(int(np.prod(item.shape)) * item.dtype.itemsize)
        return np.frombuffer(data, item.dtype).reshape(item.shape)

    def _write(self, array: np.ndarray) -> _OnDisk:
        with writing_to(Path(tempfile.gettempdir()) / "(the scene cache; TMPDIR moves it)"):
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="keras-rs-")  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.seek(0, 2)
            self._file.write(array.tobytes())
            self._file.flush()
            return _OnDisk(self._file, offset, array.shape, array.dtype)
