"""Awkward labels on a raster, through the public functions and commands alone."""

import json
import shutil
import zipfile

import numpy as np
import pytest
import rasterio
import shapely
from rasterio.warp import transform_geom

import keras_rs
from tests.maps.drawing import PIXELS, box, cut, point, write_shapes
from tests.support import UTM, arrays, cli, noted, train_tiny, write_raster

IMAGES, LABELS = arrays(4, bands=4)
STRIP = np.concatenate(IMAGES, axis=1) * np.array([1, 2, 3, 5], np.uint16)
SQUARES = [box(0, 32 * at, 32, 32 * at + 32) for at in range(len(IMAGES))]


def write_labels(path, shapes):
    """In the format that the suffix names."""
    if path.suffix == ".csv":
        path.write_text("wkt,class\n" + "".join(f'"{shape.wkt}",{label}\n' for shape, label in shapes))
        return path
    options = {".shp": {"crs": "EPSG:3035"}, ".kml": {"driver": "LIBKML"}}
    return write_shapes(path, shapes, **options.get(path.suffix, {}))


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "is_zipped"),
    [(["--bands", "3,2,1"], True), (["--bands", "swir,red", "--scale", 0.5, "--offset", -40], False)],
)
def test_what_was_chosen_for_chips_reaches_the_map(tmp_path, flags, is_zipped):
    raster = write_raster(tmp_path / "in.tif", STRIP, names=["red", "green", "blue", "swir"], **UTM)
    labels = write_labels(tmp_path / "a.gpkg", list(zip(SQUARES, LABELS, strict=True)))
    assert cli("chips", raster, labels, "--out", tmp_path / "chips", "--tile", 32, *flags).exit_code == 0
    chips = shutil.make_archive(tmp_path / "sent", "zip", tmp_path / "chips") if is_zipped else None
    model = train_tiny("lpcnn", keras_rs.load_scenes(chips or tmp_path / "chips"), epochs=2)
    keras_rs.map_raster(model, raster, tmp_path / "map.tif", confidence=tmp_path / "sure.tif")
    chosen = STRIP[..., 2::-1] if is_zipped else STRIP[..., [3, 0]] * 0.5 - 40
    expected = np.asarray(model(np.array(np.split(chosen, len(IMAGES), axis=1), np.float32))).max(axis=1)
    np.testing.assert_allclose(read(tmp_path / "sure.tif")[0], expected, atol=1e-5)


@pytest.mark.parametrize("name", ["a.shp", "a.kml", "a.csv"])
def test_a_round_lake_in_one_part_of_a_forest_is_a_lake(tmp_path, name):
    forest = shapely.MultiPolygon([box(0, 0, 128, 128), box(0, 160, 32, 192)])
    found = cut(write_labels(tmp_path / name, [(point(64, 64).buffer(96), "lake"), (forest, "forest")]))
    assert found["lake"] and (0, 160) in found["forest"]
    assert all(np.hypot(row - 48, column - 48) > 48 for row, column in found["forest"])


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("a.gpkg", shapely.MultiPoint([point(16, 16), point(16, 80), point(16, 144)])),
        (
            "a.shp",
            shapely.MultiPolygon([box(36 * at, 36 * at, 36 * at + 32, 36 * at + 32) for at in range(3)]),
        ),
        ("a.kml", shapely.MultiPolygon([box(0, 64 * at, 32, 64 * at + 32) for at in range(3)])),
    ],
    ids=["points", "polygons", "MultiGeometry"],
)
def test_the_parts_of_a_dissolved_class_are_groups(tmp_path, name, parts):
    raster = write_raster(tmp_path / "in.tif", PIXELS, **UTM)
    table = keras_rs.chips(raster, write_labels(tmp_path / name, [(parts, "a")]), tmp_path / "chips", tile=16)
    assert table["group"].nunique() == 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["codes.tif", "codes.csv"])
def test_codes_go_from_the_labels_to_the_map(tmp_path, name):
    raster, codes = write_raster(tmp_path / "in.tif", STRIP, **UTM), np.repeat([300, 5, 40], 4)
    if name == "codes.tif":
        write_raster(tmp_path / name, np.tile(codes.repeat(32), (32, 1)).astype(np.uint16), **UTM)
    else:
        write_labels(tmp_path / name, list(zip(SQUARES, codes.astype(float), strict=True)))
    keras_rs.chips(raster, tmp_path / name, tmp_path / "chips", tile=32)
    model = train_tiny("lpcnn", keras_rs.load_scenes(tmp_path / "chips"), epochs=1)
    assert list(map(float, model.class_names)) == [5, 40, 300]
    model.save(file := tmp_path / "model.keras")
    cli("map", file, raster, tmp_path / "map.tif")
    expected = np.asarray(model(np.array(np.split(STRIP, len(IMAGES), axis=1), np.float32))).argmax(axis=1)
    np.testing.assert_array_equal(read(tmp_path / "map.tif")[0], np.array([5, 40, 300])[expected])


@pytest.mark.parametrize("suffix", ["vrt", "png"])
def test_category_names_are_classes_in_any_format(tmp_path, suffix):
    codes = np.uint8(np.indices((128, 192))[1] // 64)
    names = "<Category>sea &amp; lake</Category><Category>森林</Category><Category>town</Category>"
    path, names = tmp_path / f"a.{suffix}", f"<CategoryNames>{names}</CategoryNames>"
    if suffix == "png":
        write_raster(path, codes, "PNG", **UTM)
        path = tmp_path / "a.png.aux.xml"
        text = path.read_text().replace("</PAMD", f'<PAMRasterBand band="1">{names}</PAMRasterBand></PAMD')
    else:
        rasterio.shutil.copy(write_raster(tmp_path / "codes.tif", codes, **UTM), path, driver="VRT")
        text = path.read_text().replace("<SimpleSource>", f"{names}<SimpleSource>")
    path.write_text(text, "utf-8")
    assert set(cut(tmp_path / f"a.{suffix}")) == {"sea & lake", "森林", "town"}


@pytest.mark.parametrize(("label", "encoding"), [("水田", "cp932"), ("Grünfläche", "cp850")])
def test_a_shapefile_in_an_unstated_encoding_is_named(tmp_path, label, encoding):
    path = write_shapes(tmp_path / "a.shp", [(box(0, 0, 32, 32), label)], encoding=encoding)
    path.with_suffix(".cpg").unlink()
    with noted("`encoding`"):
        cut(path)
    assert list(cut(path, encoding=encoding)) == [label]


@pytest.mark.parametrize("is_same_raster", [False, True])
def test_the_parent_of_chip_folders_is_one_set(tmp_path, is_same_raster):
    shapes = {
        "spring": [(box(0, 0, 32, 64), "a/b"), (box(64, 0, 96, 32), "lake")],
        "autumn": [(box(0, 96, 32, 160), "lake"), (box(64, 96, 96, 128), "town")],
    }
    for at, (name, drawn) in enumerate(shapes.items()):
        raster = write_raster(tmp_path / "in.tif", PIXELS + np.uint16(0 if is_same_raster else at), **UTM)
        labels = write_labels(tmp_path / f"{name}.gpkg", drawn)
        keras_rs.chips(raster, labels, tmp_path / "all" / name, tile=32 if is_same_raster else 16 + 16 * at)
    scenes = keras_rs.load_scenes(tmp_path / "all")
    assert scenes.class_names == ["a/b", "lake", "town"]
    for seed in range(4):
        train, test = (
            {path.split("/all/")[1].rpartition("/")[0] for path in x.paths} for x in scenes.split(0.5, seed)
        )
        assert test and not train & test


@pytest.mark.parametrize("name", ["a.kmz", "a.zip", "a.csv"])
def test_labels_as_they_are_sent(tmp_path, name):
    shapes, path = [(point(20, 120), "well"), (point(80, 40), "barn")], tmp_path / name
    if name == "a.csv":
        places = [transform_geom(UTM["crs"], "EPSG:4326", shape)["coordinates"] for shape, _ in shapes]
        rows = [f"{label};{y};{x}" for (x, y), (_, label) in zip(places, shapes, strict=True)]
        path.write_text("\n".join(["sep=;", "Class;LAT;LNG", *rows]))
    else:
        (tmp_path / "parts").mkdir()
        write_labels(tmp_path / "parts" / ("doc.kml" if name == "a.kmz" else "Feld 1.shp"), shapes)
        with zipfile.ZipFile(path, "w") as archive:
            for file in (tmp_path / "parts").iterdir():
                archive.write(file, f"files/{file.name}")
    assert cut(path) == {"well": [(4, 104)], "barn": [(64, 24)]}


@pytest.mark.parametrize("kind", ["open rings in parts", "a triangle within a pixel"])
def test_rough_polygons_give_their_chips(tmp_path, kind):
    if kind == "open rings in parts":
        rings, corners = (
            [box(0, left, 32, left + 32).exterior.coords[:4] for left in (0, 64)],
            [(0, 0), (0, 64)],
        )
    else:
        triangle = [point(50.1, 60.1), point(50.2, 60.1), point(50.1, 60.3), point(50.1, 60.1)]
        rings, corners = [[x.coords[0] for x in triangle]], [(34, 44)]
    geometry = {"type": "MultiPolygon", "coordinates": [[ring] for ring in rings]}
    features = [{"type": "Feature", "properties": {"label": "a"}, "geometry": geometry}]
    crs = {"type": "name", "properties": {"name": UTM["crs"]}}
    (tmp_path / "a.json").write_text(
        json.dumps({"type": "FeatureCollection", "crs": crs, "features": features})
    )
    assert cut(tmp_path / "a.json") == {"a": corners}


@pytest.mark.slow
def test_a_map_of_change_knows_both_dates_and_their_training_ground(tmp_path):
    labels = write_labels(
        tmp_path / "a.gpkg",
        [(square.buffer(-16), label) for square, label in zip(SQUARES, LABELS, strict=True)],
    )
    for name, pixels in (
        ("before", STRIP),
        ("after", np.concatenate([STRIP[:, :-32], STRIP[:, :32]], axis=1)),
    ):
        write_raster(tmp_path / f"{name}.tif", pixels, **UTM)
    run = keras_rs.train_map(
        tmp_path / "before.tif", labels, tmp_path / "run", tile=4, weights=None, suggest=0
    )
    keras_rs.map_raster(run.folder, tmp_path / "after.tif", tmp_path / "later.tif")
    table = keras_rs.change(run.folder / "map.tif", tmp_path / "later.tif", tmp_path / "change")
    assert table.attrs["error_share"] < table.attrs["changed_share"]
    changed = tmp_path / "change" / "changed.tif"
    for path in (run.folder / "map.tif", tmp_path / "later.tif", changed):
        with pytest.raises(keras_rs.KerasRSError, match="trained the map"):
            keras_rs.assess(path, labels)

    points = keras_rs.draw_sample(changed, 60, tmp_path / "sample")
    page = (tmp_path / "sample" / "label.html").read_text("utf-8")
    assert "Before" in page and "After" in page
    points.assign(label=np.where(points["x"] > 500_704, "changed", "unchanged")).to_csv(tmp_path / "b.csv")
    row = (
        keras_rs.assess(changed, tmp_path / "b.csv", tmp_path / "report")
        .areas.set_index("class")
        .loc["changed"]
    )
    assert row["low_m2"] < 32 * 32 * 4 < row["high_m2"]
