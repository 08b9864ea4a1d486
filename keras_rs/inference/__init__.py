"""Loads trained models, and runs them on files, here or on a Dask cluster."""
