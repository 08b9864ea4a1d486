"""The zoo. Each folder here is a paper's family, whose `__init__.py` registers its model."""

import importlib
import pkgutil

from keras_rs.backbones.entries import BACKBONES
from keras_rs.models.registry import MODELS

# The papers come first, in this order.
for _family in ("lpcnn", "hcsae", "gbrcn", *(m.name for m in pkgutil.iter_modules(__path__) if m.ispkg)):
    importlib.import_module(f"{__name__}.{_family}")
MODELS.update({entry.name: entry for entry in BACKBONES})
