"""The hierarchical random forest of Wang et al. 2025, and the buffer baseline that shares its first phase."""
