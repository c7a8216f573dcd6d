"""Computing on the site's grid, a tile at a time: rasters read by window, their workers and their cache."""
