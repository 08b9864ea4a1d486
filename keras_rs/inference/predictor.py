"""Goes once its callers import `trained`."""

from keras_rs.inference.trained import TrainedModel as Predictor
from keras_rs.inference.trained import check_finite, keep_graph  # noqa: F401
from keras_rs.inference.trained import open_trained as open_predictor  # noqa: F401

Predictor.runtime = property(lambda self: self)
Predictor.run = lambda self, tiles, count, per_cell: self.cell_outputs(tiles, count)
