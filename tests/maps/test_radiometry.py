"""Another date is brought to the radiometry of the first, and real change is left as it is."""

import numpy as np
import pytest
import rasterio
from affine import Affine

import keras_rs
from keras_rs import KerasRSError
from keras_rs.maps.radiometry import fit_unchanged
from tests.maps.landscape import COLUMNS, COVER, ELSEWHERE, ROWS, cover_of, seen, write_fields
from tests.support import UTM, arrays, cli, noted, write_raster

pytestmark = [pytest.mark.xdist_group("radiometry"), pytest.mark.filterwarnings("ignore:.*unfamiliar")]
PIXELS = np.vstack(np.split(np.hstack(arrays(3, seed=1)[0]), 3, axis=1)).astype(np.float32)


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read(1)


def hazy(pixels):
    return np.float32(pixels * [0.55, 0.6, 0.65, 0.75] + [900, 750, 600, 400])


def sites(pixels):
    return pixels.reshape(32, 3, 32, 3, -1).mean(axis=(1, 3), dtype=float).reshape(32 * 32, -1)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    raster = write_raster(folder / "first.tif", seen(), **UTM)
    keras_rs.train_map(raster, write_fields(folder / "fields.gpkg"), folder, tile=4, weights=None, suggest=0)
    return folder


def mapped(run, folder, pixels, place=UTM, **options):
    raster = write_raster(folder / "later.tif", pixels, **place)
    keras_rs.map_raster(run, raster, folder / "map.tif", overwrite=True, **options)
    return cover_of(folder / "map.tif")


def test_ground_that_changed_does_not_bend_the_line(rng):
    wanted = rng.uniform(20, 120, (600, 4))
    values = wanted + rng.normal(0, 1, wanted.shape)
    values[:240] = rng.uniform(150, 250, (240, 4))  # Four tenths were cleared, and are brighter.
    scales, offsets = np.array([1.5, 1.2, 0.8, 1]), np.array([-30, 0, 10, 5])
    fit = fit_unchanged((values - offsets) / scales, wanted)
    assert fit.is_sound
    np.testing.assert_allclose(np.array(fit.scalings)[:, 0], scales, rtol=0.02)
    np.testing.assert_allclose(np.array(fit.scalings)[:, 1], offsets, atol=2)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (COVER, COVER),
        *((COVER, np.where(share * 96 > ROWS, 0, COVER)) for share in (0.3, 0.5, 0.7, 0.9, 1)),
        (COVER, np.where(COVER == 1, 2, COVER)),
        (COVER, (COVER + 1) % 4),
        (np.where(COLUMNS < 70, 1, 0), np.where(COLUMNS < 70, 3, 0)),
        (np.where(COLUMNS < 90, 1, 0), np.where(COLUMNS < 90, 2, 0)),
    ],
)
def test_a_change_of_cover_is_never_taken_for_one_of_light(before, after):
    fit = fit_unchanged(sites(seen(after, seed=1)), sites(seen(before)))
    assert not fit.is_sound or fit.shift < 0.1


def test_a_burn_that_darkens_most_of_the_ground_is_not_matched_away():
    burnt = seen(seed=1) * np.where(ROWS < 70, 0.4, 1)[..., None]
    assert not fit_unchanged(sites(burnt), sites(seen())).is_sound


def test_another_date_is_matched_with_no_flag_and_a_flood_stays(run, tmp_path):
    flooded = np.where(ROWS < 30, 0, COVER)
    later = hazy(seen(flooded, seed=1))
    with noted("matched to the training's date"):
        assert np.mean(mapped(run, tmp_path, later) == flooded) > 0.98
    assert np.mean(mapped(run, tmp_path, later, match="none") == flooded) < 0.8


def test_sound_imagery_is_left_alone(run, tmp_path):
    with noted() as notes:
        assert np.mean(mapped(run, tmp_path, seen(seed=1)) == COVER) > 0.98
    assert not notes


def test_coarser_pixels_of_another_date_get_the_right_map(run, tmp_path):
    coarse = hazy(sites(seen(seed=1)).reshape(32, 32, 4))
    place = UTM | {"transform": Affine(6, 0, 500_000, 0, -6, 5_300_000)}
    assert np.mean(mapped(run, tmp_path, coarse, place) == COVER) > 0.95


def test_other_units_are_matched_on_the_trainings_ground_and_refused_elsewhere(run, tmp_path):
    reflectance = seen(seed=1) / 1e4
    with pytest.raises(KerasRSError, match="scale"):
        mapped(run, tmp_path, reflectance, ELSEWHERE)
    assert not (tmp_path / "map.tif").exists()
    assert np.mean(mapped(run, tmp_path, reflectance) == COVER) > 0.98
    assert (mapped(run, tmp_path, seen(0 * COVER), ELSEWHERE) == 0).all()  # A lake is in the right units.


def test_real_dates_are_matched(real_data):
    with (
        rasterio.open(real_data / "taizhou/2000.tif") as first,
        rasterio.open(real_data / "taizhou/2003.tif") as second,
    ):
        wanted, values = (sites(np.dstack(x.read()[:, :384:4, :384:4])) for x in (first, second))
    fit = fit_unchanged(values, wanted)
    assert fit.is_sound and fit.shift > 1


@pytest.mark.filterwarnings("ignore::keras_rs.KerasRSWarning")
@pytest.mark.parametrize("rows", [32, 96], ids=["a part", "the whole"])
def test_a_hazy_date_gets_the_probabilities_of_the_clear_one(model, rows, tmp_path):
    clear = write_raster(tmp_path / "clear.tif", PIXELS, **UTM)
    dim = write_raster(tmp_path / "hazy.tif", PIXELS[:rows] * np.float32([0.2, 0.3, 0.4]) + 30, **UTM)
    for name, raster, options in (
        ("a", clear, {}),
        ("b", dim, {}),
        ("c", dim, {"match": clear, "scale": 1.1}),
    ):
        out = tmp_path / f"map_{name}.tif"
        keras_rs.map_raster(model, raster, out, confidence=tmp_path / f"{name}.tif", **options)
    expected, plain, matched = (read(tmp_path / f"{name}.tif")[: rows // 32] for name in "abc")
    assert np.abs(plain - expected).max() > 0.01
    np.testing.assert_allclose(matched, expected, atol=1e-3)


def test_other_ground_is_refused_and_the_match_is_never_replaced(model_file, tmp_path):
    here = write_raster(tmp_path / "here.tif", PIXELS, **UTM)
    far = write_raster(tmp_path / "far.tif", PIXELS, **ELSEWHERE)
    result = cli("map", model_file, here, tmp_path / "map.tif", "--match", far)
    assert result.exit_code and "too little ground" in result.output and not (tmp_path / "map.tif").exists()
    with pytest.raises(KerasRSError, match="is an input"):
        keras_rs.map_raster(model_file, here, far, match=far, overwrite=True)
