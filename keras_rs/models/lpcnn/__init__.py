"""LPCNN."""
