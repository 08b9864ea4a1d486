"""Compares methods on the same repeated splits."""
