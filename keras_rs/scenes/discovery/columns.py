"""Reads the columns of a manifest: the labels in each of their forms, the split and the groups."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import PureWindowsPath

from keras_rs.errors import KerasRSError, first_few, note
from keras_rs.scenes.class_names import SEPARATOR, join_classes, letters_of, merge_spellings, spelling_key
from keras_rs.scenes.discovery.listing import Split, composed, split_in, split_named, words_of
from keras_rs.tables import Table, column_key

# The preferred name first.
LABEL_NAMES = (
    *("label", "classname", "class", "category", "labels", "labelname", "classlabel", "classes"),
    *("categories", "target", "targets", "tags", "landcover", "landuse", "classid", "labelid"),
    *("choice", "choices"),
)
_YES = {"1", "true", "yes", "y", "x", "wahr", "vrai", "verdadero", "vero"}
_NO = {"0", "false", "no", "n", "falsch", "faux", "falso"}
_QUOTED = r"""'[^']*'|"[^"]*"|[0-9]+"""
_LIST = re.compile(rf"[\[({{]\s*(?:(?:{_QUOTED})[\s,]*)*[\])}}]")  # As pandas writes a list.
_BOOKKEEPING = {"annotationid", "annotator", "createdat", "updatedat", "leadtime", "id", "agreement"}
_SPLIT_HEADINGS = {"split", "splits", "subset", "set", "partition", "part", "fold", "phase", "usage"}
_NO_VALUE = {"", "na", "nan", "nat", "none", "null", "nil", "nodata", "nogroup", "missing", "unknown"}
# A spreadsheet's errors in any language, and the null of a database dump.
_NULL_MARK = re.compile(r"#(?:\S+[!?]|N/?[A-Z])|\\N")


def without_bookkeeping(table: Table) -> Table:
    """An export of Label Studio as a plain manifest. Any other table stays as it is."""
    keys = [column_key(name) for name in table.header]
    if not {"annotationid", "annotator"} <= set(keys):
        return table
    kept = [index for index, key in enumerate(keys) if key not in _BOOKKEEPING]
    rows = [[_plain_choices(cells[index]) for index in kept] for cells in table.rows]
    table = replace(table, header=[table.header[index] for index in kept], rows=rows)
    label = table.find(*LABEL_NAMES)
    answered = [row for row, cells in enumerate(rows) if (all(cells) if label is None else cells[label])]
    if len(answered) < len(rows):
        note(f"Left out, because they have no label: {len(rows) - len(answered)} task(s) of {table.source}.")
    return table.with_rows(answered)


def _plain_choices(cell: str) -> str:
    """Several choices come as JSON."""
    with suppress(ValueError, TypeError, KeyError):
        return join_classes(json.loads(cell)["choices"])
    return cell


def truth(cell: str) -> bool | None:
    """What a cell of a yes-or-no column says, or None if it says neither."""
    key = spelling_key(cell)
    with suppress(ValueError):
        key = f"{float(key):g}"  # NumPy writes 1.000e+00.
    return True if key in _YES else False if key in _NO else None


def read_labels(
    table: Table, free: Sequence[int], paths: Sequence[str], multi_label: bool
) -> tuple[list[str], list[str]]:
    """Each row's label, from the columns `free`, and any class that has a column but no scene."""
    index = label_column(table)
    indicators = _indicator_columns(table, free)
    has_indicators = len(indicators) > 1
    if index is None and not has_indicators:
        index = _only_column(table, free)
    if index is None or (has_indicators and multi_label and not _lists_classes(table.column(index))):
        labels, absent = _from_indicators(table, indicators, multi_label)
        if unused := [repr(table.header[at]) for at in free if table.header[at] and at not in indicators]:
            note(f"Not read as classes of {table.source}, for holding no 0 and 1: {first_few(unused)}.")
        return _with_note_on_blanks(table, labels), absent

    cells = [composed(cell) for cell in table.column(index)]
    for row, cell in enumerate(cells):
        if not (cell or multi_label):
            raise KerasRSError(f"{table.where(row)} has no label. Fill it in, or delete the row.")
        if re.search("[\r\n\0]", cell) and not _names_its_folder(cell, paths[row]):
            raise KerasRSError(
                f"{table.where(row)} has a line break or a null in its label. Check its quotation marks."
            )
    if multi_label:
        return _with_note_on_blanks(table, _from_lists(table, cells)), []
    _check_single(table, cells, paths)
    return cells, []


def label_column(table: Table) -> int | None:
    """The column named label, or else the one with another usual name for it."""
    indexes = [index for name in LABEL_NAMES if (index := table.find(name)) is not None]
    if not indexes or table.find("label") is not None:
        return table.find("label")
    indexes = [index for index in indexes if any(table.column(index))] or indexes
    first = table.column(indexes[0])
    for index in indexes[1:]:
        other = table.column(index)
        is_recoding = len(set(first)) == len(set(other)) == len(set(zip(first, other, strict=True)))
        if not is_recoding:
            raise KerasRSError(
                f"In {table.source}, both {table.header[indexes[0]]!r} and {table.header[index]!r} could be "
                "the class. Name the right column label."
            )
    return indexes[0]


def has_labels(table: Table) -> bool:
    """Whether a table has a filled column of labels, or a column of 0 and 1 for each class."""
    index = table.find(*LABEL_NAMES)
    if index is not None:
        return any(table.column(index))
    return len(_indicator_columns(table, range(len(table.header)))) > 1


def _indicator_columns(table: Table, free: Sequence[int]) -> list[int]:
    return [index for index in free if table.header[index] and _is_indicator(table.column(index))]


def _only_column(table: Table, free: Sequence[int]) -> int:
    """The one column that can hold classes: it has a name, and its values repeat."""
    named = [at for at in free if table.header[at] and any(table.column(at))]
    indexes = [at for at in named if len(named) == 1 or len(set(table.column(at))) < len(table.rows)]
    if len(indexes) != 1:
        raise KerasRSError(
            f"{table.source} has no column named label among {first_few(map(repr, table.header), 12)}. "
            "Give that name to the column of classes."
        )
    note(f"{table.source} has no column named label, so {table.header[indexes[0]]!r} is taken for it.")
    return indexes[0]


def _is_indicator(cells: Sequence[str]) -> bool:
    """A few stray values do not hide such a column: they are refused by name later."""
    counts = Counter(cells)
    valid = sum(count for cell, count in counts.items() if truth(cell) is not None)
    return valid > 3 * (len(cells) - counts[""] - valid)


def _from_indicators(table: Table, indexes: Sequence[int], multi_label: bool) -> tuple[list[str], list[str]]:
    names = {index: composed(table.header[index]) for index in indexes}
    for name, count in Counter(names.values()).items():
        if count > 1 or re.search("[|;]", name):
            raise KerasRSError(
                f"{table.source} has a class {name!r} twice, or with | or ;. Rename its column."
            )
    shown: list[list[str]] = [[] for _ in table.rows]
    for index, name in names.items():
        cells = table.column(index)
        values = {cell: truth(cell) for cell in set(cells)}
        if False not in values.values():  # Only the classes that are there are ticked.
            values[""] = False
        for row, cell in enumerate(cells):
            if values[cell] is None:
                raise KerasRSError(f"{table.where(row)} has {cell!r} for the class {name!r}. Write 0 or 1.")
            if values[cell]:
                shown[row].append(name)
    if not multi_label and any(len(classes) != 1 for classes in shown):
        raise KerasRSError(
            f"{table.source} has a column of 0 and 1 for each class ({first_few(names.values(), 3)}). "
            "Pass `multi_label=True` to give scenes several labels."
        )
    return [join_classes(classes) for classes in shown], sorted(set(names.values()).difference(*shown))


def _lists_classes(cells: Sequence[str]) -> bool:
    return any(re.search("[|;,]", cell) or _LIST.fullmatch(cell) for cell in set(cells))


def _from_lists(table: Table, cells: Sequence[str]) -> list[str]:
    distinct = set(cells)
    separator = _separator(distinct)
    if separator == " ":
        note(f"The labels in {table.source} are taken to be separated by spaces. If not, put | between them.")
    labels = {cell: join_classes(_parts(cell, separator)) for cell in distinct}
    return [labels[cell] for cell in cells]


def _with_note_on_blanks(table: Table, labels: list[str]) -> list[str]:
    if blank := [row for row, label in enumerate(labels) if not label]:
        note(f"{len(blank)} scene(s) have no label, so they show no class, as in {table.where(blank[0])}.")
    return labels


def _separator(cells: set[str]) -> str:
    """The pattern between a cell's classes. Commas and spaces may be part of a name, so they come last."""
    text = "".join(cells)
    if "," in text and not re.search("[|;]", text):
        return ","
    words = {word for cell in cells for word in cell.split()}
    return " " if " " in text and len(words) < len(cells) and not _lists_classes([*cells]) else "[|;]"


def _parts(cell: str, separator: str) -> list[str]:
    if _LIST.fullmatch(cell):
        cell, separator = SEPARATOR.join(item.strip("'\"") for item in re.findall(_QUOTED, cell)), "[|]"
    return [part.strip() for part in re.split(separator, cell) if part.strip()]


def _check_single(table: Table, cells: Sequence[str], paths: Sequence[str]) -> None:
    """Refuses labels that list several classes."""
    first_rows = {cell: row for row, cell in reversed(list(enumerate(cells)))}
    uses = Counter(part for cell in first_rows for part in set(_parts(cell, "[|;]")))
    tags = [set(cell.split()) for cell in first_rows] if _separator(set(cells)) == " " else []
    for cell, row in sorted(first_rows.items(), key=lambda item: item[1]):
        parts = _parts(cell, "[|;]")
        # Legends have names such as "Tree cover; open" too, whose parts are no classes.
        shares_parts = any(uses[part] > 1 for part in parts) and "; " not in cell
        is_list = SEPARATOR in cell or _LIST.fullmatch(cell)
        looks_like_several = (
            (len(parts) > 1 and (is_list or shares_parts))
            or _are_classes(_parts(cell, "[|;,]"), first_rows)
            # There are fewer words than labels, and this label adds words to another.
            or any(words < set(cell.split()) for words in tags)
        )
        if looks_like_several and not _names_its_folder(cell, paths[row]):
            raise KerasRSError(
                f"{table.where(row)} has the label {cell!r}, which looks like several. "
                "Pass `multi_label=True` if it is, or else join its words with underscores."
            )


def _are_classes(parts: Sequence[str], classes: dict[str, int]) -> bool:
    return len(parts) > 1 and all(part in classes for part in parts)


def _names_its_folder(label: str, path: str) -> bool:
    """A class folder's name is one class, whatever it holds."""
    return any(letters_of(folder) == letters_of(label) for folder in PureWindowsPath(path).parts[:-1])


def read_splits(table: Table, free: Sequence[int]) -> tuple[int | None, list[Split | None]]:
    """The column of the split among the columns `free`, under whatever name, and each row's split."""
    index = table.find("split")
    if index is None or not any(table.column(index)):
        index = _split_column(table, [at for at in free if at != table.find(*LABEL_NAMES)])
    if index is None:
        return None, [None] * len(table.rows)
    splits = _as_splits(table, index)
    for row, (cell, split) in enumerate(zip(table.column(index), splits, strict=True)):
        if cell and split is None:
            raise KerasRSError(
                f"{table.where(row)} has the split {cell!r} in the column {table.header[index]!r}. "
                "Use train, validation or test."
            )
    return index, splits


def _as_splits(table: Table, index: int) -> list[Split | None]:
    """A column as splits: it names them, or says yes and no under a heading such as is_test."""
    cells, heading = table.column(index), table.header[index]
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
    for index in free:
        splits = _as_splits(table, index)
        sides = {split for cell, split in zip(table.column(index), splits, strict=True) if cell or split}
        # One such word among others proves nothing.
        if len(sides - {None}) > 1 or sides in ({"train"}, {"test"}):
            found.setdefault(tuple(splits), index)
        elif _may_be_split(table.header[index], set(table.column(index))):
            note(
                f"The column {table.header[index]!r} of {table.source} is not used. "
                "If it is the split, write train, validation and test in it."
            )
    names = [repr(table.header[index]) for index in found.values()]
    if len(found) > 1:
        raise KerasRSError(f"{table.source} has several splits: {first_few(names)}. Name one column split.")
    if found:
        note(f"The column {names[0]} of {table.source} is taken as the split.")
    return next(iter(found.values()), None)


def _may_be_split(heading: str, values: set[str]) -> bool:
    is_named_so = not _SPLIT_HEADINGS.isdisjoint(words_of(heading)) or split_in(heading) == "validation"
    sides = set(map(split_in, values))
    return 1 < len(values) <= 20 and (is_named_so or "test" in sides or {"train", "validation"} <= sides)


def group_column(table: Table) -> int | None:
    """The column of groups, unless it only sorts the scenes into training and test ones."""
    index = table.find("group", "groupid", "groupname", "groups")
    sides = set() if index is None else {split_named(cell) for cell in table.column(index) if cell}
    return None if len(sides) > 1 and None not in sides and table.find("split") is None else index


def read_groups(table: Table, index: int | None) -> list[str | None]:
    """Each row's group, from the column at `index`."""
    if index is None:
        return [None] * len(table.rows)
    cells = [composed(cell) for cell in table.column(index)]
    marks = {cell for cell in set(cells) if letters_of(cell) in _NO_VALUE or _NULL_MARK.fullmatch(cell)}
    if marks - {""}:
        named = first_few(map(repr, sorted(marks - {""})))
        note(f"In {table.source}, the group {named} is read as no group.")
    spelling = merge_spellings((cell for cell in cells if cell not in marks), "group")
    groups = [spelling.get(cell) for cell in cells]
    # No list has every mark for "none": 0 and -1 may be one, or a group.
    for group, count in Counter(filter(None, groups)).most_common(1):
        if 2 * count > len(groups) > 4:
            note(
                f"The group {group!r} holds {count} of the {len(groups)} scenes in {table.source}, and stays "
                "on one side of a split. Leave the cell empty for a scene that has no group."
            )
    return groups
