from keras_rs.maps.labels.vector import is_vector as is_vector_file  # noqa: F401
