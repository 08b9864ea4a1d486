"""A made-up landscape of four covers in fields of 24 px, as a satellite sees it."""

import numpy as np
import rasterio
from affine import Affine

from tests.maps.drawing import box, write_shapes
from tests.support import UTM, write_raster

ROWS, COLUMNS = np.indices((96, 96))
COVER = (ROWS // 24 + COLUMNS // 24) % 4
# Water, forest, crops and a town, in blue, green, red and near-infrared.
SPECTRA = np.array(
    [[420, 520, 310, 160], [260, 470, 270, 3100], [500, 820, 720, 3500], [1250, 1450, 1550, 2100]]
)
ELSEWHERE = UTM | {"transform": Affine(2, 0, 560_000, 0, -2, 5_300_000)}


def seen(cover=COVER, seed=0, noise=0.1):
    spectra = SPECTRA[cover]
    return np.float32(spectra * np.random.default_rng(seed).normal(1, noise, spectra.shape))


def write_fields(path):
    """A square in the middle of each field, labelled 1 to 4."""
    corners = [(top, left) for top in range(5, 96, 24) for left in range(5, 96, 24)]
    return write_shapes(path, [(box(y, x, y + 14, x + 14), COVER[y, x] + 1) for y, x in corners])


def write_series(folder, dates, cloudy=(), seed=0):
    """Four crops that are greenest in different months. A cloud hides the `cloudy` dates."""
    random = np.random.default_rng(seed)
    for number, date in enumerate(dates):
        green = np.exp(-np.square((date.day_of_year - 120 - 45 * COVER) / 50))
        pixels = np.dstack([1400 - 1000 * green, 1900 + 2400 * green]) * random.normal(1, 0.08, (96, 96, 2))
        if number in cloudy:
            pixels[:] = random.normal(7000, 200, pixels.shape)
        write_raster(folder / f"crops_{date:%Y-%m-%d}.tif", np.uint16(pixels), names=("red", "nir"), **UTM)
    return folder


def cover_of(path):
    with rasterio.open(path) as dataset:
        return dataset.read(1, out_shape=COVER.shape).astype(int) - 1
