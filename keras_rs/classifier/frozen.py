"""Goes once its callers import `runner`."""

import functools

from keras_rs.classifier.runner import Runner, reused_work  # noqa: F401

freeze = functools.partial(Runner.of, keep=True)
