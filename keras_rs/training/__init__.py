"""Recipes, and the ways to fit a model."""
