"""What a band is, and how one list of bands is found in another."""

from keras_rs.raster.choice import BandChoice, BandContext, choose_bands  # noqa: F401
from keras_rs.raster.names import RGB  # noqa: F401
from keras_rs.raster.tags import Scaling  # noqa: F401
