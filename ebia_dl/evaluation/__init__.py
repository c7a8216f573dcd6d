"""Matching and metrics. This package knows polygons, not routes."""
