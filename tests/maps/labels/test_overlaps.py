"""Which class a pixel gets where shapes are nested, overlap, come in parts or are tiny."""

import json

import numpy as np
import pytest
import shapely
from rasterio.windows import Window, subdivide

import keras_rs
from keras_rs.maps.labels.opening import open_labels
from keras_rs.maps.labels.samples import draw_samples
from tests.maps.drawing import PIXELS, box, cut, grid, point, write_shapes
from tests.support import UTM, noted, write_raster

FOREST, LAKE = (box(0, 0, 96, 96), "forest"), (box(32, 32, 64, 64), "lake")


def painted(path, shape=(128, 192)):
    """Each pixel's class, or an empty name."""
    with open_labels(path, grid(shape)) as labels:
        names = np.full(shape, "", object)
        for window in subdivide(Window(0, 0, *shape[::-1]), 50, 50):
            names[window.toslices()] = np.array([*labels.class_names, ""])[labels.classes(window)]
    return names


@pytest.mark.parametrize("shapes", [[FOREST, LAKE], [LAKE, FOREST]])
def test_a_lake_in_a_forest_is_a_lake(tmp_path, shapes):
    with noted() as notes:
        found = cut(write_shapes(tmp_path / "a.geojson", shapes))
    assert found["lake"] == [(32, 32)] and "overlap" not in str(notes)
    assert len(found["forest"]) == 8 and (32, 32) not in found["forest"]


def test_shapes_nest_to_any_depth_and_may_share_an_edge(tmp_path):
    shapes = [
        (box(40, 40, 50, 50), "forest"),
        FOREST,
        LAKE,
        (box(0, 70, 20, 96), "field"),
        (point(60.5, 60.5), "boat"),
    ]
    expected = np.full((128, 192), "", object)
    expected[:96, :96], expected[32:64, 32:64], expected[40:50, 40:50] = "forest", "lake", "forest"
    expected[:20, 70:96], expected[60, 60] = "field", "boat"
    np.testing.assert_array_equal(painted(write_shapes(tmp_path / "a.geojson", shapes)), expected)


def test_a_thin_shore_gets_no_chip_of_its_lake(tmp_path):
    shapes = [(box(0, 0, 72, 72), "shore"), (box(4, 4, 68, 68), "lake")]
    with noted("other classes take too much.*features 0"):
        assert list(cut(write_shapes(tmp_path / "a.geojson", shapes))) == ["lake"]


def test_a_pond_keeps_its_only_tile(tmp_path):
    found = cut(write_shapes(tmp_path / "a.geojson", [FOREST, (box(44, 44, 52, 52), "pond")]))
    assert found["pond"] == [(32, 32)] and (32, 32) not in found["forest"]


def test_other_overlaps_are_left_out(tmp_path):
    shapes = [(box(0, 0, 32, 96), "forest"), (box(0, 64, 32, 160), "field")]
    with noted("overlap.*features 0, 1 of"):
        found = cut(write_shapes(tmp_path / "a.geojson", shapes))
    assert found == {"forest": [(0, 0), (0, 32)], "field": [(0, 96), (0, 128)]}


def test_a_copy_under_another_class_wins_nothing_but_a_shape_inside_both_does(tmp_path):
    shapes = [FOREST, (FOREST[0], "field"), LAKE]
    with noted("features 0, 1 of"):
        names = painted(write_shapes(tmp_path / "a.geojson", shapes))
    assert set(names[32:64, 32:64].ravel()) == {"lake"} and (names != "").sum() == 32**2


def test_neighbours_and_shapes_of_one_class_do_not_dispute(tmp_path):
    shapes = [(box(0, 0, 32, 64), "a"), (box(0, 32, 32, 96), "a"), (box(32, 0, 64, 96), "b")]
    names = painted(write_shapes(tmp_path / "a.geojson", shapes))
    assert ((names == "a").sum(), (names == "b").sum()) == (32 * 96, 32 * 96)


@pytest.mark.parametrize(
    ("name", "collect"),
    [
        ("a.geojson", shapely.MultiPolygon),
        ("a.shp", shapely.MultiPolygon),
        ("a.gpkg", shapely.GeometryCollection),
    ],
)
def test_each_part_is_a_group(tmp_path, name, collect):
    shapes = [
        (collect([box(top, left, top + 16, left + 32) for left in (0, 64, 128)]), label)
        for top, label in ((0, "a"), (64, "b"))
    ]
    raster = write_raster(tmp_path / "in.tif", PIXELS, **UTM)
    table = keras_rs.chips(
        raster, write_shapes(tmp_path / name, shapes, UTM["crs"]), tmp_path / "chips", tile=16
    )
    assert table.groupby(["label", "group"]).size().tolist() == [2] * 6
    assert set(keras_rs.load_scenes(tmp_path / "chips").split(0.67, 0)[1].labels) == {0, 1}


@pytest.mark.parametrize(
    "shape",
    [box(40.1, 80.1, 40.3, 80.3), box(40.4, 80.4, 40.6, 80.6), box(40.1, 70.6, 40.2, 90.6)],
    ids=["off the centre", "on the centre", "sliver"],
)
def test_a_polygon_smaller_than_a_pixel_gets_the_tile_around_it(tmp_path, shape):
    path = write_shapes(tmp_path / "a.geojson", [(shape, "well")], UTM["crs"])
    assert cut(path, tile=3) == {"well": [(39, 79)]}
    assert np.argwhere(painted(path) == "well").tolist() == [[40, 80]]


def test_a_point_on_a_pixels_edge_is_in_its_own_tile(tmp_path):
    path = write_shapes(tmp_path / "a.geojson", [(point(5, 7), "a"), (point(128, 192), "b")], UTM["crs"])
    assert cut(path, tile=1) == {"a": [(5, 7)], "b": [(127, 191)]}


def write_rings(path, *polygons):
    features = [
        {
            "type": "Feature",
            "properties": {"label": "a"},
            "geometry": {"type": "Polygon", "coordinates": rings},
        }
        for rings in polygons
    ]
    crs = {"type": "name", "properties": {"name": UTM["crs"]}}
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))
    return path


def test_open_rings_are_closed_and_empty_ones_named(tmp_path):
    outer, hole = (list(shape.exterior.coords) for shape, _ in (FOREST, LAKE))
    assert (painted(write_rings(tmp_path / "a.json", [outer[:4], hole[:4]])) == "a").sum() == 96**2 - 32**2
    assert cut(write_rings(tmp_path / "b.json", [outer[:3]])) == cut(
        write_rings(tmp_path / "c.json", [[*outer[:3], outer[0]]])
    )
    with noted("features 1 of"):
        cut(write_rings(tmp_path / "d.json", [outer], [hole[:2]]))
    with noted("not polygons or points: the features 1 of"):
        cut(write_rings(tmp_path / "e.json", [outer], [[[1], [2], [3], [1]]]))


def test_an_open_ring_in_a_shapefile_is_closed(tmp_path):
    path = write_shapes(tmp_path / "a.shp", [FOREST], UTM["crs"])
    content = path.read_bytes()
    path.write_bytes(content[:-16] + content[-32:-16])  # The last corner repeats the one before.
    assert len(cut(path)["forest"]) == 9


def test_a_shape_knows_its_pixels_across_windows(tmp_path):
    path = write_shapes(
        tmp_path / "a.geojson", [(box(0, 0, 3, 2000), "a"), (box(1, 1020, 2, 1030), "b")], UTM["crs"]
    )
    with open_labels(path, grid((3000, 3000))) as labels:
        owners = np.hstack([labels.owners(window) for window in labels.windows()])
        assert np.bincount(owners[owners >= 0]).tolist() == [5990, 10]
        assert labels.windows() == [Window(0, 0, 1024, 1024), Window(1024, 0, 1024, 1024)]


def test_a_polygon_that_crosses_itself_labels_both_of_its_lobes(tmp_path):
    corners = [point(*at).coords[0] for at in ((0, 0), (64, 64), (0, 64), (64, 0))]
    names = painted(write_rings(tmp_path / "a.json", [corners]))
    assert names[32, [2, 61]].tolist() == ["a", "a"] and names[[2, 61], 32].tolist() == ["", ""]


@pytest.mark.parametrize("as_holes", [False, True])
def test_a_thousand_lakes_in_one_forest(tmp_path, as_holes):
    lakes = [point(20 + 25 * (at // 40), 20 + 25 * (at % 40)).buffer(12, 4) for at in range(1000)]
    forest = shapely.Polygon(
        box(0, 0, 700, 1100).segmentize(2).exterior, [lake.exterior for lake in lakes if as_holes]
    )
    shapes = [(forest, "forest"), *((lake, "lake") for lake in lakes)]
    path = write_shapes(tmp_path / "a.gpkg", shapes, UTM["crs"])
    with open_labels(path, grid((700, 1100))) as labels:
        classes = np.hstack([labels.classes(window) for window in labels.windows()])
    assert (classes >= 0).all() and classes.sum() == pytest.approx(1000 * lakes[0].area / 4, rel=0.05)


def groups_of(path, shapes):
    with open_labels(write_shapes(path, shapes, UTM["crs"]), grid()) as labels:
        samples = draw_samples(labels, lambda window: np.ones((window.height, window.width), bool), 0)
    return samples.table.assign(group=samples.groups).groupby("shape")["group"].first()


@pytest.mark.parametrize("gap", [1, 3])
def test_the_points_in_one_field_share_a_group(tmp_path, gap):
    fields = [(10.5 + 20 * (at // 6), 10.5 + 20 * (at % 6), "ab"[at % 5 % 2]) for at in range(36)]
    shapes = [
        (point(row + gap * (k // 3), column + gap * (k % 3)), label)
        for row, column, label in fields
        for k in range(9)
    ]
    assert groups_of(tmp_path / "a.gpkg", shapes).tolist() == [at // 9 * 9 for at in range(324)]


def test_random_points_and_separate_polygons_stay_apart(tmp_path, rng):
    points = [(point(*at), "ab"[n % 2]) for n, at in enumerate(rng.uniform(0, 128, (400, 2)))]
    sizes = groups_of(tmp_path / "a.gpkg", points).value_counts()
    assert len(sizes) > 200 and sizes.max() < 20
    polygons = [
        (box(0, left, 30, left + 30), label) for left, label in zip((0, 30, 60, 94), "aabb", strict=True)
    ]
    assert groups_of(tmp_path / "b.gpkg", polygons).tolist() == [0, 0, 2, 3]
