"""Less common formats, and the ways in which a raster is placed."""

import numpy as np
import pytest
import rasterio
from rasterio.crs import CRS
from rasterio.rpc import RPC

import keras_rs
from keras_rs import KerasRSError
from keras_rs.maps.source import open_source
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.reader import open_raster
from keras_rs.raster.sources import is_image
from keras_rs.raster.writer import write_scene
from tests.raster.reading import ground, mapped, read
from tests.raster.test_reader import write_vrt
from tests.support import UTM, write_raster

RGB = ground()
SHOWN = np.indices(RGB.shape[:2])[0] > 9
BEYOND_GEOTIFF = [
    "+proj=tmerc +lon_0=15 +k=0.9996 +x_0=500000 +ellps=GRS80 +units=m +vunits=m",
    "+proj=eqearth +lon_0=10 +datum=WGS84",
]


def place_of(path):
    with open_raster(path) as raster:
        return raster.place


def copy_as_chip(source, chip):
    with open_source(source, ReadOptions()) as (raster, choice):
        write_scene(chip, raster.read(), raster.place, raster.bands(), choice, ReadOptions())
    return chip


@pytest.mark.parametrize(
    ("name", "driver"),
    [
        ("a.img", "HFA"),
        ("a.img", "ENVI"),
        ("a.dat", "ENVI"),
        ("a", "ENVI"),
        ("a.bil", "EHdr"),
        ("a.gtiff", "GTiff"),
        ("a.2020", "GTiff"),
        ("a!b;c?d#e [1].tif", "GTiff"),
    ],
)
def test_other_formats_and_names(tmp_path, name, driver):
    path = write_raster(tmp_path / name, RGB, driver, **UTM)
    assert [file.name for file in tmp_path.iterdir() if is_image(file)] == [name]
    for source in (path, tmp_path, *tmp_path.glob("*.hdr")):
        np.testing.assert_array_equal(read(source)[0], RGB)
        place = place_of(source)
        assert (place.transform, place.crs.to_epsg()) == (UTM["transform"], 32633)


def test_predict_finds_the_other_formats_in_a_folder(tmp_path, model):
    for name, driver in (("a.img", "HFA"), ("b.dat", "ENVI"), ("c.gtif", "GTiff")):
        write_raster(tmp_path / name, RGB[:32, :32], driver)
    table = keras_rs.predict(model, tmp_path)
    assert (len(table), table["confidence"].round(5).nunique()) == (3, 1)


@pytest.mark.parametrize(("name", "driver"), [("a.img", "HFA"), ("a.dat", "ENVI"), ("a.bil", "EHdr")])
def test_a_truncated_file_is_refused(tmp_path, name, driver):
    path = write_raster(tmp_path / name, RGB, driver)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(KerasRSError, match="Cannot read"):
        read(path)


@pytest.mark.parametrize(
    ("name", "driver", "world", "prj", "text"),
    [
        ("a.tif", "GTiff", "a.tfw", "a.prj", CRS.from_epsg(32633).to_wkt(version="WKT1_ESRI").encode()),
        ("a.jpg", "JPEG", "a.jgw", "a.jpg.prj", CRS.from_epsg(32633).to_wkt().encode("utf-8-sig")),
        ("A.PNG", "PNG", "A.WLD", "A.PRJ", b"+proj=utm +zone=33 +datum=WGS84\r\n"),
        ("a.tif", "GTiff", "a.tifw", "a.prj", b"EPSG:32633"),
    ],
    ids=["esri", "ogc", "proj", "code"],
)
def test_a_world_file_and_a_prj_place_an_image(tmp_path, name, driver, world, prj, text):
    path = write_raster(tmp_path / name, RGB, driver)
    (tmp_path / world).write_text("2\n0\n0\n-2\n500001\n5299999\n")
    (tmp_path / prj).write_bytes(text)
    place = place_of(path)
    assert (place.transform, place.crs.to_epsg()) == (UTM["transform"], 32633)


@pytest.mark.parametrize("route", ["prj", "sidecar", "relative", "inside", "in a folder"])
def test_neither_a_crs_nor_overviews_are_fetched(tmp_path, server, monkeypatch, route):
    monkeypatch.setenv("no_proxy", "*")
    path = write_raster(tmp_path / "a.tif", RGB, transform=UTM["transform"])
    service = f"<GDAL_WMTS><GetCapabilitiesUrl>{server.url}</GetCapabilitiesUrl></GDAL_WMTS>"
    if route == "prj":
        (tmp_path / "a.prj").write_text(server.url)
        assert "holds no CRS" in read(path)[1]
    else:
        (tmp_path / "service.xml").write_text(service)
        named = ":::BASE:::service.xml" if route == "relative" else f"{server.url}/a.tif"
        if route == "inside":
            with rasterio.open(path, "r+") as dataset:
                dataset.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=named)
        elif route == "in a folder":
            (tmp_path / "b.img").write_text(service)
        else:
            item = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{named}</MDI></Metadata>'
            (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{item}</PAMDataset>")
        with pytest.raises(KerasRSError):
            read(tmp_path)
    assert server.requests == []


def test_a_service_behind_a_header_or_a_sidecar_is_not_opened(tmp_path, server, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    service = f"<GDAL_WMTS><GetCapabilitiesUrl>{server.url}</GetCapabilitiesUrl></GDAL_WMTS>"
    write_raster(tmp_path / "raw.dat", RGB[:2, :2], "ENVI").write_text(service)
    for name in ("a.tif", "a.tif.ovr"):
        write_raster(tmp_path / name, RGB)
    (tmp_path / "a.tif.ovr.ovr").write_text(service)
    for path in (write_vrt(tmp_path / "a.vrt", "raw.dat"), tmp_path / "a.tif"):
        with pytest.raises(KerasRSError, match=r"raw file|not a TIFF"):
            read(path)
    assert server.requests == []


@pytest.mark.parametrize("bits", [10, 12, 14])
def test_alpha_is_transparency_at_any_depth(tmp_path, bits):
    pixels = np.dstack([RGB * np.uint16(4), SHOWN * np.uint16(2**bits - 1)])
    path = write_raster(tmp_path / "a.tif", pixels, nbits=bits, photometric="rgb", alpha="yes")
    np.testing.assert_array_equal(read(path)[0], np.where(SHOWN[..., None], pixels[..., :3], np.nan))


def test_a_palette_with_an_alpha_band(tmp_path):
    colours, indexes = np.array([[10, 20, 30], [200, 100, 0]]), RGB[..., 0] % 2
    pixels, palette = np.dstack([indexes, SHOWN * np.uint8(255)]), dict(enumerate(map(tuple, colours)))
    path = write_raster(tmp_path / "a.tif", pixels, palette=palette, photometric="palette", alpha="yes")
    np.testing.assert_array_equal(read(path)[0], np.where(SHOWN[..., None], colours[indexes], np.nan))


@pytest.mark.parametrize(
    "kinds",
    [
        [("Int16", 0), ("Int16", -9999), ("Int16", None)],
        [("Byte", 0), ("Byte", 255), ("Byte", 1)],
        [("Byte", None), ("Float32", -0.1), ("Int32", -9999)],
    ],
    ids=str,
)
def test_each_band_of_a_vrt_has_its_own_nodata_in_a_chip_too(tmp_path, kinds):
    expected, bands = RGB.astype(np.float32), ""
    for index, (kind, nodata) in enumerate(kinds):
        values, tag = RGB[..., index].astype(kind.lower().replace("byte", "uint8")), ""
        if nodata is not None:
            values[index], expected[index, :, index], tag = (
                nodata,
                np.nan,
                f"<NoDataValue>{nodata}</NoDataValue>",
            )
        source = f"<SourceFilename>{write_raster(tmp_path / f'{index}.tif', values)}</SourceFilename>"
        bands += (
            f'<VRTRasterBand dataType="{kind}">{tag}<SimpleSource>{source}</SimpleSource></VRTRasterBand>'
        )
    (tmp_path / "a.vrt").write_text(f'<VRTDataset rasterXSize="96" rasterYSize="64">{bands}</VRTDataset>')
    for path in (tmp_path / "a.vrt", copy_as_chip(tmp_path / "a.vrt", tmp_path / "chip.tif")):
        np.testing.assert_array_equal(read(path)[0], expected)


@pytest.mark.parametrize("height", [1500, -300])
def test_rpcs_place_a_raster_at_their_mean_height(tmp_path, height):
    def terms(**given):
        return [given.get(name, 0) for name in ("one", "longitude", "latitude", "height", *range(16))]

    rpcs = RPC(
        height, 500, 48, 0.001, terms(one=1), terms(latitude=-1), 31.5, 32,
        15, 0.001, terms(one=1), terms(longitude=1, height=0.3), 47.5, 48,
    )  # fmt: skip
    path = write_raster(tmp_path / "a.tif", RGB, rpcs=rpcs)
    place = place_of(path)
    np.testing.assert_allclose(place.to_world(np.array([48]), np.array([32])), [[15], [48]], atol=1e-6)
    np.testing.assert_allclose(place.to_pixels(np.array([15.0]), np.array([48.0])), [[48], [32]], atol=0.01)
    assert f"{height} m, so positions are approximate" in read(path)[1]


@pytest.mark.parametrize("crs", BEYOND_GEOTIFF)
def test_a_crs_in_a_sidecar_reaches_chips_and_maps(tmp_path, model, crs):
    source = write_raster(tmp_path / "in" / "a.tif", RGB, **UTM | {"crs": crs})
    assert (tmp_path / "in" / "a.tif.aux.xml").exists()
    mapped(model, source, tmp_path / "out")
    copy_as_chip(source, tmp_path / "out" / "chip.tif")
    names = ["chip.tif", "confidence.tif", "map.tif"]
    assert {file.name.removesuffix(".aux.xml") for file in (tmp_path / "out").iterdir()} == set(names)
    assert [place_of(tmp_path / "out" / name).crs for name in names] == [place_of(source).crs] * 3


def test_an_ordinary_crs_needs_no_sidecar(tmp_path):
    copy_as_chip(write_raster(tmp_path / "a.tif", RGB, **UTM), tmp_path / "chip.tif")
    assert not list(tmp_path.glob("*.xml"))
