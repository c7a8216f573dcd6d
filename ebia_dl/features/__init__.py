"""Indices and time-series statistics on the site's grid."""
