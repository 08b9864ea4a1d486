"""The least area of a patch, the polygons' figures and outlines, and the user's colours."""

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from rasterio import features
from scipy import ndimage

import keras_rs
from keras_rs import KerasRSError
from keras_rs.maps.legend import class_colours
from keras_rs.maps.sieve import sieved
from tests.maps.mosaic import LAYOUT, MOSAIC, mapped
from tests.support import CLASSES, UTM, cli, noted, write_raster


def sieve(classes, least, folder, height=7):
    tops = range(0, len(classes), height)
    rows = ((classes[top : top + height], top) for top in tops)
    pieces, payloads = zip(*sieved(rows, classes.shape, least, folder), strict=True)
    assert list(payloads) == list(tops) and not list(folder.iterdir())
    return np.vstack(pieces)


def patch_sizes(classes):
    """The size of each cell's patch."""
    sizes = np.zeros(classes.shape, int)
    for value in np.unique(classes):
        patches = ndimage.label(classes == value)[0]
        sizes += np.bincount(patches.ravel())[patches] * (patches > 0)
    return sizes


@pytest.mark.parametrize("least", [2, 10, 300])
@pytest.mark.parametrize("blur", [0, 2])
def test_no_small_patch_is_left_and_no_large_one_changes(tmp_path, monkeypatch, rng, least, blur):
    monkeypatch.setattr("keras_rs.maps.sieve.BLOCK", 32)
    monkeypatch.setattr("keras_rs.maps.sieve._FIRST_MARGIN", 2)
    classes = ndimage.gaussian_filter(rng.random((90, 120, 5)), (blur, blur, 0)).argmax(axis=-1)
    classes[40:60, 40:60] = -1
    result = sieve(classes, least, tmp_path)
    assert patch_sizes(result).min() >= least
    np.testing.assert_array_equal(result < 0, classes < 0)
    is_large = patch_sizes(classes) >= least
    np.testing.assert_array_equal(result[is_large], classes[is_large])
    np.testing.assert_array_equal(result, sieve(classes, least, tmp_path, height=90))


def test_patches_merge_as_in_gdal_across_blocks(tmp_path):
    classes = np.zeros((40, 2100), np.int16)
    classes[:, 1500:], classes[5, 900:1200], classes[20, 700:1400] = 1, 2, 2
    classes[30:33, 1020:1028], classes[31, 1022], classes[30:35, 2040:2060] = 1, 2, 2
    np.testing.assert_array_equal(sieve(classes, 400, tmp_path), features.sieve(classes, 400))


def test_an_island_in_nodata_stays(tmp_path):
    classes = np.array([[0, -1, 1, 1, 1, 2]])
    assert sieve(classes, 3, tmp_path).tolist() == [[0, -1, 1, 1, 1, 1]]


def test_the_areas_and_the_confidence_are_those_of_the_sieved_map(model, tmp_path):
    # A cell has 4,096 m², so that only patches of three cells stay.
    classes, confidence, areas = mapped(model, tmp_path, min_area=3 * 4096)
    assert patch_sizes(classes).min() >= 3 and (classes != LAYOUT).any()
    assert areas["cells"].tolist() == np.bincount(classes.ravel(), minlength=3).tolist()
    np.testing.assert_allclose(areas["area_m2"], 4096 * areas["cells"], rtol=1e-3)
    assert (confidence[classes != LAYOUT] < 0.5).all()
    with pytest.raises(KerasRSError, match="no CRS"):
        mapped(model, tmp_path, profile={}, min_area=5)


def read_polygons(path):
    _, _, geometries, columns = pyogrio.raw.read(path)
    return shapely.from_wkb(geometries), *columns


def test_polygons_have_their_area_and_mean_confidence(model, tmp_path):
    pixels = MOSAIC[:90, :120].astype(np.float32)
    pixels[3:9, 3:9] = np.nan
    confidence, table = mapped(model, tmp_path, pixels, stride=8)[1:]
    keras_rs.map_raster(model, tmp_path / "in.tif", tmp_path / "map.gpkg", stride=8)
    polygons, ids, _, areas, means = read_polygons(tmp_path / "map.gpkg")
    np.testing.assert_allclose(areas, shapely.area(polygons), rtol=1e-3)
    np.testing.assert_allclose(np.bincount(ids, areas), table["area_m2"], atol=0.1)
    rows, columns = np.mgrid[:90, :120]
    inside = shapely.contains_xy(polygons[:, None, None], 500_001 + 2 * columns, 5_299_999 - 2 * rows)
    expected = [confidence[rows[at] // 8, columns[at] // 8].mean() for at in inside]
    np.testing.assert_allclose(means, expected, atol=1e-4)


@pytest.mark.parametrize("name", ["confidence.tif", "classes.tif"])
def test_the_confidence_beside_polygons_may_have_any_name(model, tmp_path, name):
    expected = mapped(model, tmp_path)[1]
    out = tmp_path / "out"
    keras_rs.map_raster(model, tmp_path / "in.tif", out / "map.gpkg", confidence=out / name)
    assert {path.name for path in out.iterdir()} == {"map.gpkg", name}
    with rasterio.open(out / name) as written:
        assert written.crs == UTM["crs"]
        np.testing.assert_allclose(written.read(1), expected, atol=1e-6)


@pytest.mark.parametrize("suffix", ["gpkg", "geojson"])
def test_simplified_polygons_leave_no_gaps(model, model_file, tmp_path, suffix):
    raster = write_raster(tmp_path / "in.tif", MOSAIC, **UTM)
    found = []
    for metres in (0, 12):
        out = tmp_path / f"{metres}.{suffix}"
        assert cli("map", model_file, raster, out, "--stride", 4, "--simplify", metres).exit_code == 0
        found.append(read_polygons(out))
    (steps, ids, *_), (polygons, same_ids, _, areas, _) = found
    assert (
        list(ids) == list(same_ids)
        and shapely.is_valid(polygons).all()
        and shapely.coverage_is_valid(polygons)
    )
    assert shapely.get_num_coordinates(polygons).sum() < shapely.get_num_coordinates(steps).sum()
    whole = shapely.union_all(polygons)
    assert not whole.interiors and whole.area == pytest.approx(shapely.area(steps).sum())
    np.testing.assert_allclose(areas / areas.sum(), shapely.area(polygons) / whole.area, atol=1e-5)
    with pytest.raises(KerasRSError, match="is for polygons"):
        keras_rs.map_raster(model, raster, tmp_path / "map.tif", simplify=3)


def test_the_users_colours_are_in_the_map(model, tmp_path):
    mapped(model, tmp_path, colours={CLASSES[0]: "#010203", CLASSES[2].upper(): "red"})
    with rasterio.open(tmp_path / "map.tif") as result:
        assert [result.colormap(1)[value][:3] for value in (0, 2)] == [(1, 2, 3), (255, 0, 0)]


def test_the_spellings_of_colours(tmp_path):
    names = ["roads, rails", "1", "forêt"]
    (tmp_path / "a.csv").write_text("Color;Class\n#F00;roads, rails\n000080;1.0\n;forêt\n", "utf-16")
    for wanted in ("roads, rails=#ff0000, 1=navy", tmp_path / "a.csv", {"Roads, rails": "red", 1: "#000080"}):
        assert class_colours(names, wanted)[:2] == [(255, 0, 0), (0, 0, 128)]
    with noted("names 'lake'"):
        class_colours(names, "1=red,lake=blue")
    for wanted, cause in (
        ("lake=blue", "classes are"),
        ("1=rouge", "Write one"),
        ("red,blue", "CLASS=COLOUR"),
    ):
        with pytest.raises(KerasRSError, match=cause):
            class_colours(names, wanted)
