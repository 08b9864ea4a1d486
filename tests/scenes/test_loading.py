import shutil
import unicodedata
import zipfile

import numpy as np
import pytest

import keras_rs
from keras_rs import KerasRSError, KerasRSWarning, load_scenes
from keras_rs.raster import archives
from keras_rs.scenes import decoding, store
from tests.support import CLASSES, arrays, noted, write_folder, write_raster

ACCENTED = ("forêt dense", "río", "水域")
JUNK = (
    ".DS_Store",
    "._scene00.tif",
    "Thumbs.db",
    "scene00.tif.aux.xml",
    "README.md",
    ".ipynb_checkpoints/a.tif",
)


def names(scenes):
    return [path.rpartition("/")[2] for path in scenes.paths]


def test_classes_are_found_in_wrappers_sub_folders_and_links(tmp_path):
    images = write_folder(tmp_path / "set" / "wrapper" / "Images")
    (images / "checks" / "north").mkdir()
    (images / "checks" / "scene00.tif").rename(images / "checks" / "north" / "scene00.tif")
    (images / "smooth").rename(tmp_path / "elsewhere")
    (images / "smooth").symlink_to(tmp_path / "elsewhere")
    (images / "stripes" / "loop").symlink_to(images)
    scenes = load_scenes(tmp_path / "set")
    assert scenes.class_names == list(CLASSES)
    np.testing.assert_array_equal([scenes.pixels(index) for index in range(len(scenes))], arrays(6)[0])


class UnmarkedName(zipfile.ZipInfo):
    """macOS writes UTF-8 names without the flag that says so."""

    def _encodeFilenameFlags(self):
        return self.filename.encode(), self.flag_bits


def test_a_set_zipped_on_a_mac_is_read_and_split_like_its_clean_copy(tmp_path):
    clean = write_folder(tmp_path / "clean", names=ACCENTED)
    with zipfile.ZipFile(tmp_path / "set.zip", "w") as archive:
        for path in sorted(clean.rglob("*.tif"), reverse=True):
            name = unicodedata.normalize("NFD", f"Mes scènes/Images/{path.relative_to(clean)}")
            archive.writestr(UnmarkedName(name), path.read_bytes())
            archive.writestr(UnmarkedName(f"__MACOSX/{name}"), b"junk")
        for junk in JUNK:
            archive.writestr(f"Mes scènes/Images/水域/{junk}", b"junk")
    (train, test), (zip_train, zip_test) = (
        load_scenes(path).split() for path in (clean, tmp_path / "set.zip")
    )
    assert zip_train.class_names == sorted(ACCENTED)
    assert (names(train), names(test)) == (names(zip_train), names(zip_test))
    assert train.fingerprint() == zip_train.fingerprint()


@pytest.mark.parametrize("name", ["../escaped.tif", "a/../../escaped.tif", "..\\escaped.tif"])
def test_an_archive_cannot_leave_its_folder(tmp_path, name):
    with zipfile.ZipFile(tmp_path / "set.zip", "w") as archive:
        archive.writestr(name, b"x")
    (tmp_path / "inside").mkdir()
    with pytest.raises(KerasRSError, match="outside its folder"):
        archives.unpack(tmp_path / "set.zip", tmp_path / "inside")
    assert not (tmp_path / "escaped.tif").exists()


def test_an_archive_past_the_limit_is_refused_from_its_directory(tmp_path):
    with zipfile.ZipFile(tmp_path / "set.zip", "w") as archive:
        archive.writestr("a/b.tif", b"x")
        archive.filelist[0].file_size = archives.MAX_UNPACKED_BYTES + 1
    with pytest.raises(KerasRSError, match="over the limit of 64 GiB"):
        load_scenes(tmp_path / "set.zip")


def test_split_folders_are_the_split(tmp_path):
    for seed, (split, count) in enumerate({"train": 4, "Val": 1, "test": 2}.items()):
        write_folder(tmp_path / "set" / split, count, seed=seed)
    scenes = load_scenes(tmp_path)
    train, test = scenes.split()
    assert scenes.class_names == list(CLASSES)
    assert (len(train), {path.split("/")[-3] for path in test.paths}) == (15, {"test"})
    shutil.copy(train.paths[0], tmp_path / "set" / "test" / "checks" / "copy.tif")
    with noted("Left out 1 of the 7"):
        assert load_scenes(tmp_path).split()[1].paths == test.paths
    assert len(load_scenes(tmp_path).split(include_seen=True)[1]) == 7


def test_a_class_may_be_called_train(tmp_path):
    assert load_scenes(write_folder(tmp_path, 1, ("road", "ship", "train"))).class_names == [
        "road",
        "ship",
        "train",
    ]


def test_every_unreadable_file_is_named_at_once(tmp_path):
    write_folder(tmp_path)
    (tmp_path / "checks" / "empty.tif").touch()
    (tmp_path / "smooth" / "text.png").write_text("not an image")
    (tmp_path / "stripes" / "link.tif").symlink_to(tmp_path / "gone.tif")
    with pytest.raises(KerasRSError, match=r"(?s)skip_unreadable=True.*empty\.tif.*text\.png.*link\.tif"):
        load_scenes(tmp_path)
    with noted("Skipped 3"):
        assert len(load_scenes(tmp_path, skip_unreadable=True)) == 18


def test_faults_in_the_classes_are_named(tmp_path):
    write_folder(tmp_path, 2)
    (tmp_path / "lake").mkdir()
    shutil.copy(tmp_path / "checks" / "scene00.tif", tmp_path / "smooth" / "twin.tif")
    with (
        noted("no scenes: the classes 'lake'"),
        pytest.warns(KerasRSWarning, match=r"several labels: scene00.tif \(checks\), twin.tif \(smooth\)"),
    ):
        load_scenes(tmp_path)
    with pytest.raises(KerasRSError, match="no class folders"):
        load_scenes(tmp_path / "checks")


def test_one_class_cannot_be_trained(tmp_path):
    write_raster(tmp_path / "lake" / "a.tif", arrays(1)[0][0])
    with pytest.raises(KerasRSError, match="only the class 'lake'"):
        keras_rs.train("lpcnn", tmp_path)


def test_grey_among_rgb_is_expanded_and_other_mixtures_are_refused(tmp_path):
    write_folder(tmp_path, 2)
    grey = arrays(1, seed=1, shape=(20, 50), bands=1)[0][0]
    write_raster(tmp_path / "checks" / "a.tif", grey)
    np.testing.assert_array_equal(load_scenes(tmp_path).pixels(0), np.repeat(grey, 3, axis=-1))
    write_raster(tmp_path / "checks" / "b.tif", arrays(1, bands=5)[0][0])
    with pytest.raises(KerasRSError, match=r"1 have 5, such as .*b\.tif.*`bands`"):
        load_scenes(tmp_path)


def test_mixed_value_ranges_are_named(tmp_path):
    write_folder(tmp_path, 2)
    write_raster(tmp_path / "checks" / "deep.tif", arrays(1)[0][0].astype(np.uint16) * 257)
    with pytest.raises(KerasRSError, match=r"mix value ranges.*deep\.tif"):
        load_scenes(tmp_path)


def test_statistics_leave_out_missing_pixels_and_empty_scenes():
    images, labels = arrays(2)
    images = images.astype(np.float32)
    images[0], images[1, :10] = np.nan, np.inf
    with noted("every pixel is nodata: 0"):
        imagery = load_scenes(images, labels).describe()
    valid = images[np.isfinite(images).all(axis=-1)].astype(float)
    np.testing.assert_allclose(
        [imagery.mean, imagery.std], [valid.mean(axis=0), valid.std(axis=0)], rtol=1e-5
    )


def test_each_image_is_decoded_once_into_a_cache_that_moves_to_disk(tmp_path, monkeypatch):
    in_memory, reads, read_image = load_scenes(write_folder(tmp_path)), [], decoding.read_image
    monkeypatch.setattr(decoding, "read_image", lambda *given: reads.append(given) or read_image(*given))
    monkeypatch.setattr(store, "MEMORY_BYTES", 10_000)
    on_disk = load_scenes(tmp_path)
    assert on_disk.records[0].store._file is not None
    assert on_disk.fingerprint() == in_memory.fingerprint()
    assert all(np.array_equal(on_disk.pixels(index), in_memory.pixels(index)) for index in range(18))
    assert sum(len(labels) for _, labels in on_disk.to_dataset(6)) == 18
    assert len(reads) == 18


def test_arrays_take_names_or_indexes():
    images = arrays(1)[0]
    assert load_scenes(images, [10, 2, 2]).class_names == ["2", "10"]
    named = load_scenes(images[..., 0], [1, 0, 1], class_names=["water", "forest"])
    assert (named.class_names, named.labels.tolist(), named.pixels(0).shape) == (
        ["water", "forest"],
        [1, 0, 1],
        (32, 32, 1),
    )
    for faulty, labels, cause in (
        (images, [0, 1], "one label for each"),
        (np.moveaxis(images, -1, 1), [0, 1, 2], "bands last"),
    ):
        with pytest.raises(KerasRSError, match=cause):
            load_scenes(faulty, labels)
