"""The SavedModel export."""

from pathlib import Path

import tensorflow as tf

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import first_line
from keras_rs.exporting.formats import Runner


def write_savedmodel(model: SceneClassifier, folder: Path, calibration: None = None) -> Runner:
    """Writes a SavedModel that runs with TensorFlow alone, and returns it loaded again."""

    @tf.function(
        input_signature=[tf.TensorSpec(model.input_shape, tf.float32, name="image")], autograph=False
    )
    def serve(image: tf.Tensor) -> dict[str, tf.Tensor]:
        outputs = model.exported(image)
        probabilities = outputs["probabilities"]
        class_id = tf.argmax(probabilities, axis=1)
        outputs |= {"class_id": class_id, "class_name": tf.gather(model.class_names, class_id)}
        return outputs | ({"present": probabilities >= model.thresholds} if model.thresholds else {})

    module = tf.Module()
    module.weights = [variable.value for variable in model.variables]
    module.class_names = tf.Variable(model.class_names, trainable=False)
    module.serve = serve
    try:
        tf.saved_model.save(module, str(folder), signatures={"serving_default": serve})
    except tf.errors.OpError as error:  # Its message ends in the system's, by which a full disk is known.
        raise OSError(first_line(error).rpartition("; ")[2]) from error
    loaded = tf.saved_model.load(str(folder))
    return lambda batch: loaded.signatures["serving_default"](image=tf.constant(batch))[
        "probabilities"
    ].numpy()
