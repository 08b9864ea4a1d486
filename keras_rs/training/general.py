"""The trainer's former name."""

from keras_rs.training.transfer import fit  # noqa: F401
