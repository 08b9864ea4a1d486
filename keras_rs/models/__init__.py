"""The zoo. Each folder here is a family, whose `__init__.py` registers its models."""

import importlib
import pkgutil

# The papers come first, in this order.
for _family in ("lpcnn", "hcsae", "gbrcn", *(m.name for m in pkgutil.iter_modules(__path__) if m.ispkg)):
    importlib.import_module(f"{__name__}.{_family}")
