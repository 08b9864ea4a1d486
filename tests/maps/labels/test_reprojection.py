"""Shapes that are far larger than the raster, that lie across 180°, or whose CRS is only a name."""

import geopandas
import numpy as np
import pytest
import shapely
from affine import Affine
from rasterio.crs import CRS
from rasterio.warp import transform

from keras_rs import KerasRSError
from keras_rs.maps.labels.opening import open_labels
from keras_rs.maps.labels.seen_ground import TAG, fingerprint, seen_ground, seen_tags
from keras_rs.maps.labels.shape_labels import read_polygons
from keras_rs.raster.georeferencing import Georeferencing
from tests.support import UTM, write_raster

FRAME = shapely.box(0, 0, 100, 100)
LOCAL = 'LOCAL_CS["site",UNIT["metre",1]]'


def grid_around(longitude, latitude, code, pixel):
    (x,), (y,) = transform(4326, code, [longitude], [latitude])
    corner = Affine(pixel, 0, x - 50 * pixel, 0, -pixel, y + 50 * pixel)
    return Georeferencing((100, 100), CRS.from_epsg(code), corner)


def covered(polygon, grid, crs=4326):
    return (read_polygons(geopandas.GeoSeries([polygon], crs=crs), grid) & FRAME).area / FRAME.area


@pytest.mark.parametrize("pixel", [0.1, 10])
def test_a_long_edge_follows_its_parallel(pixel):
    grid = grid_around(-111, 49, 32612, pixel)
    assert covered(shapely.box(-120, 49, -100, 60), grid) == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(
    "grid",
    [
        grid_around(15, 47, 32633, 10),
        grid_around(180, -17, 32760, 10),
        grid_around(180, -17, 4326, 1e-4),
        grid_around(0, -90, 3031, 1000),
        grid_around(0, 0, 3857, 400_000),
        Georeferencing((100, 100), CRS.from_epsg(4326), Affine(3.6, 0, 0, 0, -1.8, 90)),
        Georeferencing((100, 100), CRS.from_epsg(4326), Affine(3.6, 0, -180, 0, -1.8, 90)),
    ],
    ids=["UTM", "UTM across 180", "degrees past 180", "pole", "Mercator", "0 to 360", "globe"],
)
def test_the_whole_world_covers_any_raster(grid):
    assert covered(shapely.box(-180, -90, 180, 90), grid) == pytest.approx(1, abs=1e-3)


def test_the_world_in_mercator_covers_a_raster_too():
    assert covered(shapely.box(-2e7, -2e7, 2e7, 2e7), grid_around(15, 47, 32633, 10), 3857) == 1


@pytest.mark.parametrize("grid", [grid_around(180, -17, 32760, 10), grid_around(180, -17, 4326, 1e-4)])
def test_longitudes_wrap(grid):
    for west, east, share in ((-180, -179, 0.5), (180, 181, 0.5), (179, 180, 0.5), (179.9, -179.9, 1)):
        assert covered(shapely.box(west, -18, east, -16), grid) == pytest.approx(share, abs=1e-3)


def test_a_local_crs_is_the_rasters_on_its_own_grid_and_else_needs_a_name(tmp_path):
    grid = Georeferencing((8, 8), CRS.from_user_input(UTM["crs"]), UTM["transform"])
    values = np.arange(64, dtype=np.uint8).reshape(8, 8) // 32
    same = write_raster(tmp_path / "a.tif", values, crs=LOCAL, transform=UTM["transform"])
    part = write_raster(tmp_path / "b.tif", values[:6], crs=LOCAL, transform=UTM["transform"])
    shapes = geopandas.GeoDataFrame(
        {"label": [0, 1]}, geometry=shapely.points([500_001, 500_009], 5_299_999), crs=LOCAL
    )
    for source, crs in ((same, None), (part, UTM["crs"]), (shapes, UTM["crs"])):
        with open_labels(source, grid, crs=crs) as labels:
            assert labels.class_names == ["0", "1"]
    for source in (part, shapes):
        with pytest.raises(KerasRSError, match=r"only a local one.*`crs`"), open_labels(source, grid):
            pass


@pytest.mark.parametrize("longitude", [179.99, 180])
def test_a_fingerprint_finds_its_ground_on_another_grid_and_tells_of_no_other(longitude):
    grid = grid_around(longitude, -17, 32760, 10)
    text = fingerprint(shapely.box(40, 40, 60, 60), grid)
    finer = seen_ground({TAG: text}, grid_around(longitude, -17, 32701, 5))
    assert finer.area == pytest.approx(1600, rel=0.01) and finer.centroid.distance(FRAME.centroid) < 0.1
    assert not seen_tags(text, grid_around(15, 47, 32633, 10))
    assert seen_ground(seen_tags(text, grid, within=shapely.box(0, 0, 45, 99)), grid).area == pytest.approx(
        100
    )
