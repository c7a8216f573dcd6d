"""Raster files and data cubes."""
