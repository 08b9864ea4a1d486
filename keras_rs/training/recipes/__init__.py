"""Each architecture's settings. Nothing here imports TensorFlow."""
