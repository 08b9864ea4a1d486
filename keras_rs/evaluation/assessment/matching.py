"""Pairs the classes of a reference with those of a map."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from keras_rs.data.class_names import natural_order, spelling_key
from keras_rs.errors import KerasRSError, first_few, warn


@dataclass(frozen=True)
class Matching:
    """The classes of both, and the index among them of each of the map's and the reference's."""

    class_names: list[str]
    of_map: list[int]
    of_reference: list[int]


def match_classes(
    map_names: Sequence[str],
    map_legend: Mapping[int, str],
    reference_names: Sequence[str],
    reference_legend: Mapping[int, str],
) -> Matching:
    """Matches by name if both have words for names, else by code. A legend gives each pixel value's name."""
    if _has_words(map_legend.values()) and _has_words(reference_names):
        known = {spelling_key(name): name for name in map_legend.values()}
        pairs = {name: known.get(spelling_key(name)) for name in reference_names}
    else:
        pairs = _pairs_by_code(map_legend, reference_names, reference_legend)
    if not any(pairs.values()):
        raise KerasRSError(
            f"The map has the classes {first_few(map_names, 12)}, but the reference has "
            f"{first_few(reference_names, 12)}. Name a field with the map's names or codes with --field."
        )
    if unknown := [name for name, match in pairs.items() if match is None]:
        warn(
            f"The map has no class {first_few(map(repr, unknown))}, so it is wrong wherever the reference "
            f"says so. Its classes are {first_few(map_names, 12)}."
        )

    # A plain code takes the name that the reference has for it.
    renamed = {
        match: name
        for name, match in pairs.items()
        if match and _has_words([name]) and not _has_words([match])
    }
    mapped = [renamed.get(name, name) for name in map_names]
    found = [renamed.get(match, match) if match else name for name, match in pairs.items()]
    in_order = [renamed.get(name, name) for _, name in sorted(map_legend.items())] + natural_order(found)
    names = [name for name in dict.fromkeys(in_order) if name in {*mapped, *found}]
    return Matching(names, [names.index(name) for name in mapped], [names.index(name) for name in found])


def _pairs_by_code(
    map_legend: Mapping[int, str], reference_names: Sequence[str], reference_legend: Mapping[int, str]
) -> dict[str, str | None]:
    # A class that is called 10 has the code 10, whichever pixel value stands for it.
    by_code = {value: name for value, name in map_legend.items() if _code(name) is None}
    by_code |= {code: name for name in map_legend.values() if (code := _code(name)) is not None}
    values = {name: value for value, name in reference_legend.items()}
    codes = {name: values.get(name) if _code(name) is None else _code(name) for name in reference_names}
    pairs = {name: None if code is None else by_code.get(code) for name, code in codes.items()}
    if guesses := [
        f"{name} is {match}" for name, match in pairs.items() if match and _has_words([name, match])
    ]:
        warn(
            f"Only one side names its classes, so they are matched by pixel value: {first_few(guesses, 12)}."
        )
    return pairs


def _code(name: str) -> int | None:
    text = spelling_key(name)
    return int(text) if re.fullmatch(r"[-+]?[0-9]+", text) else None


def _has_words(names: Iterable[str]) -> bool:
    return any(_code(name) is None for name in names)
