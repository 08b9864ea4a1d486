"""Reads the features of vector files, with a module for each format."""
