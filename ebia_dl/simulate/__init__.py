"""The demo's site: a landscape from a seed, written as the real products would be."""
