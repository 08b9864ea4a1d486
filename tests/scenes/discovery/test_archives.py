"""Zip archives as Windows programs write them."""

import struct
import zipfile
import zlib

import pytest

from keras_rs import KerasRSError, KerasRSWarning, load_scenes
from tests.support import write_folder

NAMES = ("forêt", "лес", "水域")


class Member(zipfile.ZipInfo):
    """A name in a code page, perhaps with its Unicode Path field."""

    def __init__(self, stored, unicode=None, checksum=None):
        super().__init__(stored.decode("cp437"))
        if unicode is not None:
            field = struct.pack("<BL", 1, checksum or zlib.crc32(stored)) + unicode.encode()
            self.extra = struct.pack("<HHB", 0x5455, 1, 0) + struct.pack("<HH", 0x7075, len(field)) + field

    def _encodeFilenameFlags(self):
        return self.filename.encode("cp437"), self.flag_bits


def zipped(folder, member, names=NAMES, folders=()):
    clean = write_folder(folder / "clean", 2, names)
    with zipfile.ZipFile(folder / "set.zip", "w") as archive:
        for entry in folders:
            archive.writestr(entry, b"")
        for path in clean.rglob("*.tif"):
            archive.writestr(member(f"set\\{path.parent.name}\\{path.name}"), path.read_bytes())
    return folder / "set.zip"


def test_folder_entries_may_end_in_a_backslash_or_have_only_their_attribute(tmp_path):
    bare = zipfile.ZipInfo("set\\лес")
    bare.external_attr = 0x10
    scenes = load_scenes(zipped(tmp_path, str, folders=["set\\", "set\\forêt\\", bare]))
    assert (scenes.class_names, len(scenes)) == (list(NAMES), 6)


@pytest.mark.parametrize("page", ["cp850", "cp866", "gbk"])
def test_the_unicode_path_field_gives_the_names(tmp_path, page, recwarn):
    archive = zipped(tmp_path, lambda name: Member(name.encode(page, "replace"), name))
    assert load_scenes(archive).class_names == list(NAMES)
    assert not any(warning.category is KerasRSWarning for warning in recwarn)


def test_a_stale_field_is_ignored_and_a_guessed_code_page_is_said(tmp_path):
    archive = zipped(tmp_path, lambda name: Member(name.encode("cp437"), "old", 1), ("forêt", "lac", "pré"))
    with pytest.warns(KerasRSWarning, match="not Unicode.*cp437"):
        assert load_scenes(archive).class_names == ["forêt", "lac", "pré"]


def test_the_field_cannot_lead_outside(tmp_path):
    with pytest.raises(KerasRSError, match="outside its folder"):
        load_scenes(zipped(tmp_path, lambda name: Member(name.encode(), f"..\\{name}")))
