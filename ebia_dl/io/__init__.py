"""Reading and writing files: rasters, data cubes, vectors and archives."""
