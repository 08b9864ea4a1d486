import os
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest
import rasterio

from keras_rs import KerasRSError
from keras_rs.outputs import (
    check_file,
    hidden_folder,
    plain_alias,
    plainly_named,
    staged_file,
    staged_folder,
    staged_together,
)
from tests.support import python, write_raster


def names(folder):
    return {path.name for path in folder.iterdir()}


@pytest.mark.parametrize("moment", ["made", "removed"])
def test_an_interrupt_leaves_no_hidden_folder_as_it_is(moment, tmp_path, monkeypatch):
    make = Path.mkdir

    def interrupted(folder, **_):
        monkeypatch.undo()
        if moment == "made":
            make(folder)
        raise KeyboardInterrupt

    monkeypatch.setattr(*{"made": (Path, "mkdir"), "removed": (shutil, "rmtree")}[moment], interrupted)
    with pytest.raises(KeyboardInterrupt), hidden_folder(tmp_path):
        pass
    assert not names(tmp_path)


@pytest.mark.parametrize(
    ("name", "stale"),
    [("map.tif", ".ovr .aux.xml .msk .vat.dbf"), ("MAP.TIFF", ".OVR"), ("map.gpkg", "-wal -shm")],
)
def test_sidecars_go_with_the_file_that_is_replaced(tmp_path, name, stale):
    others = {"map.qml", f"{name}.txt", "other.tif.ovr"}
    for file in (name, *others, *(name + suffix for suffix in stale.split())):
        (tmp_path / file).write_text("old")
    before = names(tmp_path)
    with pytest.raises(KeyboardInterrupt), staged_file(tmp_path / name):
        raise KeyboardInterrupt
    assert names(tmp_path) == before
    with staged_file(tmp_path / name) as stage:
        stage.write_text("new")
        stage.with_name(f"{name}.aux.xml").write_text("new")
    assert names(tmp_path) == {name, f"{name}.aux.xml", *others}
    assert (tmp_path / f"{name}.aux.xml").read_text() == "new"


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such permissions")
@pytest.mark.parametrize("umask", [0o022, 0o002])
def test_outputs_get_the_permissions_of_any_new_file(tmp_path, umask):
    before = os.umask(umask)
    try:
        with staged_folder(tmp_path / "new" / "out") as stage, plainly_named(stage / "a!b") as path:
            path.write_text("")
            assert stat.S_IMODE(stage.parent.stat().st_mode) == 0o777 & ~umask  # Windows passes these on.
    finally:
        os.umask(before)
    for path in tmp_path.rglob("*"):
        assert stat.S_IMODE(path.stat().st_mode) == (0o777 if path.is_dir() else 0o666) & ~umask


@pytest.mark.parametrize("name", ["map!v2.gpkg", "a;b.gpkg", "now!/map.gpkg"])
def test_a_name_like_an_address_is_written_and_read_as_a_name(tmp_path, name):
    path = tmp_path / name
    path.parent.mkdir(exist_ok=True)
    with plainly_named(path) as plain:
        assert not set("!;") & set(str(plain))
        plain.write_text("shapes")
    assert [file for file in tmp_path.rglob("*") if file.is_file()] == [path]
    path.with_suffix(".prj").write_text("place")
    with plain_alias(path) as plain:
        assert not set("!;") & set(str(plain))
        assert (plain.read_text(), plain.with_suffix(".prj").read_text()) == ("shapes", "place")


def test_erdas_overviews_go_only_with_their_own_raster(tmp_path):
    for name in ("map.tif", "other.tiff"):
        with (
            rasterio.Env(USE_RRD="YES"),
            rasterio.open(write_raster(tmp_path / name, np.zeros((64, 64), np.uint8)), "r+") as dataset,
        ):
            dataset.build_overviews([2])
    assert {"map.aux", "other.aux"} < names(tmp_path)
    for name in ("map.tif", "other.tif"):
        with staged_file(tmp_path / name) as stage:
            stage.write_text("new")
    assert names(tmp_path) == {"map.tif", "other.tif", "other.tiff", "other.aux"}


def test_a_folder_named_like_an_archive_scheme_is_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with staged_file(Path("zip:2020", "map.tif")) as stage:
        write_raster(stage, np.zeros((4, 4), np.uint8))
    assert names(tmp_path / "zip:2020") == {"map.tif"}


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("locked", ["map.tif", "map.tif.ovr", "confidence.tif"])
def test_a_file_that_cannot_be_replaced_leaves_all_old_files_and_keeps_the_new(
    tmp_path, monkeypatch, locked, has_links
):
    first, second = tmp_path / "maps", tmp_path / "scores"
    old = [first / "areas.csv", first / "map.tif", first / "map.tif.ovr", second / "confidence.tif"]
    new = [first / "areas.csv", first / "legend.txt", first / "map.tif", second / "confidence.tif"]
    for path in old:
        path.parent.mkdir(exist_ok=True)
        path.write_text("old")
    replace = os.replace

    def as_on_windows(source, target):
        if any(Path(path) in old and Path(path).name == locked for path in (source, target)):
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    def no_link(*_, **__):
        raise OSError("The file system has no links")

    monkeypatch.setattr(os, "replace", as_on_windows)
    if not has_links:
        monkeypatch.setattr(os, "link", no_link)
    with (
        pytest.raises(KerasRSError, match=r"Access is denied.*Nothing was replaced") as caught,
        staged_together([first, second]) as stages,
    ):
        for path in new:
            (stages[path.parent] / path.name).write_text("new")
    (kept,) = (path.name for path in first.iterdir() if path.is_dir())
    found = {path: path.read_text() for path in tmp_path.rglob("*") if path.is_file()}
    assert found == dict.fromkeys(old, "old") | {path.parent / kept / path.name: "new" for path in new}
    assert str(first / kept) in str(caught.value)


def test_what_a_killed_job_left_is_swept_but_not_a_running_one_s(tmp_path):
    code = "import os, pathlib, sys, keras_rs.outputs as o\n"
    code += "with o.staged(pathlib.Path(sys.argv[1])): os._exit(0)"
    python(code, tmp_path)
    assert len(list(tmp_path.iterdir())) == 1
    with staged_file(tmp_path / "a") as first:
        first.touch()
        with staged_file(tmp_path / "b") as second:
            second.touch()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]


def test_an_input_is_never_replaced_under_any_name(tmp_path):
    (tmp_path / "scene.tif").touch()
    (tmp_path / "link.tif").symlink_to("scene.tif")
    with pytest.raises(KerasRSError, match="is an input"):
        check_file(tmp_path / "scene.tif", True, [object(), tmp_path / "link.tif"])
