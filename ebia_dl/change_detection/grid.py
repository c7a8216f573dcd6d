"""One grid for all years."""

from collections.abc import Sequence
from itertools import combinations

import shapely

from ebia_dl.errors import InputError
from ebia_dl.geo.crs import reproject
from ebia_dl.geo.grid import Grid
from ebia_dl.io.site_grid import grid_over


def shared_grid(grids: Sequence[Grid]) -> Grid:
    """The ground that at least two of `grids` cover, on the pixels of the last of the coarsest."""
    coarsest = max(reversed(grids), key=lambda grid: round(grid.resolution))
    if len(grids) == 1:
        return coarsest
    boxes = [reproject(grid.box().segmentize(1000), grid.crs, coarsest.crs) for grid in grids]
    shared = shapely.union_all([one & other for one, other in combinations(boxes, 2)])
    if shared.area == 0:
        raise InputError("No two years have imagery of the same ground. Check the scenes, and 'area'.")
    return grid_over(shared.bounds, coarsest)
