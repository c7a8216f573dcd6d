"""One module a product. `recognises` tells its files by name, and `find` turns them into scenes."""
