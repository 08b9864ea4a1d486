"""The order of class names, their spellings, and several of them in one label."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

from keras_rs.errors import KerasRSError, first_few, note, warn
from keras_rs.raster.grouping import grouped

SEPARATOR = "|"
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?")
# 1.1 and 1.10 are two codes of a legend, and 1.000 may be a thousand.
_WHOLE_NUMBER = re.compile(r"(-?[0-9]+)[.,](?:00?|0{4,})")
_EXPONENT_FORM = re.compile(r"-?[0-9]\.[0-9]+e\+[0-9]{2}")  # As NumPy writes.
_PUNCTUATION = re.compile("[- _/.,;:'\"\u2010-\u2015\u2018-\u201f]+")
_WORD_BREAK = re.compile(r"(?<=[^\W\d_])[-_](?=[^\W_])")
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")


def natural_order(names: Iterable[str]) -> list[str]:
    """Sorts names with numbers as numbers: 2 before 10, and "zone 2" before "zone 10"."""

    def key(name: str) -> tuple[bool, float, str, str]:
        is_number = _NUMBER.fullmatch(name) is not None
        padded = re.sub("[0-9]+", lambda digits: digits[0].zfill(32), name)
        return not is_number, float(name) if is_number else 0, padded, name

    return sorted(names, key=key)


def checked_names(class_names: Iterable[object]) -> list[str]:
    """A user's own list of classes, as text."""
    names = [unicodedata.normalize("NFC", str(name)) for name in class_names]
    if len(set(names)) < len(names):
        raise KerasRSError(f"The class names repeat: {first_few(names, 20)}. Give each once.")
    return names


def join_classes(names: Iterable[str]) -> str:
    """The label of a scene that shows all these classes."""
    return SEPARATOR.join(natural_order(set(names)))


def split_classes(label: str, multi_label: bool = True) -> list[str]:
    """The classes in a scene's label: any number if it is multi-label, and else the label as it is."""
    return [name for name in label.split(SEPARATOR) if name] if multi_label else [label]


def spelling_key(name: str) -> str:
    """The same for names that differ only in letter case, in what parts their words, or as 1 and 1.0 do."""
    return _WORD_BREAK.sub(" ", _tidy(unicodedata.normalize("NFKC", name))).casefold()


def letters_of(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", spelling_key(name))


def merge_spellings(names: Iterable[str], what: str = "class") -> dict[str, str]:
    """Maps each name to the commonest tidy one with its `spelling_key`, with a note on those merged."""
    counts = Counter(names)
    merged: dict[str, str] = {}
    notes = []
    for variants in grouped(sorted(counts), spelling_key).values():
        chosen = min(variants, key=lambda name: (name != _tidy(name), -counts[name], name))
        merged |= dict.fromkeys(variants, chosen)
        if len(variants) > 1:
            notes.append(f"{' and '.join(map(repr, variants))} as {chosen!r}")
    if notes:
        note(f"Read as one {what}: {first_few(notes)}. Rename them if they are meant to differ.")
    return merged


def respellings(names: Iterable[str], known: Iterable[str]) -> dict[str, str]:
    """Maps each name that is not `known` to the known one with its `spelling_key`, with a note on those."""
    known = set(known)
    spellings = {key: group[0] for key, group in grouped(known, spelling_key).items() if len(group) == 1}
    others = sorted(set(names) - known)
    found = {name: spellings[key] for name in others if (key := spelling_key(name)) in spellings}
    if found:
        note(f"Read {first_few(f'{name!r} as the class {other!r}' for name, other in found.items())}.")
    return found


def warn_of_lookalikes(names: Iterable[str]) -> None:
    """Names the classes that may be one, such as forêt and foret, or 01 and 1. Only the user can know."""

    def key(name: str) -> str:
        text = re.sub("(?<=[a-z])[\u0300-\u036f]+", "", unicodedata.normalize("NFD", spelling_key(name)))
        with suppress(ValueError):
            return str(float(text.replace("_", " ")) + 0)
        # Between digits it counts: 1.11 and 11.1 are two codes.
        return re.sub(r"(?<!\d) | (?!\d)", "", _PUNCTUATION.sub(" ", text))

    groups = grouped(sorted(names), key).values()
    if alike := [" and ".join(map(repr, group)) for group in groups if len(group) > 1]:
        warn(f"Read as different classes: {first_few(alike)}. Spell them alike if they are one.")


def _tidy(name: str) -> str:
    text = " ".join(_INVISIBLE.sub("", name).split())
    if _EXPONENT_FORM.fullmatch(text) and float(text).is_integer():
        return str(int(float(text)))
    whole = _WHOLE_NUMBER.fullmatch(text)
    return whole[1] if whole else text
