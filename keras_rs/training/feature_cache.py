"""Counts the time that the cache of features saves."""

from keras_rs.runtimes.frozen import reused_work

shared_features = reused_work
