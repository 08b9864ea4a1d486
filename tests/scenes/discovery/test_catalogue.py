import functools
import hashlib
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import huggingface_hub
import numpy as np
import pytest

import keras_rs
from keras_rs import KerasRSError
from keras_rs.outputs import STAGING_PREFIX
from keras_rs.scenes.discovery import download
from keras_rs.scenes.discovery.catalogue import CATALOGUE, HubArchive
from tests.support import arrays, cli, noted, python, write_folder

BUILD_AND_READ = """
import os, runpy, sys
os.environ["TFDS_DATA_DIR"] = sys.argv[1]
import keras_rs
for name in ("siri_whu", "aid"):
    runpy.run_path(f"{sys.argv[2]}/{name}/{name}.py", run_name="__main__")
    scenes = keras_rs.load_scenes(f"tfds:{name}")
    total = sum(int(scenes.pixels(index).sum()) for index in range(len(scenes)))
    assert keras_rs.inspect(f"tfds:{name}").classes[scenes.class_names[1]] == 1
    print("found", len(scenes.class_names), *sorted(scenes.labels), total)
"""


REVISION = "0" * 40
ADDRESS = f"/datasets/someone/aid/resolve/{REVISION}/aid.zip"


@pytest.fixture
def served(tmp_path, server, monkeypatch):
    """A miniature AID, on a Hub on loopback."""
    write_folder(tmp_path / "source" / "AID", 10)
    content = Path(shutil.make_archive(tmp_path / "aid", "zip", tmp_path / "source")).read_bytes()
    server.files[ADDRESS] = content
    server.headers = {"ETag": '"1"', "X-Repo-Commit": REVISION}
    monkeypatch.setenv("KERAS_RS_DATA", str(tmp_path / "data"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    on_loopback = functools.partial(huggingface_hub.hf_hub_download, endpoint=server.url, token=False)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", on_loopback)
    archive = HubArchive("someone/aid", REVISION, "aid.zip", hashlib.md5(content).hexdigest())
    monkeypatch.setitem(CATALOGUE, "aid", replace(CATALOGUE["aid"], archive=archive))
    return server


def test_workers_may_fetch_at_once(served):
    with ThreadPoolExecutor(3) as pool:
        folders = set(pool.map(download.fetch, [CATALOGUE["aid"]] * 3))
    assert len(list(folders.pop().rglob("*.tif"))) == 30
    assert served.requests == [ADDRESS] * 2  # One asks for the size, and one for the file.


def test_a_set_is_downloaded_once_split_by_its_protocol_and_flagged(served, tmp_path):
    with noted("30 scenes, not 10000; 3 classes, not 30; 32 px, not 600"):
        assert [len(side) for side in keras_rs.load_scenes("aid").split()] == [6, 24]
        keras_rs.benchmark("aid", ["lbp"], 1, out=tmp_path / "out")
    assert served.requests == [ADDRESS] * 2
    for name in ("results.csv", "results.md", "report.html"):
        assert "32 px, not 600" in (tmp_path / "out" / name).read_text()
    assert "26.26 (Cai et al., only with" in (tmp_path / "out" / "results.md").read_text()


@pytest.mark.parametrize("fault", ["cut", "changed", "gone"])
def test_a_faulty_download_leaves_nothing(served, tmp_path, fault):
    content = served.files[ADDRESS]
    served.files[ADDRESS] = {"cut": content[:5000], "changed": content + b"x", "gone": b""}[fault]
    with pytest.raises(KerasRSError, match=r"cut short or changed|Cannot download"):
        keras_rs.load_scenes("aid")
    assert not [path for path in (tmp_path / "data").iterdir() if path.suffix != ".lock"]


def test_a_folder_of_leftovers_does_not_pass_for_the_set(served, tmp_path):
    write_folder(tmp_path / "data" / "aid" / f"{STAGING_PREFIX}killed", 1)
    (tmp_path / "data" / "aid" / ".DS_Store").touch()
    assert re.search(r"^aid +downloads", cli("list").stdout, re.MULTILINE)
    with noted("30 scenes, not 10000"):
        keras_rs.load_scenes("aid")
    assert re.search(r"^aid +here", cli("list").stdout, re.MULTILINE)


def test_a_set_without_an_address_says_where_to_put_it(tmp_path, monkeypatch):
    monkeypatch.setenv("KERAS_RS_DATA", str(tmp_path))
    with pytest.raises(KerasRSError, match=f"unpack it into {tmp_path}/siri_whu"):
        keras_rs.load_scenes("siri_whu")


@pytest.mark.slow
def test_our_tfds_builders_are_read_back(tmp_path):
    for name in ("siri_whu", "aid"):
        write_folder(tmp_path / "downloads" / "manual" / name / "wrapper", 1, CATALOGUE[name].classes[1:4])
    lines = python(BUILD_AND_READ, tmp_path, Path(__file__).parents[3] / "datasets").splitlines()
    total = arrays(1)[0].sum(dtype=np.int64)
    assert [line for line in lines if line.startswith("found")] == [
        f"found {count} 1 2 3 {total}" for count in (12, 30)
    ]
