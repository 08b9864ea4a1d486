"""Importing this module registers every class that a saved model can hold."""

from keras_rs.layers import bands, ensembles, normalization, transformer
from keras_rs.models import classifier

__all__ = ["bands", "classifier", "ensembles", "normalization", "transformer"]
