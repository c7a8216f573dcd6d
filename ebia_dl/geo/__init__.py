"""The site's one grid, tiles with halos, and safe raster and vector reading and writing."""
