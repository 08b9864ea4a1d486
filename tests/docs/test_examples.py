"""Runs the example in each public docstring."""

import contextlib
import doctest
import inspect
import json
import shutil

import numpy as np
import pytest

import keras_rs
from tests.support import CLASSES, UTM, scene, write_folder, write_raster

PUBLIC = {name: getattr(keras_rs, name) for name in keras_rs.__all__ if callable(getattr(keras_rs, name))}
PUBLIC |= {f"layers.{name}": getattr(keras_rs.layers, name) for name in keras_rs.layers.__all__}
pytestmark = pytest.mark.xdist_group("examples")


@pytest.fixture(scope="module")
def files(tmp_path_factory, model_file):
    """What the examples take for granted, as the reference's first page lists it."""
    folder, random = tmp_path_factory.mktemp("examples"), np.random.default_rng(0)
    write_folder(folder / "scenes", 8)
    shutil.copy(model_file, folder / "model.keras")
    write_raster(
        folder / "ortho.tif", np.hstack([scene(label, random, (192, 64)) for label in CLASSES]), **UTM
    )
    squares = [
        {
            "type": "Feature",
            "properties": {"label": label},
            "geometry": {
                "type": "Polygon",
                "coordinates": [
                    [
                        UTM["transform"] * (64 * at + x, top + y)
                        for x, y in ((0, 0), (64, 0), (64, 40), (0, 40), (0, 0))
                    ]
                ],
            },
        }
        for at, label in enumerate(CLASSES)
        for top in (0, 64, 128)
    ]
    crs = {"type": "name", "properties": {"name": UTM["crs"]}}
    (folder / "labels.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "crs": crs, "features": squares})
    )
    return folder


@pytest.mark.filterwarnings("ignore::keras_rs.KerasRSWarning")
@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.slow
def test_the_example_runs(name, files, tmp_path):
    tests = doctest.DocTestFinder().find(PUBLIC[name], name, globs={})
    assert any(test.examples for test in tests), "The docstring has no example."
    if inspect.isfunction(PUBLIC[name]):
        assert all(f"{section}:" in PUBLIC[name].__doc__ for section in ("Args", "Returns", "Raises"))
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in tests:
        with contextlib.chdir(shutil.copytree(files, tmp_path / test.name)):
            assert not runner.run(test).failed
