"""Figures, and the one HTML file that shows a run."""
