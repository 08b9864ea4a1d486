"""Finds the columns of a manifest that settle a split: the split itself, and the groups."""

import re
from collections import Counter
from collections.abc import Sequence

from keras_rs.data.class_names import letters_of, merge_spellings
from keras_rs.data.discovery.label_columns import LABEL_NAMES, truth
from keras_rs.data.discovery.listing import Split, composed, split_in, split_named, words_of
from keras_rs.data.tables import Table, column_key
from keras_rs.errors import KerasRSError, first_few, warn

_SPLIT_HEADINGS = {"split", "splits", "subset", "set", "partition", "part", "fold", "phase", "usage"}
_NO_VALUE = {"", "na", "nan", "nat", "none", "null", "nil", "nodata", "nogroup", "missing", "unknown"}
# A spreadsheet's errors in any language, and the null of a database dump.
_NULL_MARK = re.compile(r"#(?:\S+[!?]|N/?[A-Z])|\\N")


def read_splits(table: Table, free: Sequence[int]) -> tuple[int | None, list[Split | None]]:
    """The column of the split among the columns `free`, under whatever name, and each row's split."""
    place = table.find("split")
    if place is None or not any(table.column(place)):
        place = _split_column(table, [at for at in free if at != table.find(*LABEL_NAMES)])
    if place is None:
        return None, [None] * len(table.rows)
    splits = _as_splits(table, place)
    for row, (cell, split) in enumerate(zip(table.column(place), splits, strict=True)):
        if cell and split is None:
            raise KerasRSError(
                f"{table.where(row)} has the split {cell!r} in the column {table.header[place]!r}. "
                "Use train, validation or test."
            )
    return place, splits


def _as_splits(table: Table, place: int) -> list[Split | None]:
    """A column as splits: it names them, or says yes and no under a heading such as is_test."""
    cells, heading = table.column(place), table.header[place]
    meanings = {cell: split_named(cell) for cell in set(cells)}
    side = split_named(heading)
    # "valid" may be a check's result, and "train", in a table with a column for each class, a vehicle.
    is_class = column_key(heading) == "train" and table.find(*LABEL_NAMES) is None
    if side in ("train", "test") and not is_class:
        answers = {cell: truth(cell) for cell in meanings}
        if True in answers.values() and False not in answers.values():  # Ticks.
            answers[""] = False
        for cell, answer in answers.items():
            if answer is not None:
                meanings[cell] = "train" if answer == (side == "train") else "test"
    return [meanings[cell] for cell in cells]


def _split_column(table: Table, free: Sequence[int]) -> int | None:
    found: dict[tuple[Split | None, ...], int] = {}
    for place in free:
        splits = _as_splits(table, place)
        sides = {split for cell, split in zip(table.column(place), splits, strict=True) if cell or split}
        # One such word among others proves nothing.
        if len(sides - {None}) > 1 or sides in ({"train"}, {"test"}):
            found.setdefault(tuple(splits), place)
        elif _may_be_split(table.header[place], set(table.column(place))):
            warn(
                f"The column {table.header[place]!r} of {table.source} is not used. "
                "If it is the split, write train, validation and test in it."
            )
    names = [repr(table.header[place]) for place in found.values()]
    if len(found) > 1:
        raise KerasRSError(f"{table.source} has several splits: {first_few(names)}. Name one column split.")
    if found:
        warn(f"The column {names[0]} of {table.source} is taken as the split.")
    return next(iter(found.values()), None)


def _may_be_split(heading: str, values: set[str]) -> bool:
    is_named_so = not _SPLIT_HEADINGS.isdisjoint(words_of(heading)) or split_in(heading) == "validation"
    sides = set(map(split_in, values))
    return 1 < len(values) <= 20 and (is_named_so or "test" in sides or {"train", "validation"} <= sides)


def group_column(table: Table) -> int | None:
    """The column named group, unless it only sorts the scenes into training and test ones."""
    place = table.find("group")
    sides = set() if place is None else {split_named(cell) for cell in table.column(place) if cell}
    return None if len(sides) > 1 and None not in sides and table.find("split") is None else place


def read_groups(table: Table, place: int | None) -> list[str | None]:
    """Each row's group, from the column at `place`."""
    if place is None:
        if (unused := table.find("groupid", "groups", "groupname")) is not None:
            warn(
                f"The column {table.header[unused]!r} of {table.source} is not used. "
                "Name it group to keep each group on one side of the split."
            )
        return [None] * len(table.rows)
    cells = [composed(cell) for cell in table.column(place)]
    marks = {cell for cell in set(cells) if letters_of(cell) in _NO_VALUE or _NULL_MARK.fullmatch(cell)}
    if marks - {""}:
        named = first_few(map(repr, sorted(marks - {""})))
        warn(f"In {table.source}, the group {named} is read as no group.")
    spelling = merge_spellings((cell for cell in cells if cell not in marks), "group")
    groups = [spelling.get(cell) for cell in cells]
    # No list has every mark for "none": 0 and -1 may be one, or a group.
    for group, count in Counter(filter(None, groups)).most_common(1):
        if 2 * count > len(groups) > 4:
            warn(
                f"The group {group!r} holds {count} of the {len(groups)} scenes in {table.source}, and stays "
                "on one side of a split. Leave the cell empty for a scene that has no group."
            )
    return groups
