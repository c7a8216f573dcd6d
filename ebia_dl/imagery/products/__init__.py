"""One module a product. Each has `find`, which turns the files that it knows into scenes."""
