"""Land-cover legends and samples, reference settlements, and spatial folds."""
