"""Rasters on the site's grid, read by window: views, resampling, sampling, zonal means and vectorising."""
