"""The same labels give the same chips, in whichever file they come."""

import json
import re
import zipfile

import geopandas
import numpy as np
import pyogrio
import pytest
import rasterio
from affine import Affine
from rasterio.warp import transform
from rasterio.windows import Window

import keras_rs
from keras_rs import KerasRSError
from keras_rs.maps.labels.opening import open_labels
from keras_rs.maps.labels.shape_labels import burn, read_polygons
from tests.maps.drawing import PIXELS, box, corners, cut, grid, point, write_shapes
from tests.support import UTM, cli, noted, write_raster

POLYGONS = [(box(0, 0, 32, 64), "forêt"), (box(64, 0, 96, 96).difference(box(65, 33, 95, 63)), "eau")]
IN_POLYGONS = {"forêt": [(0, 0), (0, 32)], "eau": [(64, 0), (64, 64)]}
AROUND_POINTS = {"forêt": [(4, 104)], "eau": [(64, 24)]}
XS, YS = (500_240.25, 500_080.25), (5_299_959.75, 5_299_839.75)
LONS, LATS = transform(UTM["crs"], "EPSG:4326", XS, YS)


def zipped(path, files):
    with zipfile.ZipFile(path, "w") as archive:
        for name, file in files.items():
            archive.writestr(name, file.read_bytes())
    return path


def write_kml(path, body):
    path.write_text(
        f'<kml xmlns="http://earth.google.com/kml/2.1"><Document>{body}</Document></kml>', "utf-8"
    )
    return path


def placemark(index, name, more=""):
    position = f"<coordinates>\n {LONS[index]}, {LATS[index]},0\n</coordinates>"
    return f"<Placemark><name>{name}</name>{more}<Point>{position}</Point></Placemark>"


@pytest.mark.parametrize("driver", ["KML", "LIBKML"])
def test_kml_and_kmz_from_a_gis(tmp_path, driver):
    path = write_shapes(tmp_path / "a.kml", POLYGONS, driver=driver)
    assert cut(path) == cut(zipped(tmp_path / "a.KMZ", {"doc.kml": path})) == IN_POLYGONS


def test_kml_from_google_earth_has_its_classes_in_names_or_folders(tmp_path):
    named = placemark(0, "forêt") + placemark(1, "eau")
    folders = "".join(
        f"<Folder><name>{name}</name>{placemark(at, f'place {at}')}</Folder>"
        for at, name in enumerate(AROUND_POINTS)
    )
    sites = f"<Folder><name>north</name>{named}</Folder><Folder><name>south</name>{named}</Folder>"
    with noted("taken from 'name'.*`field`"):
        assert cut(write_kml(tmp_path / "a.kml", named)) == AROUND_POINTS
    for body, field in ((folders, "folder"), (sites, "name")):
        with pytest.raises(KerasRSError, match=r"`field`; it has: name, .*folder"):
            cut(write_kml(tmp_path / "a.kml", body))
        assert cut(tmp_path / "a.kml", field=field) == AROUND_POINTS


def test_no_file_causes_a_request(tmp_path, server, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    link = f"<NetworkLink><Link><href>{server.url}/more.kml</href></Link></NetworkLink>"
    data = (
        f'<styleUrl>{server.url}/s.kml#a</styleUrl><ExtendedData><SchemaData schemaUrl="{server.url}/s#b">'
        '<SimpleData name="class">eau</SimpleData></SchemaData></ExtendedData>'
    )
    assert cut(write_kml(tmp_path / "a.kml", link + placemark(1, "x", data))) == {"eau": [(64, 24)]}
    write_kml(tmp_path / "link.kml", link)
    (tmp_path / "entity.kml").write_text(f'<!DOCTYPE k [<!ENTITY e SYSTEM "{server.url}/e">]><kml>&e;</kml>')
    source = f"<SrcDataSource>/vsicurl/{server.url}/a.json</SrcDataSource>"
    layer = f'<OGRVRTLayer name="a">{source}</OGRVRTLayer>'
    (tmp_path / "b.shp").write_text(f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>")
    zipped(tmp_path / "b.zip", {"b.gpkg": tmp_path / "b.shp"})
    for name in ("b.gml", "b.fgb", "b.geojson"):
        (tmp_path / name).write_bytes((tmp_path / "b.shp").read_bytes())
    linked = {
        "type": "Point",
        "coordinates": [1, 2],
        "CRS": {"type": "URL", "properties": {"url": server.url}},
    }
    (tmp_path / "c.json").write_text(json.dumps({"type": "Feature", "properties": {}, "geometry": linked}))
    gml = write_shapes(tmp_path / "a.gml", POLYGONS)
    schema = f"{server.url}/wfs?SERVICE=WFS&amp;VERSION=1.1.0&amp;REQUEST=DescribeFeatureType&amp;TYPENAME=a"
    gml.write_text(gml.read_text("utf-8").replace("a.xsd", schema), "utf-8")
    assert cut(gml) == IN_POLYGONS
    for name, cause in (
        ("link.kml", "never fetched"),
        ("entity.kml", "not plain .kml"),
        *((name, "not what its name") for name in ("b.zip", "b.gml", "b.fgb")),
        ("b.geojson", "not GeoJSON"),
        ("c.json", "only links to its CRS"),
    ):
        with pytest.raises(KerasRSError, match=cause):
            cut(tmp_path / name)
    assert not server.requests and pyogrio.get_gdal_config_option("GDAL_HTTP_PROXY") is None


@pytest.mark.parametrize("pattern", ["a{}", "export\\Wälder{}"])
def test_a_zipped_shapefile(tmp_path, pattern):
    write_shapes(tmp_path / "a.shp", POLYGONS)
    files = {pattern.format(file.suffix.upper()): file for file in tmp_path.glob("a.*")}
    assert (
        cut(zipped(tmp_path / "labels.zip", files | {"__MACOSX/._a.shp": tmp_path / "a.prj"})) == IN_POLYGONS
    )


def test_an_archive_of_several_files_needs_a_layer(tmp_path):
    files = {
        "old.gpkg": write_shapes(tmp_path / "a.gpkg"),
        "new.geojson": write_shapes(tmp_path / "a.geojson", POLYGONS),
    }
    with pytest.raises(KerasRSError, match=r"layers new, old.*`layer`"):
        cut(zipped(tmp_path / "a.zip", files))
    assert cut(tmp_path / "a.zip", layer="new") == IN_POLYGONS


@pytest.mark.parametrize("name", ["a!b.gpkg", "b;a.shp", "v1!/b.shp", "b.gpkg?a.gpkg"])
def test_odd_names_mean_that_file_and_no_other(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / name
    path.parent.mkdir(exist_ok=True)
    write_shapes(tmp_path / f"b{path.suffix}", [(box(0, 0, 32, 32), "decoy")])
    write_shapes(tmp_path / f"real{path.suffix}", POLYGONS)
    for file in list(tmp_path.glob("real.*")):
        file.rename(path.with_suffix(file.suffix))
    assert cut(path) == IN_POLYGONS


def without_cpg(path, label, encoding, code_page_byte=0):
    write_shapes(path, [(box(0, 0, 32, 32), label)], encoding=encoding)
    path.with_suffix(".cpg").unlink()
    table = bytearray(path.with_suffix(".dbf").read_bytes())
    table[29] = code_page_byte
    path.with_suffix(".dbf").write_bytes(table)
    return path


@pytest.mark.parametrize(("label", "byte"), [("forêt", 0), ("森林", 0x57), ("łąka", 0xC8)])
def test_utf_8_needs_no_cpg(tmp_path, label, byte):
    assert list(cut(without_cpg(tmp_path / "a.shp", label, "UTF-8", byte))) == [label]


def test_a_code_page_is_that_of_the_table_or_else_detected_and_named(tmp_path):
    assert list(cut(without_cpg(tmp_path / "a.shp", "лес", "cp1251", 0xC9))) == ["лес"]
    with noted("gives 'cœur'.*`encoding`"):
        assert list(cut(without_cpg(tmp_path / "b.shp", "cœur boisé", "cp1252", 0x57))) == ["cœur boisé"]


@pytest.mark.parametrize(
    ("label", "encoding", "cpg"),
    [
        ("tůň", "UTF-8", "1252"),
        ("forêt", "UTF-8", "65001"),
        ("łąka", "cp1250", "ANSI 1250"),
        ("лес", "ISO-8859-5", "88595\r\n"),
    ],
)
def test_the_spellings_of_a_cpg(tmp_path, label, encoding, cpg):
    path = without_cpg(tmp_path / "a.shp", label, encoding)
    path.with_suffix(".cpg").write_text(cpg)
    assert list(cut(path)) == [label]


def test_utf_8_that_was_cut_off_within_a_letter(tmp_path):
    path = write_shapes(tmp_path / "a.shp", POLYGONS, field="couvertabc")
    table = path.with_suffix(".dbf")
    table.write_bytes(table.read_bytes().replace(b"couvertabc", "couvertabé".encode()[:10]))
    assert cut(path, field="couvertab") == IN_POLYGONS


def test_the_encoding_can_be_given(tmp_path):
    raster, labels = (
        write_raster(tmp_path / "in.tif", PIXELS, **UTM),
        without_cpg(tmp_path / "a.shp", "łąka", "cp1250"),
    )
    assert (
        "łąka"
        in cli(
            "chips", raster, labels, "--out", tmp_path / "out", "--tile", 32, "--encoding", "cp1250"
        ).stdout
    )
    for encoding, cause in (("utf-8", "is not utf-8"), ("polish", "no encoding")):
        with pytest.raises(KerasRSError, match=cause):
            cut(labels, encoding=encoding)
    labels.with_suffix(".cpg").write_text("UTF-8")
    with pytest.raises(KerasRSError, match=r"is not UTF-8.*`encoding`"):
        cut(labels)
    assert list(cut(labels, encoding="cp1250")) == ["łąka"]


@pytest.mark.parametrize(
    ("header", "row", "encoding"),
    [
        ("lon,lat,label", "{lon},{lat},{name}", "utf-8"),
        ("Survey 2020\n\nClass;Latitude;Longitude", "{name};{lat_comma};{lon_comma}", "utf-16"),
        ("id\tX\tY\tcover", "1\t{x}\t{y}\t{name}", "utf-8-sig"),
        ("x,y,class", "{lon},{lat},{name}", "utf-8"),
        ("WKT,class", "POINT Z ({x} {y} 0),{name}", "utf-8"),
        ("Easting (m),Northing (m),class", "{x},{y},{name}", "utf-8"),
        ("Easting,Northing,class", '"{x:,}","{y:,}",{name}', "utf-8"),
        ("plot,center_lat,center_lon,class", "1,{lat}° N,{lon}E,{name}", "utf-8"),
        ("class,.geo", '{name},"{{""type"":""Point"",""coordinates"":[{lon},{lat}]}}"', "utf-8"),
        ("plot,decimalLatitude,decimalLongitude,class", "1,{lat},{lon},{name}", "utf-8"),
    ],
)
def test_a_table_of_points(tmp_path, header, row, encoding):
    rows = [
        row.format(
            name=name,
            x=x,
            y=y,
            lon=lon,
            lat=lat,
            lon_comma=f"{lon}".replace(".", ","),
            lat_comma=f"{lat}".replace(".", ","),
        )
        for name, x, y, lon, lat in zip(AROUND_POINTS, XS, YS, LONS, LATS, strict=True)
    ]
    (tmp_path / "a.csv").write_text("\r\n".join([header, *rows]), encoding)
    assert cut(tmp_path / "a.csv") == AROUND_POINTS


@pytest.mark.parametrize("row", ["500,080;5,299,840", "500.080;5.299.840,0", "500 080,000;5 299 840,000"])
def test_a_mark_for_thousands_is_not_a_decimal_mark(tmp_path, row):
    (tmp_path / "a.csv").write_text(f"x;y;label\n{row};eau\n")
    assert cut(tmp_path / "a.csv") == {"eau": [(64, 24)]}


def test_a_table_in_another_crs_and_its_faults(tmp_path):
    path, (xs, ys) = tmp_path / "a.csv", transform(UTM["crs"], "EPSG:3857", XS, YS)
    path.write_text(f"x,y,label\n{xs[1]},{ys[1]},eau\n")
    assert cut(path, crs="EPSG:3857") == {"eau": [(64, 24)]}
    with noted("`crs`"), pytest.raises(KerasRSError, match="outside the raster"):
        cut(path)
    for text, cause in (
        ("lon,lat,label\n15°30',47,a", "line 2 has the coordinate"),
        ("a,b,label\n1,2,a", "no header"),
        ("wkt,label\nsomewhere,a", "line 2 has a geometry"),
        (f"lon,lat,label\n{LATS[0]},{LONS[0]},a", "longitude or easting comes first"),
        (f"lon,lat,label\n{LONS[0]}W,{LATS[0]}N,a", "outside the raster"),
    ):
        path.write_text(text, "utf-8")
        with pytest.raises(KerasRSError, match=cause):
            cut(path)


def test_a_table_of_polygons(tmp_path):
    rows = "".join(f'"{shape.wkt}",{label}\n' for shape, label in POLYGONS)
    (tmp_path / "a.csv").write_text(f"WKT,class\n{rows}", "utf-8")
    assert cut(tmp_path / "a.csv") == IN_POLYGONS


@pytest.mark.parametrize(
    ("crs", "member"),
    [
        (
            "EPSG:32633",
            {"type": "name", "properties": {"name": "urn:ogc:def:crs,crs:EPSG::32633,crs:EPSG::5773"}},
        ),
        ("EPSG:32633", {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG:6.18.3:32633"}}),
        ("EPSG:32633", {"type": "EPSG", "properties": {"code": 32633}}),
        ("ESRI:54009", {"type": "name", "properties": {"name": "urn:ogc:def:crs:ESRI::54009"}}),
        ("EPSG:4326", {"type": "name", "properties": {"name": "urn:ogc:def:crs:OGC::CRS84h"}}),
    ],
)
def test_the_spellings_of_a_crs_in_geojson(tmp_path, crs, member):
    path = write_shapes(tmp_path / "a.geojson", POLYGONS, crs)
    path.write_text(json.dumps(json.loads(path.read_text("utf-8")) | {"crs": member}))
    assert cut(path) == IN_POLYGONS


@pytest.mark.parametrize("name", ["a.fgb", "a.gml"])
@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3035"])
def test_flatgeobuf_and_gml(tmp_path, name, crs):
    assert cut(write_shapes(tmp_path / name, POLYGONS, crs)) == IN_POLYGONS


def test_another_vector_format_is_not_taken_for_a_raster(tmp_path):
    (tmp_path / "a.gpx").write_text("<gpx/>")
    with pytest.raises(KerasRSError, match="Give a GeoPackage"):
        cut(tmp_path / "a.gpx")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_geojson_as_windows_saves_it(tmp_path, encoding):
    path = write_shapes(tmp_path / "a.geojson", POLYGONS)
    path.write_text(path.read_text("utf-8"), encoding)
    assert cut(path, encoding=None if "utf" in encoding else encoding) == IN_POLYGONS


def test_a_geodataframe_gives_what_its_file_does(tmp_path):
    raster = write_raster(tmp_path / "in.tif", PIXELS, **UTM)
    frame = geopandas.GeoDataFrame(POLYGONS, [7, 3], ["outline", "class"], geometry="outline", crs=UTM["crs"])
    frame = frame.to_crs(3035)
    assert corners(keras_rs.chips(raster, frame, tmp_path / "a", tile=32)) == IN_POLYGONS
    with open_labels(frame, grid()) as labels:
        assert labels.shapes["feature"].tolist() == ["7", "3"]
    assert read_polygons(frame.geometry, grid()).area == pytest.approx(4220)
    with pytest.raises(KerasRSError, match="GeoDataFrame has no CRS"):
        keras_rs.chips(raster, frame.set_crs(None, allow_override=True), tmp_path / "b", tile=32)
    for other in (3, {"class": 1}, frame.to_wkt()):
        with pytest.raises(KerasRSError, match="a GeoDataFrame"):
            keras_rs.chips(raster, other, tmp_path / "b", tile=32)


def labels_in(sources, field=None):
    with open_labels(sources, grid(), field) as labels:
        return labels.shapes["label"].tolist()


def test_of_two_fields_that_could_be_the_class_none_is_taken_in_silence():
    def frame(**columns):
        return geopandas.GeoDataFrame(columns, geometry=[point(9, at) for at in (9, 50, 90)], crs=UTM["crs"])

    counted = frame(class_id=[1, 2, 3], macroclass_id=[1, 1, 2])
    with pytest.raises(KerasRSError, match=r"class_id or macroclass_id could be the class.*`field`"):
        labels_in(counted)
    assert labels_in(counted, "macroclass_id") == ["1", "1", "2"]
    with noted("taken from 'label'"):
        assert labels_in(frame(class_id=[4, 4, 9], label=[*"aab"])) == [*"aab"]
    with noted() as notes:
        assert labels_in(frame(label=[*"aab"], postcode=[1, 2, 3], landuse=[None] * 3)) == [*"aab"]
    assert not notes


@pytest.mark.parametrize("ours", ["reason", "map_class"])
def test_our_own_files_are_read_by_their_own_columns(tmp_path, ours):
    theirs = write_shapes(tmp_path / "a.shp", [(box(0, 0, 9, 9), 5)], field="id")
    points = tmp_path / "points.csv"
    points.write_text(f"id,longitude,latitude,{ours},checked,label\n1,{LONS[0]},{LATS[0]},6,8,7\n")
    assert labels_in([theirs, points], "id") == ["5", "7"]
    assert labels_in(points, "id") == labels_in(points, "cover") == ["7"]
    assert labels_in(points, "checked") == ["8"]


def test_each_shape_keeps_the_id_that_a_gis_shows(tmp_path):
    features = json.loads(write_shapes(tmp_path / "a.geojson", POLYGONS).read_text("utf-8"))["features"]
    features = [features[0] | {"id": 40}, features[1] | {"id": 17}]
    (tmp_path / "b.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    sources = [write_shapes(tmp_path / "a.shp", POLYGONS), tmp_path / "b.json"]
    with open_labels(sources, grid()) as labels:
        assert labels.shapes["feature"].tolist() == ["0", "1", "40", "17"]


def test_geojson_with_a_feature_on_each_line(tmp_path):
    features = json.loads(write_shapes(tmp_path / "a.geojson", POLYGONS).read_text("utf-8"))["features"]
    (tmp_path / "a.geojsonl").write_text("\n".join(map(json.dumps, features)))
    assert cut(tmp_path / "a.geojsonl") == IN_POLYGONS


@pytest.mark.parametrize("y", [100, -100])
def test_a_point_drawn_on_a_plain_image(tmp_path, y):
    feature = {
        "type": "Feature",
        "properties": {"label": "a"},
        "geometry": {"type": "Point", "coordinates": [40, y]},
    }
    (tmp_path / "a.geojson").write_text(json.dumps(feature))
    raster = write_raster(tmp_path / "plain.tif", PIXELS)
    assert cut(tmp_path / "a.geojson", raster) == {"a": [(84, 24)]}
    with pytest.raises(KerasRSError, match="The raster has no CRS"):
        cut(write_shapes(tmp_path / "degrees.geojson"), raster)


def test_spellings_of_one_class_are_merged(tmp_path):
    shapes = [
        (point(20, 20 + 40 * at), name) for at, name in enumerate(["beach", "Beach ", "1", "1.0", "beach"])
    ]
    with noted("Read as one class"):
        found = cut(write_shapes(tmp_path / "a.geojson", shapes))
    assert {name: len(tiles) for name, tiles in found.items()} == {"1": 2, "beach": 3}


CODES = np.repeat(np.array([[1, 2, 3, 0, 0, 0]] * 128, np.uint8), 32, axis=1)
CATEGORIES = "<CategoryNames><Category/><Category>forêt</Category><Category>eau</Category></CategoryNames>"
ATTRIBUTES = (
    "<GDALRasterAttributeTable>"
    '<FieldDefn index="0"><Name>Value</Name><Type>0</Type><Usage>5</Usage></FieldDefn>'
    '<FieldDefn index="1"><Name>Cover</Name><Type>2</Type><Usage>2</Usage></FieldDefn>'
    '<Row index="0"><F>2</F><F>eau</F></Row><Row index="1"><F>1</F><F>forêt</F></Row>'
    "</GDALRasterAttributeTable>"
)


@pytest.mark.parametrize("kind", ["categories", "attribute table", "plain columns", "ArcGIS", "ENVI"])
def test_a_label_rasters_names_are_its_classes(tmp_path, kind):
    if kind == "ENVI":
        path = write_raster(tmp_path / "a.dat", CODES, "ENVI", nodata=0, **UTM)
        with (tmp_path / "a.hdr").open("a", encoding="utf-8") as header:
            header.write("classes = 3\nclass names = {Unclassified, forêt, eau}\n")
    elif kind == "ArcGIS":
        path = write_raster(tmp_path / "a.tif", CODES, nodata=0, **UTM)
        columns = [np.array([2, 1]), np.array([9.0, 9.0]), np.array(["eau", "forêt"], object)]
        fields = ["Value", "Count", "ClassName"]
        pyogrio.raw.write(str(tmp_path / "a.tif.vat.dbf"), None, columns, fields, driver="ESRI Shapefile")
    else:
        path = write_raster(tmp_path / "a.tif", CODES, nodata=0, **UTM)
        plain = re.sub(r"<Usage>\d", "<Usage>0", ATTRIBUTES).replace("Cover", "Class_Name")
        names = {"categories": CATEGORIES, "attribute table": ATTRIBUTES, "plain columns": plain}[kind]
        band = f'<PAMRasterBand band="1">{names}</PAMRasterBand>'
        (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>", "utf-8")
    assert {name: tiles[0] for name, tiles in cut(path).items()} == {
        "forêt": (0, 0),
        "eau": (0, 32),
        "3": (0, 64),
    }


def test_spellings_in_a_label_raster_are_merged(tmp_path):
    path = write_raster(tmp_path / "a.tif", CODES, nodata=0, **UTM)
    with rasterio.open(path, "r+") as dataset:
        dataset.update_tags(CLASS_1="wood", CLASS_2="Wood", CLASS_3="wood")
    with noted("Read as one class"):
        assert list(cut(path)) == ["wood"]


@pytest.mark.parametrize("step", [1, 2])
def test_a_label_raster_may_have_transparency(tmp_path, step):
    codes = CODES[::step, ::step]
    placing = UTM | {"transform": UTM["transform"] * Affine.scale(step)}
    path = write_raster(
        tmp_path / "a.tif", np.dstack([codes, (codes > 0) * np.uint8(255)]), alpha="yes", **placing
    )
    assert list(cut(path)) == ["1", "2", "3"]


def names_of(path):
    with open_labels(path, grid()) as labels:
        return labels.names


@pytest.mark.parametrize(
    "columns",
    [
        {"LABEL3": ["eau", "forêt"]},
        {"HEX": ["#0000ff", "#00aa00"], "CODE_18": ["512", "311"], "Libellé": ["eau", "forêt"]},
        {"LEVEL1": ["nature", "nature"], "LEVEL2": ["eau", "forêt"]},
    ],
)
def test_an_attribute_tables_text_names_the_classes_whatever_its_column(tmp_path, columns):
    path = write_raster(tmp_path / "a.tif", CODES, nodata=0, **UTM)
    cells = [np.array([2, 1]), *(np.array(texts, object) for texts in columns.values())]
    pyogrio.raw.write(f"{path}.vat.dbf", None, cells, ["Value", *columns], driver="ESRI Shapefile")
    with noted(f"named by the column {list(columns)[-1]}"):
        assert names_of(path) == {1: "forêt", 2: "eau", 3: "3"}


@pytest.mark.parametrize(
    ("name", "document", "entry"),
    [
        (
            "a.qml",
            "<!DOCTYPE qgis PUBLIC 'http://mrcc.com/qgis.dtd' 'SYSTEM'><qgis>{}</qgis>",
            'paletteEntry value="{}"',
        ),
        ("a.tif.qml", "<qgis><colorrampshader>{}</colorrampshader></qgis>", 'item value="{}.000000"'),
        ("a.sld", "<sld:ColorMap>{}</sld:ColorMap>", 'sld:ColorMapEntry quantity="{}"'),
    ],
)
def test_a_style_names_and_colours_the_classes(tmp_path, name, document, entry):
    path = write_raster(tmp_path / "a.tif", CODES, nodata=0, **UTM)
    labels = enumerate(["forêt", "2 - eau", "3.00"], 1)
    entries = "".join(
        f'<{entry.format(code)} label="{label}" color="#00000{code}"/>' for code, label in labels
    )
    (tmp_path / name).write_text(document.format(entries), "utf-8")
    with open_labels(path, grid()) as labels:
        assert dict(zip(labels.class_names, labels.colours, strict=True)) == {
            "forêt": (0, 0, 1),
            "eau": (0, 0, 2),
            "3": (0, 0, 3),
        }
    with rasterio.open(path, "r+") as dataset:
        dataset.update_tags(CLASS_1="wood", CLASS_2="2")
    assert names_of(path) == {1: "wood", 2: "eau", 3: "3"}
    (tmp_path / name).write_text("<qgis>")
    with pytest.raises(KerasRSError, match="damaged"):
        names_of(path)


@pytest.mark.parametrize("bands", [3, 4])
def test_a_mask_of_colours_gets_a_remedy_that_works(tmp_path, bands):
    colours = np.array([[0, 0, 0, 255], [255, 0, 0, 255], [0, 255, 0, 255], [0, 0, 255, 255]], np.uint8)[
        CODES
    ]
    with pytest.raises(KerasRSError, match=r"colours stand for classes.*red \* 65536"):
        names_of(write_raster(tmp_path / "a.png", colours[..., :bands], "PNG"))
    numbers = colours[..., :3] @ np.array([65536, 256, 1], np.float32)
    assert len(names_of(write_raster(tmp_path / "a.tif", numbers))) == 4


@pytest.mark.parametrize(
    "more", ['<Style xsi:schemaLocation="a b"/>', "<gx:balloonVisibility>1</gx:balloonVisibility>"]
)
def test_kml_with_a_prefix_that_is_not_declared(tmp_path, more):
    assert (
        cut(write_kml(tmp_path / "a.kml", placemark(0, "forêt", more) + placemark(1, "eau"))) == AROUND_POINTS
    )


def test_several_files_are_one_set_of_labels(tmp_path):
    first = write_shapes(tmp_path / "a.gpkg", POLYGONS, UTM["crs"], field="cover")
    more = tmp_path / "more.csv"
    more.write_text(f"id,lon,lat,label\n1,{LONS[0]},{LATS[0]},eau\n2,{LONS[1]},{LATS[1]},\n")
    place = grid()
    with (
        noted("features 2 of more.csv"),
        open_labels([first, more], place, "cover", crs=UTM["crs"]) as labels,
    ):
        assert [(shape.feature, shape.file, shape.label) for shape in labels.shapes.itertuples()] == [
            ("1", "a.gpkg", "forêt"),
            ("2", "a.gpkg", "eau"),
            ("1", "more.csv", "eau"),
        ]
        assert labels.shapes.query("is_spot")[["row", "column"]].to_numpy().tolist() == [[20, 120]]
    mask = write_raster(tmp_path / "a.tif", CODES, nodata=0, **UTM)
    with noted("2 of more.csv"), open_labels([mask, more], place) as labels:
        expected = CODES.astype(int) - 1
        expected[20, 120] = labels.class_names.index("eau")
        np.testing.assert_array_equal(labels.classes(Window(0, 0, 192, 128)), expected)


def test_polygons_need_no_class_to_mark_ground(tmp_path):
    place = grid()
    ground = read_polygons(write_shapes(tmp_path / "a.gpkg", [*POLYGONS, (point(9, 99), "")]), place)
    assert burn(ground, Window(0, 0, 192, 128)).sum() == 32 * 64 + 32 * 96 - 30 * 30
    with pytest.raises(KerasRSError, match="no polygons"):
        read_polygons(write_shapes(tmp_path / "b.geojson", [(point(9, 99), "")]), place)
