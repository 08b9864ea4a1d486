from keras_rs.pages.figures import Figure  # noqa: F401
