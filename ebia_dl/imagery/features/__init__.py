"""Indices, the composite, and other statistics over time."""
