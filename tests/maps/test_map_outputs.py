"""What a map's files hold, where they lie, and what they leave alone."""

import json
import warnings

import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from rasterio.rpc import RPC

import keras_rs
from keras_rs import KerasRSError, KerasRSWarning
from tests.maps.mosaic import LAYOUT, MOSAIC, altered, mapped, polygons_of
from tests.support import CLASSES, UTM, cli, noted, probabilities, scene, snapshot, write_raster

TILES = MOSAIC.reshape(3, 32, 4, 32, 3).swapaxes(1, 2).reshape(12, 32, 32, 3)


def names_in(folder):
    return {path.name for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("codes", "dtype"),
    [((1, 2, 10), "uint8"), ((311, 255, 0), "uint16"), ((-1, 5, 1_110_000), "int32")],
)
def test_codes_are_written_as_they_are(model, tmp_path, codes, dtype):
    coded, pixels = altered(model, class_names=tuple(map(str, codes))), MOSAIC.astype(np.float32)
    pixels[:32, :32] = np.nan
    np.testing.assert_array_equal(mapped(coded, tmp_path, codes=False)[0], LAYOUT)
    values = mapped(coded, tmp_path, pixels)[0]
    with rasterio.open(tmp_path / "map.tif") as result:
        assert result.dtypes == (dtype,) and values[0, 0] == result.nodata not in codes
        assert result.tags(1) == {f"CLASS_{code}": str(code) for code in codes}
    np.testing.assert_array_equal(values.ravel()[1:], np.array(codes)[LAYOUT].ravel()[1:])
    keras_rs.map_raster(coded, tmp_path / "in.tif", tmp_path / "map.gpkg")
    _, ids, names = polygons_of(tmp_path / "map.gpkg")
    assert set(ids) == set(codes) and list(map(str, ids)) == names


def test_codes_may_be_given(model, tmp_path):
    np.testing.assert_array_equal(mapped(model, tmp_path, codes=[7, 3, 5])[0], np.array([7, 3, 5])[LAYOUT])
    with pytest.raises(KerasRSError, match="different number for each of 3"):
        mapped(model, tmp_path, codes=[7, 7, 5])


@pytest.mark.parametrize("names", [CLASSES, ("1", "01", "2"), ("1", "2", "2.5")])
def test_codes_need_different_whole_numbers(model, tmp_path, names):
    with pytest.raises(KerasRSError, match="`codes=True` needs"):
        mapped(altered(model, class_names=names), tmp_path, codes=True)


@pytest.mark.parametrize(
    "name",
    [
        "map!v2.gpkg",
        "map;v2.gpkg",
        "zip!/v2.gpkg",
        "a#b?v2.geojson",
        "a!b!v2.gpkg",
        "old.zip!v2.gpkg",
        "tar:v2.gpkg",
    ],
)
def test_an_odd_name_is_that_file_and_no_other(model, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    raster = write_raster(tmp_path / "in!.tif", MOSAIC, **UTM)
    for other in ("v2.gpkg", "map", "map.gpkg", "old.zip"):
        (tmp_path / other).write_text("mine")
    before = snapshot(tmp_path)
    keras_rs.map_raster(model, raster, name, confidence="zip:sure;1.tif")
    after = snapshot(tmp_path)
    changed = {path for path in after if path.is_file() and after[path] != before.get(path)}
    assert changed == {tmp_path / name, tmp_path / "zip:sure;1.tif"}
    if name.endswith(".gpkg"):
        shapes = polygons_of(tmp_path / name)[0]
        assert shapely.area(shapes).sum() == abs(UTM["transform"].determinant) * MOSAIC[..., 0].size
    assert sum(shapely.area(polygons_of(tmp_path / name)[0])) == pytest.approx(4 * 96 * 128)


@pytest.mark.parametrize(
    "crs",
    [
        "+proj=tmerc +lon_0=14.3 +k=0.9996 +x_0=500000 +ellps=GRS80 +units=m +vunits=m",
        "+proj=eqearth +lon_0=11 +datum=WGS84",
        "+proj=ob_tran +o_proj=eqc +o_lat_p=40 +o_lon_p=0 +lon_0=10 +R=6371000",
    ],
)
def test_a_crs_that_needs_a_sidecar_is_kept(model, tmp_path, crs):
    mapped(model, tmp_path, profile=UTM | {"crs": crs})
    assert names_in(tmp_path) == {f"{x}.tif{y}" for x in ("in", "map", "sure") for y in ("", ".aux.xml")}
    with rasterio.open(tmp_path / "in.tif") as source:
        for name in ("map.tif", "sure.tif"):
            with rasterio.open(tmp_path / name) as result:
                assert result.crs == source.crs
    assert "<Category>stripes" in (tmp_path / "map.tif.aux.xml").read_text()


def test_what_a_gis_left_goes_with_the_old_map(model, tmp_path):
    mapped(model, tmp_path, MOSAIC[:, ::-1])
    before = names_in(tmp_path)
    for name in ("map.tif.ovr", "map.tif.msk", "sure.tif.ovr", "sure.tif.aux.xml", "map.tif.aux.xml"):
        (tmp_path / name).write_text("<PAMDataset>stale</PAMDataset>")
    (tmp_path / "map.qml").write_text("mine")
    np.testing.assert_array_equal(mapped(model, tmp_path)[0], LAYOUT)
    assert names_in(tmp_path) == before | {"map.qml"}
    assert "stale" not in (tmp_path / "map.tif.aux.xml").read_text()


@pytest.mark.parametrize(
    ("name", "driver", "stride"), [("in.tif", "GTiff", 32), ("in.png", "PNG", 16), ("in.bmp", "BMP", 1)]
)
def test_the_maps_of_a_plain_image_lie_over_it(model, tmp_path, name, driver, stride):
    image = write_raster(tmp_path / name, MOSAIC[:32, :64], driver)
    for out in ("map.tif", "map.gpkg"):
        keras_rs.map_raster(model, image, tmp_path / out, stride=stride)
    polygons, ids, _ = polygons_of(tmp_path / "map.gpkg", crs=None)
    with rasterio.open(tmp_path / "map.tif") as result:
        assert tuple(result.bounds) == tuple(shapely.total_bounds(polygons)) == (0, -32, 64, 0)
        inner = [polygon.point_on_surface().coords[0] for polygon in polygons]
        assert [value[0] for value in result.sample(inner)] == ids


@pytest.mark.parametrize(("height", "lean"), [(1500, 0.5), (-300, 0.2), (4000, -1.0)])
def test_rpcs_place_the_map_at_their_mean_height(model, tmp_path, height, lean):
    def terms(**given):
        return [given.get(name, 0) for name in ("one", "longitude", "latitude", "height")] + [0] * 16

    rpcs = RPC(
        *(height, 500, 47, 0.001),
        *(terms(one=1), terms(latitude=-1), 47.5, 48),
        *(15, 0.002),
        *(terms(one=1), terms(longitude=1, height=lean), 63.5, 64),
    )
    raster = write_raster(tmp_path / "in.tif", MOSAIC, rpcs=rpcs)
    with noted("RPCs.*approximate"):
        keras_rs.map_raster(model, raster, tmp_path / "map.geojson")
    bounds = shapely.total_bounds(polygons_of(tmp_path / "map.geojson", crs=None)[0])
    np.testing.assert_allclose(bounds, (14.998, 46.999, 15.002, 47.001), atol=5e-6)


@pytest.mark.parametrize(
    "crs",
    [
        "EPSG:32633+5773",
        "EPSG:5972",
        "+proj=tmerc +lon_0=14.3 +k=0.9996 +x_0=500000 +ellps=GRS80 +units=m +vunits=m",
    ],
)
def test_geojson_follows_long_edges_in_a_compound_crs(model, tmp_path, crs):
    place = {"crs": crs, "transform": Affine(200, 0, 300_000, 0, -200, 6_700_000)}
    raster = write_raster(tmp_path / "in.tif", np.tile(TILES[1], (1, 30, 1)), **place)
    keras_rs.map_raster(model, raster, tmp_path / "map.geojson")
    (feature,) = json.loads((tmp_path / "map.geojson").read_text())["features"]
    ring = shapely.geometry.shape(feature["geometry"]).exterior
    xs = np.linspace(300_000, 492_000, 47)
    edge = shapely.points(*rasterio.warp.transform(crs, "EPSG:4326", xs, np.full(47, 6_700_000)))
    assert ring.is_ccw and ring.is_simple and not ring.has_z
    assert shapely.distance(edge, ring).max() < 2e-5  # Two metres; a straight edge is off by over 1000.


def test_geojson_needs_a_place_on_the_earth(model, tmp_path):
    raster = write_raster(tmp_path / "in.tif", MOSAIC, **UTM | {"crs": 'LOCAL_CS["site",UNIT["metre",1]]'})
    with pytest.raises(KerasRSError, match=r"Write a \.gpkg"):
        keras_rs.map_raster(model, raster, tmp_path / "map.geojson")


@pytest.mark.parametrize("stride", [32, 16])
def test_unfamiliar_tiles_are_counted_and_mapped(model_file, tmp_path, rng, stride):
    pixels = MOSAIC.copy()
    pixels[:, 64:] = rng.integers(0, 2, (96, 64, 3)) * 250 + 2
    raster = write_raster(tmp_path / "in.tif", pixels, **UTM)
    assert "unfamiliar" in cli("map", model_file, raster, tmp_path / "a.tif", "--stride", stride).stderr
    assert not (tmp_path / "a_novelty.tif").exists()
    result = cli("map", "--novelty", model_file, raster, tmp_path / "b.gpkg", "--stride", stride)
    with rasterio.open(tmp_path / "b_novelty.tif") as novelty:
        scores = novelty.read(1)
    assert "b_novelty.tif" in result.stdout
    assert (scores[:, -1] > 1).all() and np.median(scores[:, 0]) < scores[:, -1].min() / 2


def test_tiles_that_straddle_two_classes_raise_no_alarm(model, tmp_path):
    # Fields of 64 px, shifted by half a tile, so that three tiles in four show two classes or more.
    random = np.random.default_rng(3)
    fields = [
        [scene(CLASSES[(row + column) % 3], random, (64, 64)) for column in range(7)] for row in range(7)
    ]
    raster = write_raster(tmp_path / "in.tif", np.vstack(list(map(np.hstack, fields)))[16:-16, 16:-16], **UTM)
    with warnings.catch_warnings(action="error", category=KerasRSWarning):
        keras_rs.map_raster(model, raster, tmp_path / "map.tif", novelty=True)
    with rasterio.open(tmp_path / "map_novelty.tif") as novelty:
        assert np.mean(novelty.read(1) > 1) > 0.3


def test_shared_work_gives_the_same_novelty(model, tmp_path):
    scores = []
    for share in (True, False):
        mapped(model, tmp_path, stride=8, share_compute=share, novelty=tmp_path / "odd.tif")
        with rasterio.open(tmp_path / "odd.tif") as novelty:
            scores.append(novelty.read(1))
    np.testing.assert_allclose(*scores, rtol=1e-3)
    with pytest.raises(KerasRSError, match="no summary"):
        mapped(altered(model, novelty=None), tmp_path, novelty=True)


def test_a_multi_label_map_has_a_band_per_label(model, tmp_path):
    thresholds, pixels = (0.1, 0.5, 0.9), MOSAIC.astype(np.float32)
    several = altered(model, multi_label=True, thresholds=thresholds)
    pixels[:32, :32] = np.nan
    raster = write_raster(tmp_path / "in.tif", pixels, **UTM)
    areas = keras_rs.map_raster(several, raster, tmp_path / "map.tif")
    expected = probabilities(keras_rs.predict(several, TILES))[1:]
    with rasterio.open(tmp_path / "map.tif") as result:
        assert (result.descriptions, result.nodata) == (CLASSES, -1)
        first, *others = result.read().reshape(3, 12).T
    assert (first == -1).all()
    np.testing.assert_allclose(others, expected, atol=1e-5)
    np.testing.assert_allclose(areas["share"], (expected >= thresholds).mean(axis=0))
    for out, options in (("a.gpkg", {}), ("a.tif", {"min_confidence": 0.5}), ("a.tif", {"codes": True})):
        with pytest.raises(KerasRSError, match="multi-label"):
            keras_rs.map_raster(several, raster, tmp_path / out, **options)
