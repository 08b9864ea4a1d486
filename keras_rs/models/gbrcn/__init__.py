"""GBRCN."""
