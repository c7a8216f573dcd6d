"""A site made of open data, for `map` and `change`: its sources, and which of them give the labels."""
