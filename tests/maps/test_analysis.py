"""`zones` and `change`, against shapely's intersections and counts by hand."""

import json

import geopandas
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import rioxarray
import shapely
from affine import Affine
from rasterio.warp import transform_geom

import keras_rs
from keras_rs import KerasRSError
from tests.maps.drawing import box, point, write_map, write_shapes
from tests.support import UTM, cli, noted, snapshot

NAMES = {1: "wood", 2: "=lake"}
# Wood on the left, lake on the right, and nodata in the last 8 rows. It is wider than a window.
VALUES = np.repeat([[1] * 1020 + [2] * 80], 40, axis=0).astype(np.uint8)
VALUES[32:] = 0
PARCELS = [
    (box(0, 1000, 10, 1030), {"name": "007", "fid": 5, "owners": 2, "geom": "a", "tags": ["x", "y"]}),
    (point(30, 1023).buffer(14), {"name": "étang", "fid": 5, "owners": None, "taxed": True}),
    (box(3.2, 1019.9, 3.7, 1020.6) | box(9.1, 1025, 9.2, 1026), {"name": "=tiny", "owners": 2**60 + 1}),
    (box(0, 0, 40, 2000).segmentize(50) - box(5, 5, 15, 15), {"name": "all", "rate": 1.0}),
    (box(100, 0, 110, 10), {"name": "far"}),
    (None, {"name": "nowhere"}),
]


@pytest.fixture
def inputs(tmp_path):
    features = [
        {
            "type": "Feature",
            "properties": values,
            "geometry": shape and transform_geom(UTM["crs"], "EPSG:4326", shape),
        }
        for shape, values in PARCELS
    ]
    (tmp_path / "parcels.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return write_map(tmp_path / "map.tif", VALUES, NAMES, nodata=0, **UTM), tmp_path / "parcels.geojson"


def test_zones_have_the_areas_of_their_intersections(inputs):
    with noted("No majority.*features 4, 5"):
        table = keras_rs.zones(*inputs)
    shapes = [shape for shape, _ in PARCELS[:5]]
    for column, ground in (("m2_wood", box(0, 0, 32, 1020)), ("m2_=lake", box(0, 1020, 32, 1100))):
        expected = shapely.area(shapely.intersection(shapes, ground))
        np.testing.assert_allclose(table[column][:5], expected, rtol=3e-3, atol=0.02)
    assert table["majority"].fillna("").tolist() == ["wood", "=lake", "=lake", "wood", "", ""]


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "csv"])
def test_zones_keep_their_attributes(inputs, tmp_path, suffix):
    out = tmp_path / f"zones.{suffix}"
    assert cli("zones", *inputs, "--out", out).exit_code == 0
    if suffix == "csv":
        table = pd.read_csv(out, dtype=str)
        assert table["name"][:3].tolist() == ["007", "étang", "'=tiny"] and table["owners"][2] == str(
            2**60 + 1
        )
        return
    meta, _, geometries, columns = pyogrio.raw.read(out)
    table = dict(zip(meta["fields"], columns, strict=True))
    assert list(table["name"]) == [values["name"] for _, values in PARCELS]
    assert table["owners"][0] == 2 and np.isnan(table["owners"][1]) and list(table["fid"][:2]) == [5, 5]
    assert list(table["majority"]) == ["wood", "=lake", "=lake", "wood", None, None]
    given = shapely.from_wkb(pyogrio.raw.read(inputs[1])[2])
    assert (shapely.hausdorff_distance(shapely.from_wkb(geometries), given)[:5] < 1e-8).all()
    with noted("as 'majority_old'"):
        again = keras_rs.zones(inputs[0], out)
    np.testing.assert_allclose(again["m2_wood"], again["m2_wood_old"].astype(float))


def test_zones_keep_a_geopackages_types_and_its_key(inputs, tmp_path):
    fields = {
        "parcel": np.array([17, 40]),
        "day": np.array(["2020-01-02", "NaT"], "M8[D]"),
        "owners": np.array([3, 0]),
    }
    pyogrio.raw.write(
        str(tmp_path / "a.gpkg"),
        shapely.to_wkb([box(0, 0, 9, 9), box(9, 9, 20, 20)]),
        list(fields.values()),
        list(fields),
        field_mask=[None, None, np.array([False, True])],
        crs=UTM["crs"],
        geometry_type="Polygon",
        layer_options={"FID": "parcel"},
    )
    for name in ("b.gpkg", "b.csv"):
        keras_rs.zones(inputs[0], tmp_path / "a.gpkg", tmp_path / name)
    assert list(pyogrio.read_info(tmp_path / "b.gpkg")["dtypes"][:3]) == ["int64", "datetime64[D]", "int64"]
    first, second = (tmp_path / "b.csv").read_text().splitlines()[1:]
    assert first.startswith("17,2020-01-02,3,wood") and second.startswith("40,,,wood")


def test_zones_name_mistakes_and_write_nothing(inputs, tmp_path):
    path, parcels = inputs
    points = write_shapes(tmp_path / "points.gpkg", [(point(1, 1), "a")])
    far = write_shapes(tmp_path / "far.gpkg", [(PARCELS[4][0], "a")])
    before = snapshot(tmp_path)
    for arguments, cause in (
        ((parcels, path, "a.csv"), "map first"),
        ((path, points, "a.csv"), "no polygons"),
        ((path, far, "a.csv"), "same place"),
        ((path, parcels, "a.shp"), "End its name"),
        ((path, parcels, parcels.name), "is an input"),
        ((path, 3, "a.csv"), "GeoDataFrame"),
    ):
        with pytest.raises(KerasRSError, match=cause):
            keras_rs.zones(*arguments[:2], tmp_path / arguments[2], overwrite=True)
    assert snapshot(tmp_path) == before


def test_change_matches_names_across_grids_and_can_be_assessed(tmp_path):
    coarse = UTM | {"transform": UTM["transform"] * Affine.scale(4)}
    first = write_map(tmp_path / "a.tif", VALUES[::4, ::4], NAMES, nodata=0, **coarse)
    values = np.where(VALUES == 2, 5, 7).astype(np.uint8)
    values[:3, :10], values[:, -4:] = 1, 0
    second = write_map(tmp_path / "b.tif", values, {7: "Wood", 5: "=lake", 1: "town", 0: "Unclassified"})
    result = cli("change", first, second, "--out", tmp_path / "out")
    assert result.exit_code == 0 and "has no class 'town'" in result.stderr
    table = pd.read_csv(tmp_path / "out" / "change.csv")
    assert list(table) == ["from", "to", "m2"]
    pixels = {("'=lake", "'=lake"): 32 * 76, ("wood", "town"): 30, ("wood", "wood"): 32 * 1020 - 30}
    assert {(a, b): m2 / 4 for a, b, m2 in table.to_numpy()} == pytest.approx(pixels, rel=1e-3)

    points = [
        (point(1.5, 1.5), "wood to town"),
        (point(2.5, 1.5), "wood to wood"),
        (point(9.5, 9.5), "wood to wood"),
    ]
    scored = keras_rs.assess(tmp_path / "out" / "change.tif", write_shapes(tmp_path / "a.gpkg", points))
    assert scored.per_class["wood to town"]["users_accuracy"] == 0.5
    np.testing.assert_allclose(scored.areas["mapped_m2"], table["m2"])
    with rasterio.open(tmp_path / "out" / "changed.tif") as changed:
        assert changed.transform == UTM["transform"]
        assert np.array_equal(changed.read(1), np.where(VALUES * values == 0, 255, values == 1))


def test_change_without_a_crs_or_common_ground_or_names(tmp_path):
    plain = write_map(tmp_path / "plain.tif", VALUES, nodata=0)
    assert keras_rs.change(plain, plain, tmp_path / "plain")["pixels"].tolist() == [32 * 1020, 32 * 80]
    named = write_map(tmp_path / "named.tif", VALUES, NAMES, nodata=0, **UTM)
    far = write_map(tmp_path / "far.tif", VALUES, NAMES, nodata=0, **UTM | {"crs": "EPSG:32632"})
    for other, cause in (
        (plain, "`pairs=codes`"),
        (far, "share no ground"),
    ):
        with pytest.raises(KerasRSError, match=cause):
            keras_rs.change(named, other, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_zones_of_a_geodataframe_are_one_with_the_majoritys_share(inputs):
    frame = geopandas.GeoDataFrame(
        {"majority": ["a"]}, ["x7"], geometry=[PARCELS[0][0]], crs=UTM["crs"]
    ).to_crs(3035)
    result = keras_rs.zones(inputs[0], frame)
    assert isinstance(result, geopandas.GeoDataFrame) and result.geometry.equals(frame.geometry)
    row = result.loc["x7"]
    assert (row["majority"], row["majority_old"], row["majority_share"]) == ("wood", "a", 0.6667)
    assert list(frame) == ["majority", "geometry"]


@pytest.mark.parametrize("name", ["project.gpkg", "v1!.gpkg"])
def test_overwrite_replaces_only_our_layer_of_a_geopackage(inputs, tmp_path, name):
    for layer in ("roads", "zones"):
        write_shapes(tmp_path / "a.gpkg", layer=layer)
    project = (tmp_path / "a.gpkg").rename(tmp_path / name)
    for _ in range(2):
        keras_rs.zones(*inputs, project, overwrite=True)
    project = project.rename(tmp_path / "a.gpkg")
    counts = {
        layer: pyogrio.read_info(project, layer)["features"] for layer, _ in pyogrio.list_layers(project)
    }
    assert counts == {"roads": 4, "zones": 4, "zones_new": 6}


def test_change_pairs_no_classes_by_guess(tmp_path):
    def written(name):
        return write_map(tmp_path / f"{name}.tif", VALUES, {1: "wood", 2: name}, nodata=0, **UTM)

    first = written("bare_soil")
    assert keras_rs.change(first, written("Bare soil")).attrs["changed_share"] == 0
    with pytest.raises(KerasRSError, match="`pairs=sand=bare_soil,"):
        keras_rs.change(first, written("sand"))
    for pairs, share in (("sand=bare_soil", 0), ("codes", 0), ("names", 80 / 1100)):
        assert keras_rs.change(first, written("sand"), pairs=pairs).attrs["changed_share"] == pytest.approx(
            share, abs=1e-6
        )


def test_change_says_how_much_the_maps_errors_would_give(tmp_path, rng):
    truth = rng.integers(4, size=(200, 200), dtype=np.uint8)
    paths = []
    for accuracy in (0.9, 0.75):
        errors = rng.integers(1, 4, truth.shape, np.uint8) * (rng.random(truth.shape) > accuracy)
        paths.append(write_map(tmp_path / f"{accuracy}.tif", (truth + errors) % 4))
    with noted("accuracy is unknown"):
        assert keras_rs.change(*paths).attrs["error_share"] is None
    for path in paths:
        with rasterio.open(path, "r+") as dataset:
            dataset.update_tags(OVERALL_ACCURACY=path.stem)
    shares = keras_rs.change(*paths).attrs
    assert shares["error_share"] == pytest.approx(shares["changed_share"], abs=0.006)
    assert "errors alone would give 31.7%" in cli("change", *paths, "--out", tmp_path / "out").stdout


def test_a_map_may_be_an_open_dataset_an_array_or_an_address(inputs, tmp_path, server):
    path, parcels = inputs
    expected = keras_rs.zones(path, parcels)
    server.files["/a.tif"] = server.files["/b.tif"] = path.read_bytes()
    addresses = [f"{server.url}/{name}.tif" for name in "ab"]
    with rasterio.MemoryFile(path.read_bytes()) as memory, memory.open() as dataset:
        for source in (dataset, rioxarray.open_rasterio(path), addresses[0]):
            pd.testing.assert_frame_equal(keras_rs.zones(source, parcels), expected)
            assert keras_rs.assess(source, path).overall_accuracy == 1
    assert keras_rs.change(*addresses, tmp_path / "out").attrs["changed_share"] == 0
    with pytest.raises(KerasRSError, match="an open rasterio dataset"):
        keras_rs.zones(VALUES, parcels)
