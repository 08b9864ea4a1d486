import functools
import gc
import http.server
import os
import random
import shutil
import threading
from pathlib import Path

import pytest
from selenium import webdriver

# One thread makes results repeatable bit for bit, and leaves the other core to the other test worker.
for variable in (
    "TF_NUM_INTRAOP_THREADS",
    "TF_NUM_INTEROP_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
):
    os.environ[variable] = "1"
os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
os.environ["TF_ENABLE_ONEDNN_OPTS"] = "1"  # As the commands set it.
os.environ["KERAS_RS_PROGRESS"] = "0"
os.environ.pop("TF_CONFIG", None)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Else each fresh process compiles the package again.

gc.set_threshold(20_000, 20, 100)  # TensorFlow's million objects make each search for garbage slow.

import numpy as np  # noqa: E402

from tests import support  # noqa: E402


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "browser" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """The tests, and the processes that they start, never use the user's cache."""
    os.environ["KERAS_RS_CACHE"] = str(tmp_path_factory.mktemp("cache"))
    os.environ.pop("KERAS_RS_CACHE_GB", None)


@pytest.fixture
def empty_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("KERAS_RS_CACHE", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture(autouse=True)
def rng():
    """A test's draws, and Keras's default seeds, must not depend on the tests that ran before it."""
    random.seed(0)
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def trained():
    """Each model's tiny configuration, trained once on non-square scenes."""
    return functools.cache(lambda name: support.train_tiny(name, support.scene_set(shape=(32, 40))))


@pytest.fixture(scope="session")
def model():
    """A tiny LPCNN for RGB scenes of 32 px. Many tests read it, so it does not follow the recipe's tuning."""
    shape = {"filters": (8, 16, 32), "width": 1, "pool_grid": 2}
    return support.train_tiny(
        "lpcnn", support.scene_set(), **shape, dropout=0.2, jitter=0.2, weight_decay=0.05
    )


@pytest.fixture(scope="session")
def model_file(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.keras"
    model.save(path)
    return path


@pytest.fixture(scope="session")
def real_data():
    if "KERAS_RS_TEST_DATA" not in os.environ:
        pytest.skip("KERAS_RS_TEST_DATA does not name a folder of real imagery")
    return Path(os.environ["KERAS_RS_TEST_DATA"])


@pytest.fixture
def server():
    """A web server on loopback. It sends the first `cut` bytes of `files[path]`, and lists `requests`."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            site.requests.append(self.path)
            content = site.files.get(self.path, b"")
            self.send_response(200 if content else 404)
            self.send_header("Content-Length", str(len(content)))
            for name, value in site.headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content[: site.cut])

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as site:
        site.files, site.requests, site.cut = {}, [], None
        site.headers = {}
        site.url = f"http://127.0.0.1:{site.server_port}"
        threading.Thread(target=site.serve_forever, args=(0.01,), daemon=True).start()
        yield site
        site.shutdown()


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromedriver"):
        pytest.skip("chromedriver is not on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync"
    for flag in flags.split() + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver
