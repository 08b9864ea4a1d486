"""Finds scenes: in folders, manifests, archives, the catalogue and TFDS."""
