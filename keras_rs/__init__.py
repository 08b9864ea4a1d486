"""A Keras model zoo for remote-sensing scene classification.

The public names are listed in `__init__.pyi`. Each is imported on first use, because TensorFlow takes
seconds to start.
"""

import importlib
import sys

import lazy_loader

from keras_rs.errors import warn_of_name_clash

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

warn_of_name_clash()
if "keras" in sys.modules:  # Then it costs nothing, and Keras's own `load_model` opens our files.
    importlib.import_module("keras_rs.models.serializable")
