"""Addresses, open datasets, xarray objects and STAC items give the map that the files give."""

import json
import pickle
import shutil
import traceback
import zipfile

import dask.array
import geopandas
import numpy as np
import pandas as pd
import pystac
import pytest
import rasterio
import rioxarray
import shapely
import xarray
from rasterio.io import MemoryFile
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window

import keras_rs
from keras_rs import KerasRSError
from keras_rs.maps.source import open_source
from keras_rs.raster.choice import described
from keras_rs.raster.locations import as_source
from keras_rs.raster.reader import open_raster_file
from tests.raster.reading import ground, mapped, options_of, read
from tests.raster.serving import serving, stac_item
from tests.raster.test_products import MSI, TOP, counts, sentinel, write
from tests.support import UTM, cli, noted, write_raster

TOKEN = "?sig=s3cr3t%2F&se=2030"


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("GDAL_HTTP_RETRY_DELAY", "0.01")
    with serving(tmp_path) as server:
        yield server


@pytest.fixture
def ortho(tmp_path):
    return write_raster(tmp_path / "ortho.tif", ground(), "COG", **UTM)


def area(left, top, right, bottom):
    corners = *(UTM["transform"] * (left, bottom)), *(UTM["transform"] * (right, top))
    return geopandas.GeoDataFrame(geometry=[shapely.box(*corners)], crs=UTM["crs"]).to_crs(4326)


def test_each_source_gives_the_map_of_the_file(tmp_path, model, ortho, site, monkeypatch):
    endpoint = {"S3_ENDPOINT": f"127.0.0.1:{site.server_port}", "HTTPS": "NO", "VIRTUAL_HOSTING": "FALSE"}
    for key, value in (endpoint | {"NO_SIGN_REQUEST": "YES"}).items():
        monkeypatch.setenv(f"AWS_{key}", value)
    shutil.make_archive(tmp_path / "packed", "zip", tmp_path, "ortho.tif")
    expected = mapped(model, ortho, tmp_path / "file")
    array = rioxarray.open_rasterio(ortho)
    with rasterio.open(ortho) as dataset, MemoryFile(ortho.read_bytes()) as memory:
        sources = {
            "address": f"{site.url}/ortho.tif{TOKEN}",
            "vsicurl": f"/vsicurl/{site.url}/ortho.tif",
            "zipped": f"/vsizip//vsicurl/{site.url}/packed.zip/ortho.tif",
            "s3": f"s3://{site.bucket}/ortho.tif",
            "dataset": dataset,
            "in memory": memory.open(),
            "warped": WarpedVRT(dataset),
            "array": array,
            "lazy, turned and south up": array.chunk(x=40).transpose("x", "band", "y").sortby("y"),
            "variables": array.assign_coords(band=["red", "green", "blue"]).to_dataset("band"),
            "item": {"id": "a", "properties": {}, "assets": {"image": {"href": f"{site.url}/ortho.tif"}}},
        }
        for name, source in sources.items():
            assert mapped(model, source, tmp_path / name) == expected, name
        assert not dataset.closed


def test_a_map_may_be_any_source(tmp_path, model, ortho, site):
    path = tmp_path / "map.tif"
    keras_rs.map_raster(model, ortho, path, stride=8)
    parcels = area(5, 5, 70, 40)
    expected = keras_rs.zones(path, parcels)
    with rasterio.open(path) as dataset, MemoryFile(path.read_bytes()) as memory:
        arrays = [rioxarray.open_rasterio(path, masked=masked) for masked in (False, True)]
        for source in (f"{site.url}/map.tif{TOKEN}", dataset, memory.open(), *arrays):
            pd.testing.assert_frame_equal(keras_rs.zones(source, parcels), expected)


def test_a_command_takes_an_address_and_keeps_its_token(tmp_path, model_file, ortho, site):
    result = cli("map", model_file, f"{site.url}/ortho.tif{TOKEN}", tmp_path / "map.tif")
    assert result.exit_code == 0 and "s3cr3t" not in result.output
    assert all(request.endswith(TOKEN) for request in site.requests)
    assert not [path for path in tmp_path.glob("map*") if b"s3cr3t" in path.read_bytes()]


@pytest.mark.slow
def test_no_output_of_train_map_holds_the_token(tmp_path, ortho, site):
    shapes = pd.concat(
        [
            area(32 * k + 4, top, 32 * k + 28, top + 20).assign(label=k + 1)
            for k in range(3)
            for top in (4, 38)
        ]
    )
    with noted() as notes:
        keras_rs.train_map(f"{site.url}/ortho.tif{TOKEN}", shapes, tmp_path / "run", weights="none", tile=4)
    contents = [path.read_bytes() for path in (tmp_path / "run").iterdir()]
    contents.append(zipfile.ZipFile(tmp_path / "run" / "model.keras").read("config.json"))
    assert not any(b"s3cr3t" in content for content in (*contents, " ".join(notes).encode()))


def test_only_the_blocks_under_the_area_are_fetched(tmp_path, model, site, rng):
    pixels = np.tile(ground(), (32, 22, 1)) + rng.integers(20, size=(2048, 2112, 3), dtype=np.uint8)
    path = write_raster(tmp_path / "large.tif", pixels, "COG", blocksize=128, compress="none", **UTM)
    aoi = area(900, 1100, 1000, 1200)
    assert mapped(model, f"{site.url}/large.tif", tmp_path / "a", aoi=aoi) == mapped(
        model, path, tmp_path / "b", aoi=aoi
    )
    assert site.sent < 0.05 * pixels.size


@pytest.mark.parametrize(
    ("fault", "healthy_bytes", "cause"),
    [
        (403, 0, "sign it again"),
        (404, 0, "404"),
        (403, 30_000, "Cannot read"),
        (503, 30_000, "Cannot read"),
        (None, 30_000, "stalled"),
    ],
)
def test_a_failing_server_gives_an_error_and_no_map(
    tmp_path, model, site, monkeypatch, caplog, fault, healthy_bytes, cause
):
    monkeypatch.setenv("GDAL_HTTP_LOW_SPEED_TIME", "1")
    monkeypatch.setenv("GDAL_HTTP_MAX_RETRY", "2" if fault else "0")
    write_raster(
        tmp_path / "a.tif", np.tile(ground(), (9, 9, 1)), "COG", blocksize=128, compress="none", **UTM
    )
    caplog.set_level("INFO")
    site.fault = fault
    site.healthy_bytes = healthy_bytes
    address = f"{site.url}/a.tif{TOKEN}"
    with pytest.raises(KerasRSError, match=cause) as caught:
        keras_rs.map_raster(model, address, tmp_path / "map.tif")
    assert "s3cr3t" not in "".join(traceback.format_exception(caught.value)) + repr(as_source(address))
    assert "s3cr3t" not in caplog.text
    assert not (tmp_path / "map.tif").exists()
    site.healthy_bytes = float("inf")
    np.testing.assert_array_equal(read(address)[0][:64, :96], ground())


def test_a_file_that_ends_early_on_its_server_gives_no_map(tmp_path, model, site):
    path = write_raster(tmp_path / "a.tif", np.tile(ground(), (9, 9, 1)), "COG", blocksize=128, **UTM)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(KerasRSError, match="damaged file"):
        keras_rs.map_raster(model, f"{site.url}/a.tif", tmp_path / "map.tif", skip_unreadable=True)
    assert not (tmp_path / "map.tif").exists()


def test_a_passing_fault_is_retried(tmp_path, ortho, site):
    class Recovering(list):
        def append(self, request):
            super().append(request)
            site.healthy_bytes = 0 if len(self) in (1, 3) else float("inf")

    site.fault = 503
    site.requests = Recovering()
    np.testing.assert_array_equal(read(f"{site.url}/ortho.tif")[0], ground())
    assert len(site.requests) > 3


def test_a_local_file_reaches_no_network_beside_an_address(tmp_path, ortho, site):
    (tmp_path / "a.vrt").write_text(
        '<VRTDataset rasterXSize="9" rasterYSize="9"><VRTRasterBand><SimpleSource><SourceFilename>'
        f"/vsicurl/{site.url}/other.tif</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    with pytest.raises(KerasRSError, match="not a local file"):
        read(f"{site.url}/ortho.tif", with_rasters=tmp_path / "a.vrt")
    with pytest.raises(KerasRSError, match=r"Cannot read .*a\.vrt"):
        read(f"{site.url}/a.vrt")
    assert not [request for request in site.requests if "other" in request]


@pytest.mark.parametrize("other", [np.zeros((9, 9, 3)), 7, {"a": 1}, [3], None, pd.DataFrame({"a": [1]})])
def test_any_other_type_is_refused_with_the_list(tmp_path, model, other):
    with pytest.raises(KerasRSError, match=r"a path, an address, .* xarray .* STAC item.*; got"):
        keras_rs.map_raster(model, other, tmp_path / "map.tif")


def test_a_lazy_array_may_fetch_its_blocks_beside_local_files(tmp_path, site, monkeypatch):
    # rasterio looks for sidecars without letting the server's thread run.
    monkeypatch.setenv("GDAL_DISABLE_READDIR_ON_OPEN", "EMPTY_DIR")
    pixels = np.tile(ground(), (4, 4, 1))
    write_raster(tmp_path / "a.tif", pixels, "COG", blocksize=128, compress="none", **UTM)
    mask = write_raster(tmp_path / "mask.tif", np.zeros(pixels.shape[:2], np.uint8), **UTM)
    lazy = rioxarray.open_rasterio(f"{site.url}/a.tif", chunks=128, lock=False)
    np.testing.assert_array_equal(read(lazy, mask=mask)[0], pixels)


def test_a_lazy_array_is_computed_window_by_window(ortho):
    computed = []

    def counted(block):
        computed.append(block.size)
        return block

    array = rioxarray.open_rasterio(ortho).load().chunk(x=16, y=16)
    lazy = array.copy(data=dask.array.map_blocks(counted, array.data, meta=np.empty((0, 0, 0), np.uint8)))
    with open_source(lazy, options_of(aoi=area(18, 18, 30, 30))) as (raster, _):
        np.testing.assert_array_equal(raster.read().values[19:29, 19:29], ground()[19:29, 19:29])
        computed.clear()
        raster.read()
    assert computed == [3 * 16 * 16]


def test_an_array_that_is_cut_keeps_its_place_and_one_without_a_crs_is_refused(ortho):
    array = rioxarray.open_rasterio(ortho)[:, 10:40, 7::2]
    corners = xarray.DataArray(
        array.values, {"y": array.y.values + 1, "x": array.x.values - 2}, ("band", "y", "x")
    )
    expected = UTM["transform"] * rasterio.Affine(2, 0, 6.5, 0, 1, 10)
    for source in (array, corners.assign_attrs(crs="epsg:32633", transform=expected)):
        with open_raster_file(source) as raster:
            assert (raster.dataset.transform, raster.dataset.crs) == (expected, UTM["crs"])
    with pytest.raises(KerasRSError, match="no CRS"):
        read(corners)


def write_assets(folder, gain=0, cloud=TOP, offset=1000):
    for band, colour in MSI.items():
        write(
            folder / f"{band}.tif",
            np.where(cloud, 9000, counts(colour)[..., 0] + offset + gain).astype(np.uint16),
        )
    write(folder / "SCL.tif", np.uint8(4 + 5 * cloud), 2)


def trained_on(product):
    with open_source(product, options_of()) as (raster, choice):
        imagery = described([(raster.bands(), choice)], options_of(), (4, 4), "uint16")
    pixels = read(product)[0]
    return imagery.measured(pixels[~np.isnan(pixels).any(axis=-1)]), pixels


@pytest.mark.parametrize("style", ["earth search", "planetary computer", "1.1"])
def test_an_item_is_read_like_the_downloaded_product(tmp_path, site, style):
    imagery, expected = trained_on(sentinel(tmp_path / "downloaded", cloud=TOP))
    write_assets(tmp_path)
    item = stac_item(site.url + "/{}.tif" + TOKEN, "2023-07-01", style)
    (tmp_path / "item.json").write_text(json.dumps(stac_item("./{}.tif", "2023-07-01", style)))
    objects = (
        item,
        pystac.Item.from_dict(item),
        pystac.ItemCollection([item]),
        pystac.read_file(tmp_path / "item.json"),
    )
    for source in (*objects, tmp_path / "item.json", f"{site.url}/item.json{TOKEN}"):
        pixels, notes = read(pickle.loads(pickle.dumps(as_source(source))), imagery)
        np.testing.assert_allclose(pixels, expected, atol=0.01)
        assert "25.0% of the pixels cloud" in notes and "s3cr3t" not in notes


@pytest.mark.parametrize(("claim", "offset"), [(True, 0), (False, 0), (False, 1000)])
def test_an_offset_that_earth_search_took_out_is_not_applied_again(tmp_path, claim, offset):
    imagery, expected = trained_on(sentinel(tmp_path / "downloaded", cloud=TOP))
    write_assets(tmp_path, offset=offset)
    item = stac_item(f"{tmp_path}/{{}}.tif", "2023-07-01", **{"earthsearch:boa_offset_applied": claim})
    np.testing.assert_allclose(read(item, imagery)[0], expected, atol=0.01)


def test_items_and_a_dimension_of_time_are_a_series(tmp_path, site):
    days = {"2022-01-01": 0, "2022-01-11": 100, "2022-01-31": 300}
    for day, gain in days.items():
        sentinel(tmp_path / "downloaded", day.replace("-", ""), 1000, gain, TOP & (gain == 100))
        write_assets(tmp_path / day, gain, TOP & (gain == 100))
    expected = read(tmp_path / "downloaded")[0]
    items = [stac_item(f"{site.url}/{day}/{{}}.tif", day) for day in reversed(days)]
    np.testing.assert_array_equal(read(iter(items))[0], expected)

    def variable(name):
        steps = [
            rioxarray.open_rasterio(tmp_path / day / f"{name}.tif").squeeze("band", drop=True) for day in days
        ]
        return xarray.concat(steps, pd.DatetimeIndex(list(days), name="time"))

    cube = xarray.Dataset({name: variable(name) for name in MSI})
    cube["SCL"] = variable("SCL").reindex_like(cube, method="nearest")
    for source in (cube, cube.to_dataarray("band").transpose("y", "time", "x", "band")):
        np.testing.assert_array_equal(read(source)[0], expected)


def test_assets_that_are_not_asked_for_are_not_fetched(tmp_path):
    write_assets(tmp_path)
    with open_source(stac_item(f"{tmp_path}/{{}}.tif", "2023-07-01"), options_of(bands=["nir", "red"])) as (
        raster,
        _,
    ):
        assert {file.stem for file in raster.files} == {"B04", "B08", "SCL"}


def test_what_is_no_item_is_named(tmp_path, site):
    (tmp_path / "labels.json").write_text(json.dumps({"type": "FeatureCollection", "features": [{"id": 1}]}))
    with pytest.raises(KerasRSError, match="no valid STAC item"):
        read(tmp_path / "labels.json")
    with pytest.raises(KerasRSError, match=r"absent\.json: the server answers 404"):
        read(f"{site.url}/absent.json{TOKEN}")


def test_nothing_outside_the_area_is_read_but_as_context(ortho):
    triangle = shapely.Polygon([UTM["transform"] * corner for corner in ((10, 10), (50.5, 10), (10, 50.5))])
    rows, columns = np.indices((64, 96))
    is_inside = (rows >= 10) & (columns >= 10) & (rows + columns < 60)
    with open_source(
        ortho, options_of(aoi=geopandas.GeoSeries([triangle], crs=UTM["crs"]).to_frame("geometry"))
    ) as (raster, _):
        np.testing.assert_array_equal(~raster.read().missing[..., 0], is_inside)
        np.testing.assert_array_equal(
            raster.read_with_context(Window(2, 2, 50, 50), 8).values, ground()[2:52, 2:52]
        )
    world = geopandas.GeoDataFrame(geometry=[shapely.box(-180, -90, 180, 90)], crs=4326)
    np.testing.assert_array_equal(read(ortho, aoi=world)[0], ground())
