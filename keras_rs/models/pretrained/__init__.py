"""The pretrained backbones."""
