"""One module a product, whose `find` turns its files into scenes; and what several of them share."""
