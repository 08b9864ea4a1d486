"""The trained model: its preparation, network and metadata."""
