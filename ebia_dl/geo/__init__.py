"""Where things are: the site's grid, coordinate systems and polygons. Nothing here opens a file."""
