import json

import numpy as np
import pytest
import rasterio
from affine import Affine

import keras_rs
from keras_rs import KerasRSError
from tests.maps.drawing import PIXELS, SHAPES, box, point, write_shapes
from tests.support import UTM, cli, noted, snapshot, write_raster


@pytest.fixture
def raster(tmp_path):
    return write_raster(tmp_path / "in.tif", PIXELS, names=["red", "green", "blue", "nir"], **UTM)


@pytest.mark.parametrize(
    ("name", "crs"), [("a.geojson", "EPSG:4326"), ("a.geojson", "EPSG:32633"), ("a.gpkg", "EPSG:3857")]
)
def test_chips_keep_their_place_depth_and_label(raster, tmp_path, name, crs):
    out = tmp_path / "chips"
    assert (
        cli("chips", raster, write_shapes(tmp_path / name, crs=crs), "--out", out, "--tile", 32).exit_code
        == 0
    )
    scenes, found = keras_rs.load_scenes(out), {}
    for index, scene in enumerate(scenes.records):
        with rasterio.open(scene.path) as chip:
            left, top = round((chip.bounds.left - 500_000) / 2), round((5_300_000 - chip.bounds.top) / 2)
            assert (chip.dtypes[0], chip.crs, chip.descriptions[3]) == ("uint16", UTM["crs"], "nir")
        np.testing.assert_array_equal(scenes.pixels(index), PIXELS[top : top + 32, left : left + 32])
        found.setdefault((scene.label, scene.group), set()).add((top, left))
    assert sorted((label, sorted(corners)) for (label, _), corners in found.items()) == [
        ("../water", [(4, 104)]),
        ("../water", [(96, 160)]),
        ("forêt", [(0, 0), (0, 32)]),
        ("forêt", [(64, 0), (96, 0)]),
    ]
    assert {path.name for path in tmp_path.iterdir()} == {"in.tif", name, "chips"}


def test_overlapping_chips_of_any_shape_share_a_group(raster, tmp_path):
    shapes = [(point(30, 30), "a"), (point(50, 50), "b"), (point(70, 70), "a"), (point(70, 102), "a")]
    table = keras_rs.chips(raster, write_shapes(tmp_path / "a.shp", shapes), tmp_path / "chips", tile=32)
    assert sorted(table.groupby("group").size()) == [1, 3]


@pytest.mark.parametrize("step", [1, 4])
def test_a_label_raster_gives_its_indexes_on_any_grid(raster, tmp_path, step):
    labels = np.zeros((128, 192), np.uint8)
    labels[:32, :64], labels[96:, :32], labels[64:, 160:], labels[:12, 160:] = 3, 3, 7, 7
    grid = UTM | {"transform": Affine(2 * step, 0, 500_000, 0, -2 * step, 5_300_000), "nodata": 0}
    path = write_raster(
        tmp_path / "labels.tif", labels[::step, ::step], palette={3: (9, 9, 9), 7: (0, 200, 0)}, **grid
    )
    table = keras_rs.chips(raster, path, tmp_path / "chips", tile=32)
    assert table["path"].tolist() == [
        "3/r0_c0.tif",
        "3/r0_c32.tif",
        "3/r96_c0.tif",
        "7/r64_c160.tif",
        "7/r96_c160.tif",
    ]
    assert table["group"].factorize()[0].tolist() == [0, 0, 1, 2, 2]


def test_transparency_and_near_infrared_survive(tmp_path):
    colours, labels = ["red", "green", "blue", "alpha"], write_shapes(tmp_path / "a.geojson")
    pixels = (PIXELS // 256).astype(np.uint8)
    keras_rs.chips(
        write_raster(tmp_path / "nir.tif", pixels, colours=colours, **UTM), labels, tmp_path / "nir", tile=32
    )
    np.testing.assert_array_equal(keras_rs.load_scenes(tmp_path / "nir").pixels(2), pixels[:32, :32])
    pixels[..., 3], pixels[:4, :, 3] = 255, 0
    keras_rs.chips(
        write_raster(tmp_path / "rgba.tif", pixels, colours=colours, **UTM),
        labels,
        tmp_path / "rgba",
        tile=32,
    )
    np.testing.assert_array_equal(
        keras_rs.load_scenes(tmp_path / "rgba").pixels(2),
        np.where(pixels[:32, :32, 3:], pixels[:32, :32, :3], np.nan),
    )


def test_overwrite_replaces_earlier_chips_and_nothing_else(raster, tmp_path):
    out, labels = tmp_path / "chips", write_shapes(tmp_path / "a.geojson")
    keras_rs.chips(raster, labels, out, tile=16)
    (out / "forêt" / "notes.txt").write_text("mine")
    with pytest.raises(KerasRSError, match="overwrite"):
        keras_rs.chips(raster, labels, out, tile=32)
    table = keras_rs.chips(raster, labels, out, tile=32, overwrite=True)
    assert set(out.rglob("*.tif")) == {out / path for path in table["path"]}
    assert (out / "forêt" / "notes.txt").exists()


def test_faulty_labels_are_named(raster, tmp_path, server):
    far = [(box(5000, 0, 5100, 100), "far")]
    write_shapes(tmp_path / "far.geojson", far)
    write_shapes(tmp_path / "bare.shp", SHAPES[:2])
    (tmp_path / "bare.prj").unlink()
    content = json.loads(write_shapes(tmp_path / "utm.geojson", crs=UTM["crs"]).read_text())
    (tmp_path / "metres.geojson").write_text(json.dumps(content | {"crs": None}))
    (tmp_path / "link.geojson").write_text(
        json.dumps(content | {"crs": {"type": "link", "properties": {"href": server.url}}})
    )
    before = snapshot(tmp_path)
    for name, field, cause in (
        ("far.geojson", None, "outside the raster"),
        ("utm.geojson", "cover", "no field 'cover'.*it has: class"),
        ("bare.shp", None, "has no CRS"),
        ("metres.geojson", None, "not degrees"),
        ("link.geojson", None, "only links to its CRS"),
    ):
        with pytest.raises(KerasRSError, match=cause):
            keras_rs.chips(raster, tmp_path / name, tmp_path / "chips", tile=32, field=field)
    assert snapshot(tmp_path) == before and not server.requests
    with noted("outside the raster.*: the features 4 of"):
        keras_rs.chips(
            raster, write_shapes(tmp_path / "some.geojson", SHAPES + far), tmp_path / "chips", tile=32
        )


def test_the_chips_of_touching_shapes_share_a_group(raster, tmp_path):
    shapes = [(box(0, left, 32, left + 32), "a") for left in (0, 32, 128)]
    table = keras_rs.chips(raster, write_shapes(tmp_path / "a.gpkg", shapes), tmp_path / "chips", tile=16)
    assert sorted(table.groupby("group").size()) == [4, 8]
