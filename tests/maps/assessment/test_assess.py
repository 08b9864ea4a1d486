"""`assess`, against the paper's worked example, scikit-learn and the geometry of the Earth."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine
from rasterio.warp import transform
from sklearn import metrics

import keras_rs
from keras_rs import KerasRSError
from keras_rs.maps.assessment.estimator import Strata, estimate, from_sample
from keras_rs.maps.labels.opening import open_labels
from keras_rs.maps.labels.samples import draw_samples
from keras_rs.maps.labels.seen_ground import fingerprint, seen_tags
from keras_rs.raster.georeferencing import Georeferencing
from tests.maps import drawing
from tests.maps.drawing import box, point, write_shapes
from tests.support import UTM, cli, noted, python, snapshot, write_raster

ESTIMATES = ["estimated_m2", "margin_m2", "low_m2", "high_m2"]
# Olofsson et al. 2014, section 5.
NAMES = ["deforestation", "forest gain", "stable forest", "stable non-forest"]
MAPPED_PIXELS = [200_000, 150_000, 3_200_000, 6_450_000]
COUNTS = [[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]]
EQUAL_AREA = {"crs": "EPSG:6933", "transform": Affine(30, 0, 0, 0, -30, 4_000_000)}

HALVES = np.repeat([[1] * 32 + [2] * 32], 64, axis=0).astype(np.uint8)
POINTS = [
    (point(5.5, 5.5), 0),
    (point(9.5, 5.5), 0),
    (point(9.6, 5.6), 1),
    (point(5.5, 40.5), 1),
    (point(9.5, 40.5), 1),
]


def write_map(path, values=HALVES, names=(), **profile):
    return drawing.write_map(path, values, names, **profile)


def write_points(path, labels):
    return write_shapes(path, [(shape, labels[index]) for shape, index in POINTS])


def test_the_papers_worked_example(tmp_path, rng):
    codes = np.repeat(np.arange(1, 5, dtype=np.uint8), MAPPED_PIXELS).reshape(4000, 2500)
    write_map(tmp_path / "map.tif", codes, enumerate(NAMES, 1), compress="deflate", **EQUAL_AREA)
    strata, truths = np.divmod(np.repeat(np.arange(16), np.ravel(COUNTS)), 4)
    ends = np.cumsum([0, *MAPPED_PIXELS])
    rows, columns = np.divmod(rng.integers(ends[strata], ends[strata + 1]), 2500)
    lons, lats = transform("EPSG:6933", "EPSG:4326", 30 * columns + 15, 3_999_985 - 30 * rows)
    pd.DataFrame({"lon": lons, "lat": lats, "label": np.take(NAMES, truths)}).to_csv(tmp_path / "points.csv")

    arguments = tmp_path / "map.tif", tmp_path / "points.csv", "--probability-sample"
    result = cli("assess", *arguments, "--out", tmp_path / "out")
    assert result.exit_code == 0 and "21,158" in result.stdout and "Warning" not in result.stderr
    areas = pd.read_csv(tmp_path / "out" / "areas.csv", index_col="class") / 1e4
    assert list(areas.index) == NAMES
    assert areas.iloc[:, :3].round().to_dict("list") == {
        "mapped_m2": [18_000, 13_500, 288_000, 580_500],
        "estimated_m2": [21_158, 11_686, 285_770, 581_386],
        "margin_m2": [6158, 3756, 15_510, 16_282],
    }
    found = json.loads((tmp_path / "out" / "metrics.json").read_text())
    assert found["confusion"] == COUNTS
    assert (round(found["overall_accuracy"], 2), round(found["overall_accuracy_margin"], 2)) == (0.95, 0.02)
    classes = pd.DataFrame(list(found["per_class"].values())).round(2)
    assert classes["users_accuracy"].tolist() == [0.88, 0.73, 0.93, 0.96]
    assert classes["users_accuracy_margin"].tolist() == [0.07, 0.10, 0.04, 0.02]
    assert classes["producers_accuracy"].tolist() == [0.75, 0.85, 0.93, 0.96]


def test_stehmans_worked_example(tmp_path):
    """Stehman 2014, section 4. Its standard errors have a correction for finite strata, of 0.05% at most."""
    said = "AAAAAAABBB" "ABBBBBBBBB" "BBCCCCCCBB" "DDDDDDDDDD"  # fmt: skip
    truth = "AAAAACBABC" "ABBBBBAABB" "CCCCCDDBBA" "DDDDDDDCCB"  # fmt: skip
    path = write_map(
        tmp_path / "map.tif",
        np.array([[*map(ord, said)]], np.uint8),
        {ord(x): x for x in "ABCD"},
        transform=Affine.scale(1, -1),
    )
    strata = np.arange(40) // 10
    points = {"x": np.arange(40) + 0.5, "y": 0.5, "label": [*truth], "map_class": strata}
    pd.DataFrame(points | {"map_area": 40_000 - 10_000 * strata}).to_csv(tmp_path / "points.csv")
    result = keras_rs.assess(path, tmp_path / "points.csv")
    a, b, c, _ = result.per_class.values()
    figures = a["estimated_share"], c["estimated_share"], b["users_accuracy"], b["producers_accuracy"]
    assert (result.overall_accuracy, *figures) == pytest.approx((0.63, 0.35, 0.2, 0.574, 0.794), abs=5e-4)
    margins = result.overall_accuracy_margin, a["share_margin"], c["share_margin"], b["users_accuracy_margin"]
    assert np.divide(margins, 1.96) == pytest.approx([0.085, 0.082, 0.064, 0.125], abs=5e-4)


@pytest.fixture
def reused(tmp_path):
    """A labelled sample of one map, and a second map. A tenth of the ground is of class 2."""
    truth = np.ones((100, 100), np.uint8)
    truth[:10] = 2
    first, second = truth.copy(), np.ones_like(truth)
    first[5:10], second[:3], second[30:34] = 1, 2, 2
    points = keras_rs.draw_sample(write_map(tmp_path / "first.tif", first), 300)
    points["row"] = ((5_300_000 - points["y"]) // 2).astype(int)
    return points.assign(label=truth[points["row"], 0]), second


def scored(tmp_path, points, values, **options):
    points.to_csv(tmp_path / "points.csv", index=False, **options)
    return keras_rs.assess(
        write_map(tmp_path / "map.tif", values), tmp_path / "points.csv", crs=UTM["crs"], nodata=0
    )


@pytest.mark.parametrize("loss", ["none", "nodata", "cropped"])
def test_a_sample_keeps_the_strata_that_it_was_drawn_in(tmp_path, reused, loss):
    points, second = reused
    rows = 100 if loss == "none" else 60
    second[rows:] = 0
    renamed = points.rename(columns={"map_class": "Map Class", "map_area": "MAP_AREA"})
    result = scored(tmp_path, renamed, second[:rows] if loss == "cropped" else second, sep=";", decimal=",")
    weights = points["map_area"] / points.groupby("map_class")["id"].transform("size")
    weights *= points["row"] < rows
    is_right = second[points["row"], 0] == points["label"]
    assert result.overall_accuracy == pytest.approx(np.average(is_right, weights=weights))
    share = np.average(points["label"] == 2, weights=weights)
    assert result.areas["estimated_m2"][1] == pytest.approx(share * rows * 400, rel=1e-3)
    assert "another map" in result.limits


def test_a_sample_that_lost_its_strata_says_so(tmp_path, reused):
    points, second = reused
    with pytest.raises(KerasRSError, match=r"needs the map_class.*map_area"):
        scored(tmp_path, points.drop(columns="map_area"), second)
    with noted("stand for only 50%"):
        larger = scored(tmp_path, points, np.vstack([second, second]))
    assert larger.areas[ESTIMATES].isna().all(axis=None)
    with pytest.raises(KerasRSError, match="lost in the features 1 of"):
        scored(tmp_path, points.assign(map_area=points["map_area"].where(points.index > 0)), second)


@pytest.mark.parametrize("name", ["Unclassified", "no data", "Non classé"])
def test_a_reference_without_a_class_is_no_error_of_the_map(tmp_path, name):
    classified = write_map(tmp_path / "map.tif", names={1: "wood", 2: "lake"})
    values = HALVES * (np.arange(64, dtype=np.uint8) % 2)
    raster = write_map(tmp_path / "truth.tif", values, {0: name, 1: "wood", 2: "lake"})
    shapes = [(box(0, 0, 9, 9), "wood"), (box(0, 40, 9, 49), "lake"), (box(20, 0, 29, 64), name)]
    for reference in (raster, write_shapes(tmp_path / "a.geojson", shapes)):
        with noted(f"'{name}'.* is no class|have no class.*features 2 of"):
            result = keras_rs.assess(classified, reference)
        assert (result.class_names, result.overall_accuracy) == (["wood", "lake"], 1)


def simulated(rng, shares, sizes, are_map_classes, repeats=300):
    """Assessments of samples. `shares` are those of the ground by stratum, map class and reference class."""
    areas = shares.sum(axis=(1, 2))
    names = list(map(str, range(shares.shape[1])))
    for _ in range(repeats):
        counts = rng.multinomial(sizes, shares.reshape(len(areas), -1) / areas[:, None]).reshape(shares.shape)
        cells = np.argwhere(counts).repeat(counts[counts > 0], axis=0)
        strata, said, truth = cells.T
        may_hold = shares.any(axis=2) | (not are_map_classes)
        estimates = from_sample(said, truth, np.ones(len(cells), bool), Strata(strata, areas, may_hold))
        yield estimate(names, counts.sum(axis=0), shares.sum(axis=(0, 2)), "points", True, estimates)


def in_map_classes(matrix):
    return np.eye(len(matrix))[..., None] * np.array(matrix)[:, None]


def test_margins_are_the_spread_of_repeated_samples(rng):
    shares = in_map_classes([[0.07, 0.02, 0.01], [0.03, 0.24, 0.03], [0.03, 0.09, 0.48]])
    table = pd.DataFrame([result.per_class["0"] for result in simulated(rng, shares, 200, True)])
    assert table["estimated_share"].mean() == pytest.approx(0.13, abs=0.002)
    for figure, margin in (
        ("estimated_share", "share_margin"),
        ("producers_accuracy", "producers_accuracy_margin"),
    ):
        assert table[margin].mean() == pytest.approx(1.96 * table[figure].std(), rel=0.1)
    assert np.diff(table["share_interval"].tolist()).mean() < 1.2 * 2 * table["share_margin"].mean()


@pytest.mark.parametrize(
    ("shares", "sizes", "are_map_classes"),
    [
        (in_map_classes([[0.936, 0.014], [0, 0.05]]), [150, 50], True),
        (in_map_classes([[0.7, 0.01, 0.002], [0.02, 0.26, 0.003], [0.001, 0, 0.004]]), [100, 50, 50], True),
        (in_map_classes([[0.4, 0.1], [0.2, 0.3]]), [10, 10], True),
        (np.array([[[0.75, 0.01], [0.02, 0.02]], [[0.01, 0.02], [0.05, 0.12]]]), [60, 40], False),
    ],
    ids=["rare omissions", "a rare class", "few points", "another map's strata"],
)
def test_intervals_hold_the_truth(rng, shares, sizes, are_map_classes):
    matrix = shares.sum(axis=0)
    truths = {
        "share_interval": matrix.sum(axis=0),
        "users_accuracy_interval": np.diag(matrix) / matrix.sum(axis=1),
        "producers_accuracy_interval": np.diag(matrix) / matrix.sum(axis=0),
    }
    intervals = [
        [
            result.overall_accuracy_interval,
            *(row[key] or [0, 1] for key in truths for row in result.per_class.values()),
        ]
        for result in simulated(rng, shares, sizes, are_map_classes)
    ]
    low, high = np.transpose(intervals, (2, 0, 1))
    truth = np.hstack([np.trace(matrix), *truths.values()])
    assert ((low <= truth) & (truth <= high)).mean(axis=0).min() >= 0.93
    assert low.min() >= 0 and high.max() <= 1


def test_other_points_give_estimates_only_if_they_lie_as_random_ones_do(tmp_path, rng):
    values = (np.indices((192, 192)) // 24).sum(axis=0).astype(np.uint8) % 3
    path = write_map(tmp_path / "map.tif", values)

    def has_estimates(pixels, **options):
        shapes = [(point(row + 0.5, column + 0.5), values[row, column]) for row, column in pixels]
        result = keras_rs.assess(path, write_shapes(tmp_path / "a.geojson", shapes), **options)
        return result.areas[ESTIMATES].notna().any(axis=None)

    grid = np.argwhere(np.ones((10, 10))) * 19 + 9
    assert all(has_estimates(rng.integers(192, size=(count, 2))) for count in (100, 200, 500))
    assert has_estimates(grid) and not has_estimates(grid, probability_sample=False)
    centres = np.argwhere(np.ones((8, 8))) * 24 + 11
    for chosen in (rng.integers((60, 192), size=(128, 2)), np.vstack([centres, centres + 2]), grid[:99]):
        assert not has_estimates(chosen) and has_estimates(chosen, probability_sample=True)
    with pytest.raises(KerasRSError, match="is for points"):
        keras_rs.assess(path, path, probability_sample=True)


def test_a_map_that_records_no_training_ground_says_so(tmp_path):
    path = write_map(tmp_path / "map.tif")
    shapes = write_shapes(tmp_path / "a.gpkg", [(box(0, 0, 9, 9), 1), (box(0, 40, 9, 49), 2)])
    result = keras_rs.assess(path, shapes)
    assert result.seen_count is None and "records no training ground" in result.limits
    with rasterio.open(path, "r+") as dataset:
        dataset.update_tags(SOURCE_RASTER="ortho.tif")
    with pytest.warns(keras_rs.KerasRSWarning, match="earlier release"):
        keras_rs.assess(path, shapes, tmp_path / "out")
    assert "earlier release" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.fixture
def trained(tmp_path):
    """A map that is right on its training shapes in the top rows, and on the left half of the rest."""
    shapes = [(box(0, 0, 15, 32), 1), (box(0, 32, 15, 64), 2), (point(40.5, 5.5), 1)]
    values = HALVES.copy()
    values[16:] = 1
    path = write_map(tmp_path / "map.tif", values)
    with rasterio.open(path, "r+") as dataset:
        grid = Georeferencing.of(dataset)
        with open_labels(write_shapes(tmp_path / "train.gpkg", shapes), grid) as labels:
            ground = draw_samples(labels, lambda window: np.ones((64, 64), bool), 0).ground
        dataset.update_tags(**seen_tags(fingerprint(ground, grid), grid))
    return path, shapes


def test_seen_ground_is_left_out_and_counted(tmp_path, trained):
    path, shapes = trained
    copy = write_shapes(tmp_path / "copy.geojson", shapes, "EPSG:3035")
    with pytest.raises(KerasRSError, match=r"trained the map.*`include_seen=True`"):
        keras_rs.assess(path, copy, tmp_path / "out")
    assert not (tmp_path / "out").exists()
    flattered = keras_rs.assess(path, copy, include_seen=True)
    assert (
        flattered.overall_accuracy == 1
        and "961 pixels on ground that trained the map are included" in flattered.limits
    )

    result = keras_rs.assess(path, write_map(tmp_path / "truth.tif", HALVES), tmp_path / "out")
    assert (result.seen_count, result.confusion.tolist()) == (1024 + 9, [[1536 - 9, 1536], [0, 0]])
    assert result.areas["estimated_m2"].tolist() == pytest.approx([2048 * 4] * 2, rel=1e-3)
    assert "1,033 pixels" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_a_samples_points_on_seen_ground_count_for_the_areas_alone(tmp_path, trained):
    points = keras_rs.draw_sample(trained[0], 200)
    points["label"] = np.where(points["x"] < 500_064, 1, 2)
    points.to_csv(tmp_path / "points.csv", index=False)
    unseen, whole = (
        keras_rs.assess(trained[0], tmp_path / "points.csv", include_seen=flag) for flag in (False, True)
    )
    is_seen = shapely.intersects_xy(box(0, 0, 16, 64) | box(39, 4, 42, 7), points["x"], points["y"])
    assert unseen.seen_count == is_seen.sum()
    assert unseen.overall_accuracy == pytest.approx((points["label"][~is_seen] == 1).mean())
    pd.testing.assert_frame_equal(unseen.areas, whole.areas)


def test_random_points_that_also_trained_the_map_do_not_bias_the_areas(tmp_path, trained, rng):
    on_training_ground = rng.integers((15, 64), size=(300, 2))
    pixels = np.vstack([on_training_ground, np.argwhere(np.ones((11, 16))) * 4 + (18, 2)])
    points = write_shapes(tmp_path / "a.gpkg", [(point(*pixel + 0.5), HALVES[*pixel]) for pixel in pixels])
    result = keras_rs.assess(trained[0], points, probability_sample=True)
    assert result.areas["estimated_m2"].tolist() == pytest.approx([2048 * 4] * 2, rel=0.01)
    assert result.overall_accuracy == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("truth", [HALVES + 1, HALVES + 10], ids=["shifted", "other"])
def test_codes_that_are_counted_otherwise_are_not_paired(tmp_path, truth):
    with pytest.raises(KerasRSError, match="Say which are the same"):
        keras_rs.assess(write_map(tmp_path / "map.tif"), write_map(tmp_path / "truth.tif", truth))


def test_a_labelled_sample_outlives_overwrite(tmp_path):
    path = write_map(tmp_path / "map.tif")
    sample = tmp_path / "out" / "sample.geojson"
    for seed in (0, 1):
        keras_rs.draw_sample(path, 10, sample.parent, seed=seed, overwrite=True)
    assert len(list(sample.parent.glob("*.geojson"))) == 1
    sample.write_text(labelled := sample.read_text().replace('"label": ""', '"label": "2"', 1))
    with noted("kept as sample_kept_1.geojson"):
        keras_rs.draw_sample(path, 20, sample.parent, overwrite=True)
    assert sample.with_stem("sample_kept_1").read_text() == labelled != sample.read_text()


@pytest.mark.parametrize(
    ("map_names", "labels", "expected"),
    [
        ({1: "wood", 2: "lake"}, ["Wood", "LAKE"], ["wood", "lake"]),
        ({}, [1, 2], ["1", "2"]),
        ({1: "bare_soil", 2: "lake"}, ["bare soil", "lake"], ["bare_soil", "lake"]),
        ({}, ["01", "2.0"], ["1", "2"]),
        ({1: "2", 2: "10"}, [2, 10], ["2", "10"]),
    ],
)
def test_classes_match_by_name_or_by_code_and_each_point_counts(tmp_path, map_names, labels, expected):
    result = keras_rs.assess(
        write_map(tmp_path / "map.tif", names=map_names),
        write_points(tmp_path / "a.gpkg", labels),
        probability_sample=True,
    )
    assert (result.class_names, result.confusion.tolist()) == (expected, [[2, 1], [0, 2]])
    assert result.overall_accuracy == pytest.approx((2 / 3 + 1) / 2)


def test_names_outrank_codes_and_a_plain_map_takes_the_references(tmp_path):
    reference = write_map(tmp_path / "truth.tif", 3 - HALVES, {2: "wood", 1: "lake"})
    classified = write_map(tmp_path / "map.tif")
    with pytest.raises(KerasRSError, match="`pairs=codes`"):
        keras_rs.assess(classified, reference)
    with pytest.raises(KerasRSError, match="pairs=lake=2"):
        keras_rs.assess(classified, reference, pairs={"wood": 1})
    assert keras_rs.assess(classified, reference, pairs="wood=1,lake=lake").class_names == [
        "wood",
        "2",
        "lake",
    ]
    assert keras_rs.assess(classified, reference, pairs="wood=1,lake=2").overall_accuracy == 1
    result = keras_rs.assess(classified, reference, pairs="codes")
    assert (result.class_names, result.overall_accuracy) == (["lake", "wood"], 0)
    names = "<CategoryNames><Category/><Category>wood</Category><Category>lake</Category></CategoryNames>"
    (tmp_path / "map.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1">{names}</PAMRasterBand></PAMDataset>'
    )
    assert keras_rs.assess(classified, reference).overall_accuracy == 1


def test_a_coarse_map_is_scored_on_the_references_pixels(tmp_path, rng):
    cells, truth = (
        rng.integers(3, size=(8, 8), dtype=np.uint8),
        rng.integers(3, size=(64, 64), dtype=np.uint8),
    )
    classified = write_map(
        tmp_path / "map.tif", cells, crs=UTM["crs"], transform=Affine(16, 0, 500_000, 0, -16, 5_300_000)
    )
    result = keras_rs.assess(classified, write_map(tmp_path / "truth.tif", truth))
    pair = truth.ravel(), cells.repeat(8, 0).repeat(8, 1).ravel()
    np.testing.assert_array_equal(result.confusion, metrics.confusion_matrix(*pair).T)
    assert result.overall_accuracy == pytest.approx(metrics.accuracy_score(*pair))
    assert result.mean_iou == pytest.approx(metrics.jaccard_score(*pair, average="macro"))
    for column in ("estimated_m2", "low_m2", "high_m2"):
        assert result.areas[column].tolist() == pytest.approx(4 * np.bincount(pair[0]), rel=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_map_of_a_plain_image(tmp_path, sign):
    cells = np.array([[1, 1], [2, 1]], np.uint8)
    classified = write_map(tmp_path / "map.tif", cells, transform=Affine.scale(32, -32))
    mask = write_raster(tmp_path / "mask.png", HALVES, "PNG")
    assert keras_rs.assess(classified, mask).confusion.tolist() == [[1024, 2048], [1024, 0]]
    (tmp_path / "a.csv").write_text(f"x,y,label\n5,{5 * sign},1\n5,{50 * sign},1\n")
    assert keras_rs.assess(classified, tmp_path / "a.csv").confusion.tolist() == [[1, 0], [1, 0]]


def test_a_label_raster_in_another_crs(tmp_path):
    (lon,), (lat,) = transform(UTM["crs"], "EPSG:4326", [500_064], [5_299_936])
    truth = write_map(
        tmp_path / "truth.tif",
        HALVES,
        crs="EPSG:4326",
        transform=Affine(1e-4, 0, lon - 32e-4, 0, -1e-4, lat + 32e-4),
    )
    assert keras_rs.assess(write_map(tmp_path / "map.tif"), truth).confusion.tolist() == [
        [2048, 0],
        [0, 2048],
    ]


def test_polygons_count_their_pixels_and_give_no_estimates(tmp_path):
    shapes = [(box(0, 0, 10, 40), 1), (box(20, 40, 30, 50), 2), (box(40.1, 1.1, 40.2, 1.2), 2)]
    arguments = write_map(tmp_path / "map.tif"), write_shapes(tmp_path / "a.shp", shapes, "EPSG:3857")
    printed = cli("assess", *arguments, "--out", tmp_path / "out").stdout
    assert "labelled shapes 83.8%" in printed and "--sample" in printed and "estimated" not in printed
    assert pd.read_csv(tmp_path / "out" / "areas.csv")[ESTIMATES].isna().all(axis=None)
    assert "not a probability sample" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert json.loads((tmp_path / "out" / "metrics.json").read_text())["confusion"] == [[320, 1], [80, 100]]


def test_areas_in_degrees_are_true_and_the_sample_follows_them(tmp_path):
    world = np.repeat([1, 2], 360 * 90).astype(np.uint8).reshape(180, 360)
    path = write_map(tmp_path / "map.tif", world, crs="EPSG:4326", transform=Affine(1, 0, -180, 0, -1, 90))
    assert keras_rs.assess(path, path).areas["mapped_m2"].tolist() == pytest.approx(
        [510.066e12 / 2] * 2, rel=1e-3
    )
    # Half of a sphere lies within 30 degrees of its equator, but only a third of these pixels.
    assert (keras_rs.draw_sample(path, 1000)["y"].abs() < 30).mean() == pytest.approx(0.5, abs=0.05)


def test_gaps_in_the_sample_are_named_and_widen_the_margins(tmp_path):
    values = HALVES.copy()
    values[48:], values[:7, :7] = 3, 0
    arguments = write_map(tmp_path / "map.tif", values), write_points(tmp_path / "a.geojson", [7, 2])
    with noted("no class there: the features 0"), noted("no class '7'"):
        result = keras_rs.assess(*arguments, tmp_path / "out", nodata=0, probability_sample=True)
    areas = result.areas.set_index("class")
    assert areas["estimated_m2"].sum() == pytest.approx(areas["mapped_m2"].sum())
    assert areas["mapped_m2"]["7"] == 0 and (areas["margin_m2"] > 0.97 * areas["mapped_m2"]["3"]).all()
    assert result.per_class["3"]["users_accuracy_margin"] is None
    assert "NaN" not in (tmp_path / "out" / "metrics.json").read_text()


@pytest.mark.parametrize(("grid", "name"), [(UTM, "sample.geojson"), ({"nodata": 9}, "sample.csv")])
def test_a_drawn_sample_can_be_labelled_and_scored(tmp_path, grid, name):
    values = np.ones((40, 1100), np.uint8)
    values[:, 1000:], values[0, :3] = 2, 3
    path, sample = write_map(tmp_path / "map.tif", values, **grid), tmp_path / "out" / name
    assert cli("assess", path, "--sample", 200, "--out", tmp_path / "out").exit_code == 0
    points = keras_rs.draw_sample(path, 200)
    assert points["map_class"].value_counts().to_dict() == {"1": 147, "2": 50, "3": 3}
    assert not points.duplicated(["x", "y"]).any() and not points.equals(
        keras_rs.draw_sample(path, 200, seed=1)
    )

    result = keras_rs.assess(path, sample, tmp_path / "out", field="map_class")
    assert result.confusion.tolist() == np.diag([147, 50, 3]).tolist()
    assert result.areas["mapped_m2"].isna().all() == (name == "sample.csv")
    with pytest.raises(KerasRSError, match="value in 'label'"):
        keras_rs.assess(path, sample)


def test_mistakes_are_named_and_write_nothing(tmp_path):
    path, points = write_map(tmp_path / "map.tif"), write_points(tmp_path / "a.geojson", ["wood", "lake"])
    photo = write_raster(tmp_path / "photo.tif", np.dstack([HALVES] * 3), **UTM)
    far = write_map(tmp_path / "far.tif", **EQUAL_AREA)
    heights = write_map(tmp_path / "heights.tif", HALVES / np.float32(3))
    before = snapshot(tmp_path)
    for arguments, cause in (
        ([path], "either a REFERENCE"),
        ([path, points], "--pairs codes"),
        ([points, path], "must be a raster"),
        ([photo, points], "3 bands"),
        ([heights, path], "fractions"),
        ([path, far], "same place"),
        ([path, "--sample", 3], "two points a class"),
    ):
        result = cli("assess", *arguments, "--out", tmp_path / "out")
        assert result.exit_code and cause in result.stderr, cause
    assert snapshot(tmp_path) == before
    keras_rs.assess(path, path, tmp_path / "out")
    with pytest.raises(KerasRSError, match="overwrite"):
        keras_rs.assess(path, path, tmp_path / "out")


@pytest.mark.slow
def test_our_own_map_is_scored_without_tensorflow(model, tmp_path):
    raster = write_raster(tmp_path / "in.tif", np.full((64, 64, 3), 95, np.uint8) + HALVES[..., None], **UTM)
    mapped = keras_rs.map_raster(model, raster, tmp_path / "map.tif").set_index("class_name")["area_m2"]
    labels = write_shapes(tmp_path / "a.geojson", [(box(0, 0, 64, 64), "smooth")])
    code = "import sys, keras_rs; keras_rs.assess(*sys.argv[1:]); assert 'tensorflow' not in sys.modules"
    python(code, tmp_path / "map.tif", labels, tmp_path / "out")
    areas = pd.read_csv(tmp_path / "out" / "areas.csv", index_col="class")
    assert areas["mapped_m2"].tolist() == pytest.approx(mapped[areas.index].tolist())
    assert areas["estimated_m2"]["smooth"] == pytest.approx(mapped.sum())
