"""Pretrained networks from Hugging Face and from Keras."""
