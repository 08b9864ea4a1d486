"""Until its callers have moved."""

from keras_rs.raster.bands import RGB  # noqa: F401
from keras_rs.raster.bands import Band as Identity  # noqa: F401


def meanings(bands):
    return [band.common_name or band.name for band in bands]


def contradict(wanted, names):
    return False
