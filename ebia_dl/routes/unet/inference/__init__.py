"""Mapping with a trained network, and exporting it."""
