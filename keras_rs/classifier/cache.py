"""Keeps converted graphs and computed features on disk, by the content of what they were made from.

Nothing here is needed. A damaged entry is a missing one, and one that cannot be written is dropped.
"""

import functools
import hashlib
import io
import json
import math
import os
import re
import secrets
import threading
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from keras_rs.errors import KerasRSError

Kind = Literal["graphs", "features", "sources"]
KINDS: tuple[Kind, ...] = ("graphs", "features", "sources")
# In a Keras config, this shows code that may change while the config stays as it is.
FOREIGN_CODE = re.compile(rb'"module": (?!"keras(_rs)?[."])|"class_name": "Lambda"')
_DEFAULT_GIGABYTES = 5.0
# Only files with such a name are ever removed, since the folder may be one that the user has other uses for.
_ENTRY = re.compile(r"[0-9a-f]{64}(\.npz)?(\.[0-9a-f]{8})?")
_ARRAY = {"array": True}
# What is left of the limit after old entries are removed, so that this is not needed at every write.
_TRIMMED_SHARE = 0.9
_LOCK = threading.Lock()
_known_bytes: dict[Path, float] = {}


class Entry(NamedTuple):
    """One file of the cache."""

    last_used: float
    size: int
    path: Path


def folder() -> Path:
    """`KERAS_RS_CACHE`, or a folder beside Keras's own downloads."""
    home = Path(os.environ.get("KERAS_HOME") or "~/.keras")
    return Path(os.environ.get("KERAS_RS_CACHE") or home / "keras_rs_cache").expanduser()


def limit() -> float:
    """The most bytes that the cache may take."""
    text = os.environ.get("KERAS_RS_CACHE_GB") or _DEFAULT_GIGABYTES
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text) * 1e9
    raise KerasRSError(f"KERAS_RS_CACHE_GB must be a number of gigabytes, or 0 for no cache; got {text!r}.")


def key_of(*parts: object) -> str:
    """A digest of arrays, bytes and plain values."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(repr((part.shape, part.dtype.str)).encode())
            digest.update(np.ascontiguousarray(part).data)
        else:
            content = part if isinstance(part, bytes) else repr(part).encode()
            digest.update(b"%d:" % len(content))
            digest.update(content)
    return digest.hexdigest()


def read(kind: Kind, key: str) -> Any:
    """What `write` kept under this key, or None."""
    path = folder() / kind / key
    try:
        content = path.read_bytes() if limit() else b""
    except OSError:
        return None
    if content[:4] != _checksum(key, memoryview(content)[4:]):
        return None
    with suppress(OSError):
        os.utime(path)
    file = io.BytesIO(content)
    file.seek(4)
    # The arrays follow the text, in the order in which it names them.
    return json.loads(file.readline(), object_hook=lambda x: np.load(file) if x == _ARRAY else x)


def write(kind: Kind, key: str, value: Any) -> None:
    """Keeps JSON values, which may hold arrays. The entries that were used longest ago make room."""
    arrays = io.BytesIO()

    def set_aside(array: np.ndarray) -> dict[str, bool]:
        np.save(arrays, array, allow_pickle=False)
        return _ARRAY

    content = json.dumps(value, default=set_aside).encode() + b"\n" + arrays.getbuffer()
    if len(content) > _TRIMMED_SHARE * limit():
        return
    path = folder() / kind / key
    partial = path.with_name(f"{key}.{secrets.token_hex(4)}")
    try:
        # The features of a user's scenes, and the weights of their models, are for no one else to read.
        if not path.parent.is_dir():
            path.parents[1].mkdir(0o700, parents=True, exist_ok=True)
            path.parent.mkdir(0o700, exist_ok=True)
        with open(partial, "xb", opener=functools.partial(os.open, mode=0o600)) as file:
            file.writelines([_checksum(key, content), content])
        partial.replace(path)
        _make_room(path.parents[1], len(content))
    except OSError:
        _remove(partial)


def _checksum(key: str, content: bytes | memoryview) -> bytes:
    return zlib.crc32(content, zlib.crc32(key.encode())).to_bytes(4)


def entries(kind: Kind) -> list[Entry]:
    """The files of one kind."""
    found = []
    with suppress(OSError):
        for path in (folder() / kind).iterdir():
            with suppress(OSError):  # Another process may remove it meanwhile.
                if _ENTRY.fullmatch(path.name):
                    status = path.stat()
                    found.append(Entry(status.st_mtime, status.st_size, path))
    return found


def clear() -> None:
    """Removes every entry."""
    for kind in KINDS:
        for entry in entries(kind):
            entry.path.unlink(missing_ok=True)


def _make_room(root: Path, added: int) -> None:
    with _LOCK:
        total = _known_bytes.get(root, math.inf) + added
        if total > limit():  # The folder is listed only at first, and when it may be full.
            for kind in KINDS:  # They may have been made open to others.
                with suppress(OSError):
                    (root / kind).chmod(0o700)
            oldest_first = sorted(entry for kind in KINDS for entry in entries(kind))
            total = sum(entry.size for entry in oldest_first)
            for entry in oldest_first:
                if total <= _TRIMMED_SHARE * limit():
                    break
                _remove(entry.path)
                total -= entry.size
        _known_bytes[root] = total


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
