"""Downloads from a server on loopback that fails in the usual ways."""

import hashlib
import http.server
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest

from keras_rs import KerasRSError
from keras_rs.outputs import STAGING_PREFIX
from keras_rs.scenes.discovery import download
from keras_rs.scenes.discovery.catalogue import CATALOGUE
from tests.support import start, wait_for, write_folder

FETCH = """
import dataclasses, sys
from keras_rs.scenes.discovery import catalogue, download
download.fetch(dataclasses.replace(catalogue.CATALOGUE["aid"], url=sys.argv[1], checksum=sys.argv[2]))
"""


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Answers as its `script` says: an error's status, "cut" or "stall" after 3000 bytes; then in full."""
    write_folder(tmp_path / "source", 2)
    content = Path(shutil.make_archive(tmp_path / "aid", "zip", tmp_path / "source")).read_bytes()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked, step = self.headers["Range"], site.script.pop(0) if site.script else None
            site.ranges.append(asked)
            if isinstance(step, int):
                return self.send_error(step)
            first = int(asked[len("bytes=") : -1]) if asked and site.takes_ranges else 0
            self.send_response(206 if first else 200)
            self.send_header("Content-Length", str(len(content) - first))
            if first:
                self.send_header("Content-Range", f"bytes {first}-{len(content) - 1}/{len(content)}")
            self.end_headers()
            self.wfile.write(content[first : first + 3000 if step else None])
            if step == "stall":
                site.stalled.set()
                self.rfile.read()

        def log_message(self, *_):
            pass

    monkeypatch.setenv("KERAS_RS_DATA", str(tmp_path / "home" / "data"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download, "RETRY_SECONDS", (0, 0))
    (tmp_path / "home").mkdir()
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as site:
        site.script, site.ranges, site.takes_ranges, site.stalled = [], [], True, threading.Event()
        url, checksum = f"http://127.0.0.1:{site.server_port}/", f"md5:{hashlib.md5(content).hexdigest()}"
        site.data_set = replace(CATALOGUE["aid"], url=url, checksum=checksum)
        threading.Thread(target=site.serve_forever, args=(0.01,), daemon=True).start()
        yield site
        site.shutdown()


def assert_whole(folder):
    assert len(list(folder.rglob("*.tif"))) == 6
    assert [path.name for path in folder.parent.iterdir()] == ["aid"]
    assert not list(folder.glob(".*"))


def test_a_download_goes_on_from_where_it_broke(site):
    site.script = [503, "cut", 429, "cut", "cut", "cut"]
    assert_whole(download.fetch(site.data_set))
    assert site.ranges == [None, None, *(f"bytes={at}-" for at in (3000, 3000, 6000, 9000, 12000))]


def test_it_starts_again_if_the_server_takes_no_range(site):
    site.script, site.takes_ranges = ["cut"], False
    assert_whole(download.fetch(site.data_set))


@pytest.mark.parametrize(("script", "requests"), [([404], 1), ([500] * 9, 3)])
def test_it_gives_up_with_the_way_by_hand(site, tmp_path, script, requests):
    site.script = list(script)
    with pytest.raises(KerasRSError, match=f"{script[0]}.*unpack it into"):
        download.fetch(site.data_set)
    assert len(site.ranges) == requests and not list((tmp_path / "home").iterdir())


def test_a_killed_download_leaves_nothing(site, tmp_path):
    site.script = ["stall"]
    with start(
        site.data_set.url, site.data_set.checksum, code=FETCH, env={"TMPDIR": str(tmp_path / "home")}
    ) as process:
        try:
            wait_for(site.stalled.is_set, process)
        finally:
            process.kill()
    assert not list((tmp_path / "home").iterdir())


def test_what_a_killed_unpacking_left_is_cleared_and_workers_may_fetch_at_once(site):
    write_folder(site.data_set.folder.with_name(f"{STAGING_PREFIX}aid"), 1)
    with ThreadPoolExecutor(3) as pool:
        folders = list(pool.map(download.fetch, [site.data_set] * 3))
    assert_whole(folders[0])
