"""A series reaches a model on the model's days of the year."""

import numpy as np
import pandas as pd
import pytest

from keras_rs import KerasRSError
from keras_rs.maps.source import open_source
from keras_rs.raster.choice import described
from tests.raster.reading import options_of, read
from tests.support import UTM, write_raster

TRAINED = pd.date_range("2021-03-05", periods=12, freq="20D")
COLUMNS = np.indices((4, 6))[1]


def values(date, band, start):
    """They rise evenly through the season, so that interpolation is exact."""
    return np.float32(1000 * band + (band + 1) * (date - pd.Timestamp(start)).days + COLUMNS)


def series(folder, dates, start=None):
    for date in dates:
        for band, name in enumerate(("red", "nir")):
            pixels = values(date, band, start or f"{dates[0].year}-01-01")
            write_raster(folder / f"scene_{date:%Y-%m-%d}_{name}.tif", pixels, **UTM)
    return folder


def trained_on(raster, **given):
    options = options_of(**given)
    with open_source(raster, options) as (image, choice):
        return described([(image.bands(), choice)], options, (4, 4)), read(raster, **given)[0]


@pytest.mark.parametrize(("start", "count", "step"), [("2022-03-01", 17, 14), ("2019-02-20", 9, 30)])
@pytest.mark.parametrize("bands", [None, ["nir"]])
def test_other_dates_of_the_season_are_interpolated(tmp_path, start, count, step, bands):
    imagery, expected = trained_on(series(tmp_path / "then", TRAINED), bands=bands)
    other = series(tmp_path / "now", pd.date_range(start, periods=count, freq=f"{step}D"))
    for asked in {None, bands and tuple(bands)}:
        # A leap day may lie between the years.
        np.testing.assert_allclose(read(other, imagery, bands=asked)[0], expected, atol=2.01)


def test_a_season_may_cross_the_new_year(tmp_path):
    winter = pd.date_range("2020-10-01", periods=9, freq="20D")
    imagery, expected = trained_on(series(tmp_path / "then", winter))
    other = series(tmp_path / "now", pd.date_range("2022-09-25", periods=14, freq="14D"))
    np.testing.assert_allclose(read(other, imagery)[0], expected, atol=4.01)


@pytest.mark.parametrize(
    ("dates", "cause"),
    [
        (pd.date_range("2022-09-01", periods=12, freq="9D"), "gap .* 2021-03-05 to 2021-07-23"),
        (TRAINED.delete([4, 5, 6, 7]), "gap .* 2021-06-13 to 2021-07-03"),
        (pd.date_range("2022-03-01", periods=24, freq="30D"), "takes one season"),
    ],
)
def test_a_series_that_does_not_cover_the_season_is_refused(tmp_path, dates, cause):
    imagery, _ = trained_on(series(tmp_path / "then", TRAINED))
    with pytest.raises(KerasRSError, match=cause):
        read(series(tmp_path / "now", dates), imagery)


def test_a_lacking_file_is_a_gap(tmp_path):
    imagery, expected = trained_on(series(tmp_path, TRAINED))
    files = sorted(tmp_path.glob("*_nir.tif"))
    files[4].unlink()
    for model in (None, imagery):
        pixels, notes = read(tmp_path, model)
        np.testing.assert_allclose(pixels, expected, atol=1e-3)
        assert "No file holds nir of 2021-05-24" in notes
    for file in files[5:8]:
        file.unlink()
    with pytest.raises(KerasRSError, match=r"gap .* 2021-06-13 to 2021-07-03"):
        read(tmp_path, imagery)


def test_dates_before_and_after_a_change_may_be_other_years_apart(tmp_path):
    imagery, _ = trained_on(series(tmp_path / "then", pd.to_datetime(["2000-07-01", "2003-07-20"])))
    other = series(tmp_path / "now", pd.to_datetime(["2010-06-20", "2018-08-01"]))
    np.testing.assert_array_equal(read(other, imagery)[0], read(other)[0])
    with pytest.raises(KerasRSError, match="gap"):
        read(series(tmp_path / "winter", pd.to_datetime(["2010-06-20", "2018-01-10"])), imagery)


def test_the_descriptions_of_one_file_give_its_dates(tmp_path):
    imagery, expected = trained_on(series(tmp_path / "then", TRAINED))
    dates = pd.date_range("2022-03-01", periods=17, freq="14D")
    pixels = np.dstack([values(date, band, "2022-01-01") for band in (1, 0) for date in dates])
    names = [f"{name}_{date:%Y%m%d}" for name in ("nir", "red") for date in dates]
    stack = write_raster(tmp_path / "stack.tif", pixels, names=names, **UTM)
    np.testing.assert_allclose(read(stack, imagery)[0], expected, atol=1e-3)


def test_a_stack_without_dates_is_taken_only_in_the_models_order(tmp_path):
    imagery, expected = trained_on(series(tmp_path / "then", TRAINED))
    alike = write_raster(tmp_path / "a.tif", expected, names=["red", "nir"] * 12, **UTM)
    np.testing.assert_array_equal(read(alike, imagery)[0], expected)
    with pytest.raises(KerasRSError, match="takes one season"):
        read(write_raster(tmp_path / "b.tif", expected, names=["nir", "red"] * 12, **UTM), imagery)


def test_a_model_of_one_date_is_given_no_series(tmp_path):
    imagery, _ = trained_on(series(tmp_path / "then", TRAINED[:1]))
    with pytest.raises(KerasRSError, match=r"12 dates.*the model takes one"):
        read(series(tmp_path / "now", TRAINED), imagery)


def test_layers_of_different_years_are_no_series(tmp_path):
    write_raster(tmp_path / "dem_2010.tif", np.where(COLUMNS > 2, np.nan, np.float32(COLUMNS)), **UTM)
    write_raster(tmp_path / "ndvi_2020.tif", np.float32(COLUMNS), **UTM)
    np.testing.assert_array_equal(np.isnan(read(tmp_path)[0][..., 0]), COLUMNS > 2)
