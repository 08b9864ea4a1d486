import json
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from rasterio.control import GroundControlPoint

import keras_rs
from keras_rs import KerasRSError
from keras_rs.inference.trained import TrainedModel
from keras_rs.maps import sharing, tiling
from keras_rs.maps.areas import Areas
from keras_rs.raster.georeferencing import Georeferencing
from tests.maps.mosaic import LAYOUT, MOSAIC, altered, mapped, polygons_of
from tests.support import CLASSES, UTM, cli, noted, probabilities, snapshot, write_raster

# A tile that straddles two scenes is rightly unfamiliar.
pytestmark = pytest.mark.filterwarnings("ignore:.*are unfamiliar")


def test_each_cell_of_a_mosaic_has_its_scenes_class(model, tmp_path):
    classes, confidence, areas = mapped(model, tmp_path)
    table = keras_rs.predict(model, MOSAIC.reshape(3, 32, 4, 32, 3).swapaxes(1, 2).reshape(12, 32, 32, 3))
    np.testing.assert_array_equal(classes, LAYOUT)
    np.testing.assert_allclose(confidence.ravel(), table["confidence"], atol=1e-6)
    np.testing.assert_allclose(
        areas["area_m2"], 4 * 64 * 64 / 0.9996**2, rtol=1e-5
    )  # UTM's scale at its meridian.


@pytest.mark.parametrize("share", [True, False])
def test_a_cell_averages_its_tiles_without_seams(model, tmp_path, monkeypatch, share):
    monkeypatch.setattr(tiling, "WINDOW_SIDE", 100 if share else 50)
    calls, call = [], sharing.SharedTrunk.__call__
    monkeypatch.setattr(
        sharing.SharedTrunk, "__call__", lambda *arguments: calls.append(1) or call(*arguments)
    )
    pixels, sums = MOSAIC[:93, :123], np.zeros((12, 16, 3))
    corners = [(top, left) for top in [*range(0, 61, 8), 61] for left in [*range(0, 91, 8), 91]]
    tiles = probabilities(
        keras_rs.predict(model, [pixels[top : top + 32, left : left + 32] for top, left in corners])
    )
    for (top, left), tile in zip(corners, tiles, strict=True):
        sums[-(-top // 8) :, -(-left // 8) :][:4, :4] += tile
    classes, confidence, areas = mapped(model, tmp_path, pixels, stride=8, share_compute=share)
    np.testing.assert_array_equal(classes, sums.argmax(axis=-1))
    np.testing.assert_allclose(confidence, sums.max(axis=-1) / sums.sum(axis=-1), atol=1e-5)
    assert areas["pixels"].sum() == 93 * 123
    assert (len(calls) > 1) == share


def test_empty_and_doubtful_cells_have_no_class(model, tmp_path, monkeypatch):
    seen, call = [], TrainedModel.with_novelty
    monkeypatch.setattr(
        TrainedModel,
        "with_novelty",
        lambda self, tiles: call(self, (seen.append(1) or tile for tile in tiles)),
    )
    pixels = MOSAIC.copy()
    pixels[:, :34] = 0
    classes, confidence, _ = mapped(model, tmp_path, pixels, UTM | {"nodata": 0})
    np.testing.assert_array_equal(classes, np.where(np.arange(4) == 0, 255, LAYOUT))
    assert len(seen) == 9 and (confidence[:, 0] == -1).all()
    least = float(np.median(confidence))
    doubtful = mapped(model, tmp_path, pixels, UTM | {"nodata": 0}, min_confidence=least)[0]
    np.testing.assert_array_equal(doubtful, np.where(confidence < least, 255, classes))


def test_odd_characters_in_paths_stay_text(model, tmp_path):
    np.testing.assert_array_equal(mapped(model, tmp_path / "forêt #1?a=b!c %20 [x]")[0], LAYOUT)


def test_a_raster_smaller_than_a_tile_is_mapped(model, tmp_path):
    assert mapped(model, tmp_path, MOSAIC[:12, 32:52], stride=8)[0].tolist() == [[1, 1, 1], [1, 1, 1]]


def assert_cells_lie_over_their_pixels(raster, result, stride):
    with rasterio.open(raster) as source, rasterio.open(result) as grid:
        assert grid.shape == tuple(-(-side // stride) for side in source.shape)
        assert (grid.crs, grid.gcps[1]) == (source.crs, source.gcps[1])
        assert [(p.x, p.y) for p in grid.gcps[0]] == [(p.x, p.y) for p in source.gcps[0]]
        np.testing.assert_allclose(
            [(p.row * stride, p.col * stride) for p in grid.gcps[0]], [(p.row, p.col) for p in source.gcps[0]]
        )
        if source.gcps[0]:
            assert grid.transform.is_identity
        elif source.transform.is_identity:  # QGIS draws such an image downwards from the origin.
            assert grid.transform == Affine(stride, 0, 0, 0, -stride, 0)
        else:
            for row, column in ((0, 0), (0, 3), (2, 0)):
                assert grid.xy(row, column, offset="ul") == pytest.approx(
                    source.xy(row * stride, column * stride, offset="ul"), abs=1e-6
                )


@pytest.mark.parametrize(
    "profile",
    [
        {"crs": "EPSG:32633", "transform": Affine(1.7, 1.0, 500_000, 0.9, -1.8, 5_300_000)},
        {"crs": "EPSG:4326", "transform": Affine(1e-5, 0, 15, 0, 1e-5, 47)},
        {
            "crs": "EPSG:32633",
            "gcps": [
                GroundControlPoint(r, c, 500_000 + 2 * c, 5_300_000 - 2 * r)
                for r, c in ((0, 0), (0, 90), (80, 5))
            ],
        },
        {"transform": UTM["transform"]},
        {},
    ],
    ids=["rotated", "south-up", "gcps", "no crs", "nothing"],
)
def test_georeferencing_is_carried(model, tmp_path, profile):
    areas = mapped(model, tmp_path, MOSAIC[:90], profile, stride=20)[2]
    assert_cells_lie_over_their_pixels(tmp_path / "in.tif", tmp_path / "map.tif", 20)
    assert areas["area_m2"].isna().all() == ("crs" not in profile)


@pytest.mark.filterwarnings("ignore::keras_rs.KerasRSWarning")
@pytest.mark.slow
def test_real_rasters_are_mapped_in_place(model, real_data, tmp_path):
    names = "derived_rotated.tif derived_south_up.tif white-gemini-iv.vrt derived_worldfile.jpg"
    names += " cog_rgb_mask.tif cog_rgba.tif all-nodata.tif"
    paths = [
        *(real_data / "orthophotos").iterdir(),
        *(real_data / "rasters" / name for name in names.split()),
    ]
    single = [real_data / "rasters" / name for name in ("cog_gcps.tif", "rotated.tif", "inverted_lat.tif")]
    for path in paths + single:
        areas = keras_rs.map_raster(
            model, path, tmp_path / "map.tif", overwrite=True, bands=[1, 1, 1] if path in single else None
        )
        assert_cells_lie_over_their_pixels(path, tmp_path / "map.tif", 32)
        assert (areas["cells"].sum() == 0) == (path.name in ("all-nodata.tif", "inverted_lat.tif"))


def test_areas_are_on_the_ground_not_in_web_mercator():
    place = Georeferencing(
        (2, 2), rasterio.CRS.from_epsg(3857), Affine(1, 0, 0, 0, -1, 8_399_738)
    )  # 60 degrees north.
    assert place.ground_resolution() == pytest.approx(0.5, rel=0.005)


def test_gdal_sees_names_colours_and_a_cog(model_file, tmp_path):
    if not shutil.which("gdalinfo"):
        pytest.skip("gdalinfo is not on PATH")
    result = cli(
        "map",
        model_file,
        write_raster(tmp_path / "in.tif", MOSAIC, **UTM),
        tmp_path / "map.tif",
        "--preview",
        tmp_path / "map.png",
    )
    assert result.stdout.splitlines()[1].split() == ["checks", "4", "33.3%", "1.64"]
    info = json.loads(subprocess.check_output(["gdalinfo", "-json", tmp_path / "map.tif"]))
    band = info["bands"][0]
    assert info["metadata"]["IMAGE_STRUCTURE"]["LAYOUT"] == "COG"
    assert (band["categories"], band["noDataValue"]) == (list(CLASSES), 255)
    assert len({tuple(colour) for colour in band["colorTable"]["entries"][:3]}) == 3
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["map.gpkg", "map.geojson"])
def test_polygons_cover_the_raster_exactly(model, tmp_path, name):
    keras_rs.map_raster(model, write_raster(tmp_path / "in.tif", MOSAIC[:, :126], **UTM), tmp_path / name)
    polygons, indexes, names = polygons_of(tmp_path / name)
    assert sum(polygon.area for polygon in polygons) == pytest.approx(96 * 126 * 4, rel=1e-4)
    assert list(names) == [CLASSES[index] for index in indexes]
    for (row, column), index in np.ndenumerate(LAYOUT):
        centre = shapely.Point(500_032 + 64 * column, 5_299_968 - 64 * row)
        assert [
            found for found, polygon in zip(indexes, polygons, strict=True) if polygon.contains(centre)
        ] == [index]
    assert {path.name for path in tmp_path.iterdir()} == {"in.tif", name}


def test_a_tile_covers_the_ground_of_a_training_scene(model, tmp_path):
    measured = altered(model, imagery=replace(model.metadata.imagery, ground_resolution=2.0))
    fine = UTM | {"transform": Affine(0.5, 0, 500_000, 0, -0.5, 5_300_000)}
    pixels = MOSAIC.repeat(4, 0).repeat(4, 1)
    with noted(r"0\.5 m, for 2 m.*128 px"):
        np.testing.assert_array_equal(mapped(measured, tmp_path, pixels, profile=fine)[0], LAYOUT)
    assert mapped(measured, tmp_path, pixels, profile=fine, tile=64)[0].size == 4 * LAYOUT.size
    nearly = UTM | {"transform": Affine(2.1, 0, 500_000, 0, -2.1, 5_300_000)}
    np.testing.assert_array_equal(mapped(measured, tmp_path, profile=nearly)[0], LAYOUT)


def test_faults_are_named_and_leave_nothing(model, tmp_path, monkeypatch):
    monkeypatch.setattr(tiling, "WINDOW_SIDE", 32)
    good, broken = (
        write_raster(tmp_path / name, MOSAIC, blockysize=8, **UTM) for name in ("good.tif", "broken.tif")
    )
    broken.write_bytes(broken.read_bytes()[:-5000])
    two_bands, out = write_raster(tmp_path / "two.tif", MOSAIC[..., :2]), tmp_path / "new" / "map.tif"
    before = snapshot(tmp_path)
    for raster, target, options, cause in (
        (broken, out, {"confidence": tmp_path / "sure.tif"}, r"broken\.tif: it is truncated or damaged"),
        (two_bands, out, {}, r"2 band.*takes 3"),
        (good, out, {"stride": 33}, "would skip pixels"),
        (good, two_bands, {}, "exists already"),
        (good, good, {"overwrite": True}, "is an input"),
        (good, tmp_path / "map.jpg", {}, r"End its name in \.tif"),
        (tmp_path / "gone.tif", out, {}, "no such file"),
    ):
        with pytest.raises(KerasRSError, match=cause):
            keras_rs.map_raster(model, raster, target, **options)
        assert snapshot(tmp_path) == before

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Areas, "add", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        keras_rs.map_raster(model, good, out)
    assert snapshot(tmp_path) == before
    with noted("4 of the raster's 12 windows"):
        assert keras_rs.map_raster(model, broken, out, skip_unreadable=True)["cells"].sum() == 8
