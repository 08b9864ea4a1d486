"""Scene sets, their splits and their `tf.data` pipelines."""
