"""A Keras model zoo for remote-sensing scene classification.

The public names are listed in `__init__.pyi`. Each is imported on first use, because TensorFlow takes
seconds to start.
"""

import lazy_loader

from keras_rs.errors import warn_of_name_clash
from keras_rs.layers.import_hook import await_keras

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

warn_of_name_clash()
await_keras()
