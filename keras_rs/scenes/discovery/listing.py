"""A list of scene files with their labels, before any is read."""

import re
import unicodedata
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from keras_rs.scenes.class_names import join_classes, merge_spellings, split_classes, warn_of_lookalikes

Split = Literal["train", "validation", "test"]
SPLIT_NAMES: dict[str, Split] = {
    "train": "train",
    "training": "train",
    "val": "validation",
    "valid": "validation",
    "validation": "validation",
    "test": "test",
    "testing": "test",
}
_SPLIT_WORDS: dict[str, Split] = {
    **SPLIT_NAMES,
    **dict.fromkeys(("trn", "trainval", "trainset"), "train"),
    **dict.fromkeys(("validate", "dev", "eval", "evaluation", "valset", "validset"), "validation"),
    **dict.fromkeys(("tst", "holdout", "heldout", "testset"), "test"),
}
_FILLER_WORDS = {"is", "in", "for", "set", "data", "dataset", "split", "images", "public", "private"}
_JUNK_FOLDERS = {"__macosx", "__pycache__", "@eadir", "$recycle.bin", "system volume information"}


@dataclass(frozen=True)
class Entry:
    """One scene file. `name` is the path as users see it, which differs inside an archive."""

    file: Path
    name: str
    label: str = ""
    split: Split | None = None
    group: str | None = None


@dataclass
class Listing:
    """The scenes of a source, and what was left out with the reason."""

    entries: list[Entry] = field(default_factory=list)
    skipped: list[tuple[str, str]] = field(default_factory=list)
    empty_classes: list[str] = field(default_factory=list)

    def shown_below(self, folder: Path, shown_as: Path) -> "Listing":
        """The listing in which the files in `folder` are named as if they lay in `shown_as`."""

        def renamed(entry: Entry) -> Entry:
            if folder == shown_as or not entry.file.is_relative_to(folder):
                return entry
            return replace(entry, name=printable(str(shown_as / entry.file.relative_to(folder))))

        return replace(self, entries=list(map(renamed, self.entries)))

    def with_one_spelling(self, multi_label: bool) -> "Listing":
        """The listing with one name for each class."""
        classes = [split_classes(entry.label, multi_label) for entry in self.entries]
        spelling = merge_spellings(name for names in classes for name in names)
        warn_of_lookalikes(set(spelling.values()))
        entries = [
            replace(entry, label=join_classes(spelling[name] for name in names))
            for entry, names in zip(self.entries, classes, strict=True)
        ]
        return Listing(entries, self.skipped, [name for name in self.empty_classes if name not in spelling])


def words_of(name: str) -> list[str]:
    """The words of "seg_train2" or "PublicTest", in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def split_named(name: str) -> Split | None:
    """The split that a name stands for, as "val", "Test set" and "hold-out" do."""
    return _SPLIT_WORDS.get("".join(word for word in words_of(name) if word not in _FILLER_WORDS))


def split_in(name: str) -> Split | None:
    """The split that a name mentions, as "seg_train" does, but "train station" too."""
    splits = {_SPLIT_WORDS[word] for word in words_of(name) if word in _SPLIT_WORDS}
    return split_named(name) or (splits.pop() if len(splits) == 1 else None)


def is_junk(name: str) -> bool:
    """Whether a file or folder is hidden, or the system's."""
    return name.startswith(".") or name.casefold() in _JUNK_FOLDERS


def composed(text: str) -> str:
    """One spelling of accented letters: macOS stores them decomposed."""
    return unicodedata.normalize("NFC", text)


def printable(text: str) -> str:
    """A file name as valid text, even if its bytes are in no encoding."""
    return text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
