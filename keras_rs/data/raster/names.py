"""Recognises a band by its name, however it is spelled."""

import functools
import re
from collections.abc import Sequence

RGB = ("red", "green", "blue")
_SYNONYMS = {"r": "red", "g": "green", "b": "blue", "nearinfrared": "nir", "nearir": "nir"}
_NUMBERED = re.compile(r"(?:band|layer)0*(\d+)")
_SENSOR_BAND = re.compile(r"(?:sr|st)?b0*(\d+a?)")


def numbered(index: int) -> str:
    """The name of a band that has none."""
    return f"band {index + 1}"


@functools.lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """What the spellings of a name share: `B04`, `b4`, `SR_B4` and `B4 (665 nm)` are one band."""
    key = re.sub(r"(?<=.)\(.*\)$", "", re.sub(r"[\s_-]", "", name.casefold()))
    if match := _NUMBERED.fullmatch(key):
        return numbered(int(match[1]) - 1)
    if match := _SENSOR_BAND.fullmatch(key):
        return f"b{match[1]}"
    return _SYNONYMS.get(key, key)


def is_named(name: str) -> bool:
    """Whether a name says more than a band's place in its file."""
    return not name_key(name).startswith("band ")


def find_band(name: str, names: Sequence[str]) -> int | None:
    """The index of the one band of this name. The exact spelling comes first."""
    for candidates, wanted in ((list(names), name), ([name_key(other) for other in names], name_key(name))):
        if candidates.count(wanted) == 1:
            return candidates.index(wanted)
    return None


def find_bands(wanted: Sequence[str], names: Sequence[str]) -> tuple[int, ...] | None:
    """The index of each wanted band, if every one is found."""
    found = [index for name in wanted if (index := find_band(name, names)) is not None]
    return tuple(found) if len(found) == len(wanted) else None


def matched_order(wanted: Sequence[str], names: Sequence[str]) -> tuple[int, ...] | None:
    """The order in which as many bands become the wanted ones, if their names settle it."""
    found = [find_band(name, names) if is_named(name) else None for name in wanted]
    spare = [index for index in range(len(names)) if index not in found]
    if None not in found:
        return find_bands(wanted, names)
    # Beside red, green and blue, near-infrared often has a name on one side only.
    if len(spare) == found.count(None) == 1 and len(names) > len(RGB):
        is_open = not (is_named(names[spare[0]]) and is_named(wanted[found.index(None)]))
        if is_open and name_key(names[spare[0]]) not in RGB:
            return tuple(spare[0] if index is None else index for index in found)
    return None


def contradict(wanted: Sequence[str], names: Sequence[str]) -> bool:
    """Whether some place holds two different names."""
    return any(
        is_named(first) and is_named(second) and name_key(first) != name_key(second)
        for first, second in zip(wanted, names, strict=True)
    )
