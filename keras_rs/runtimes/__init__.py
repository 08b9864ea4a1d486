"""Runs networks whose weights are final, in ONNX Runtime or TensorFlow, and keeps what they compute."""
