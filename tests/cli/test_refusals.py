"""A mistake that shows without a network is refused before TensorFlow starts, which takes seconds."""

import json
import shutil
import zipfile

import pytest
import rasterio

from keras_rs.cli import main
from keras_rs.raster.archives import MAX_UNPACKED_BYTES
from tests.support import UTM, arrays, python, write_folder, write_raster

MISTAKES = {
    "demo --out notes.txt": "is a file",
    "list vgg": "Choose one of",
    "inspect missing": "does not exist",
    "suggest missing --out new": "does not exist",
    "suggest scenes --out new --labels missing.csv": "missing.csv",
    "suggest scenes --out new --model lpcnn": "no pretrained backbone",
    "suggest scenes --out new --set count=3": "The known ones",
    "train lpcnn missing --out new": "does not exist",
    "train lpcnn scenes --out new --epochs 1": "No such option",
    "train lpcnn scenes --out new --set epoch=1": "The known ones",
    "train lpcnn scenes --out new --bands 9": "asks for band 9",
    "train lpcnn scenes --out new --train-ratio 80": "at most 1",
    "train missing.py:build scenes --out new": "missing.py",
    "train lpcnn huge.zip --out new": "unpack",
    "evaluate missing scenes --out new": "does not exist",
    "evaluate run missing --out new": "does not exist",
    "evaluate run scenes --out new --bands 9": "asks for band 9",
    "predict notes.txt scenes": "is not a model",
    "predict dinov2_uc_merced missing.tif": "does not exist",
    "predict dinov2_uc_merced huge.tif": "keras-rs map",
    "predict dinov2_uc_merced huge.zip": "unpack",
    "map dinov2_uc_merced missing.tif new.tif": "no such file",
    "map dinov2_uc_merced in.tif new.txt": ".gpkg",
    "map dinov2_uc_merced in.tif new.tif --stride 999": "would skip pixels",
    "map dinov2_uc_merced in.tif new.tif --bands 9": "asks for band 9",
    "chips in.tif missing.geojson --out new": "does not exist",
    "chips in.tif labels.geojson --out new --tile 8 --field kind": "kind",
    "train-map in.tif missing.geojson --out new": "does not exist",
    "train-map in.tif labels.geojson --out new": "two classes or more",
    "train-map in.tif labels.geojson --out new --reference missing.gpkg": "does not exist",
    "train-map in.tif labels.geojson --out new --model vgg": "Choose one of",
    "train-map in.tif labels.geojson --out new --set epochs=2": "The known ones",
    "train-map in.tif labels.geojson --out new --tile 8 --stride 9": "more than the --tile",
    "train-map in.tif labels.geojson --out run": "--overwrite",
    "assess missing.tif labels.geojson --out new": "no such file",
    "zones in.tif labels.geojson --out new.txt": ".gpkg",
    "change in.tif in.tif --out new": "3 bands",
    "embed missing scenes": "missing",
    "embed dinov2 missing --out new.npz": "does not exist",
    "embed run scenes --like missing.tif": "does not exist",
    "explain run missing --out new": "does not exist",
    "export missing new": "does not exist",
    "export run new.onnx --int8 missing": "does not exist",
    "export run new --int8 scenes": "no 8-bit option",
    "benchmark missing --out new": "does not exist",
    "benchmark scenes --out new --models vgg": "vgg",
    "benchmark scenes --out new --set epoch=1": "epoch",
    "reproduce vgg --out new": "lpcnn",
    "reproduce lpcnn --data missing --out new": "does not exist",
    "cache --empty": "No such option",
    "cut missing new.keras --learners 1": "does not exist",
    "cut run new.keras --learners 1": "has no learners",
}
REFUSE_ALL = """
import json, os, sys
from click.testing import CliRunner
from keras_rs.cli import main

sys.modules["tensorflow"] = sys.modules["keras"] = None  # Importing them now fails, so no case hides another.
os.chdir(sys.argv[1])
results = {command: CliRunner().invoke(main, command.split()) for command in sys.argv[2:]}
print(json.dumps({name: [x.exit_code, x.stderr or repr(x.exception)] for name, x in results.items()}))
"""


@pytest.fixture(scope="module")
def refusals(model_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mistakes")
    write_folder(folder / "scenes", 6)
    write_raster(folder / "in.tif", arrays(1)[0][0], **UTM)
    shutil.copytree(model_file.parent, folder / "run")
    (folder / "notes.txt").write_text("mine")
    point = {"type": "Point", "coordinates": [15.0004, 47.8531]}
    features = [{"type": "Feature", "properties": {"class": "a"}, "geometry": point}]
    (folder / "labels.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    layout = {"dtype": "uint8", "tiled": True, "sparse_ok": True}
    rasterio.open(folder / "huge.tif", "w", "GTiff", 100_000, 100_000, 3, **layout, **UTM).close()
    with zipfile.ZipFile(folder / "huge.zip", "w") as archive:
        archive.writestr("a/b.tif", b"x")
        archive.filelist[0].file_size = MAX_UNPACKED_BYTES + 1
    return json.loads(python(REFUSE_ALL, folder, *MISTAKES))


def test_every_command_is_tried():
    assert {command.split()[0] for command in MISTAKES} == set(main.commands)


@pytest.mark.parametrize(("command", "cause"), MISTAKES.items())
def test_a_mistake_is_refused_without_tensorflow(command, cause, refusals):
    status, message = refusals[command]
    assert status and "Error: " in message and cause in message
    assert "sys.modules" not in message
