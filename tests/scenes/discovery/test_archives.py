"""Zip archives as Windows programs write them."""

import struct
import sys
import zipfile
import zlib

import pytest

from keras_rs import KerasRSError, load_scenes
from tests.support import noted, write_folder

NAMES = ("forêt", "лес", "水域")


class Member(zipfile.ZipInfo):
    """A name in a code page, perhaps with its Unicode Path field."""

    def __init__(self, stored, unicode=None):
        super().__init__(stored.decode("cp437"))
        if unicode is not None:
            field = struct.pack("<BL", 1, zlib.crc32(stored)) + unicode.encode()
            self.extra = struct.pack("<HHB", 0x5455, 1, 0) + struct.pack("<HH", 0x7075, len(field)) + field

    def _encodeFilenameFlags(self):
        return self.filename.encode("cp437"), self.flag_bits & ~0x800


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


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("utf-8", NAMES),
        ("cp866", ("водоём", "лес", "пашня")),
        ("gbk", ("农田", "森林", "水域")),
    ],
)
def test_names_in_an_unstated_encoding_are_read(tmp_path, page, names):
    archive = zipped(tmp_path, lambda name: Member(name.replace("\\", "/").encode(page)), names)
    with noted() as notes:
        assert load_scenes(archive).class_names == list(names)
    assert any("is read as" in note for note in notes) == (page != "utf-8")


@pytest.mark.skipif(sys.version_info < (3, 12), reason="zipfile reads the Unicode Path field from 3.12 on")
def test_the_unicode_path_field_gives_the_names_but_cannot_lead_outside(tmp_path):
    archive = zipped(tmp_path, lambda name: Member(name.encode("cp850", "replace"), name))
    assert load_scenes(archive).class_names == list(NAMES)
    with pytest.raises(KerasRSError, match="outside its folder"):
        load_scenes(zipped(tmp_path, lambda name: Member(name.encode(), f"..\\{name}")))
