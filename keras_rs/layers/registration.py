"""The name under which Keras knows our classes."""

import keras

from keras_rs.errors import KerasRSError

if keras.backend.backend() != "tensorflow":
    raise KerasRSError(
        f"keras_rs runs on TensorFlow, not {keras.backend.backend()}. Set KERAS_BACKEND=tensorflow."
    )

# The package's name is permanent: it is written into every saved model.
register = keras.saving.register_keras_serializable(package="keras_rs_scenes")
