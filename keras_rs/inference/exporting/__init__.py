"""SavedModel, ONNX and LiteRT exports, and their model cards."""
