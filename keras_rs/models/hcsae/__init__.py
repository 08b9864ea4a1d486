"""HCSAE."""
