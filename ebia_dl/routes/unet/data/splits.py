"""Spatial splits: blocks of a site's labelled ground that are kept from the training."""

import math
from collections.abc import Sequence

import numpy as np
import shapely

from ebia_dl.geo.grid import Grid, Window
from ebia_dl.labels.reference import Labels

BLOCKS = 5  # along a side of the labelled ground
SIDES = (16, 192)  # the smallest and the largest block, in pixels


def hold_out_blocks(grid: Grid, labels: Labels, shares: Sequence[float]) -> list[list[Window]]:
    """For each share, blocks that hold about so much of the labelled ground. They depend on no seed.

    Where the site has settlements, the first block of each list holds one, and the block with the most is
    left for training. A share gets no blocks if the settlements are too few for that.
    """
    ground = grid.box() if labels.labelled_area.is_empty else labels.labelled_area
    extent = grid.around(ground.bounds).overlap(grid.window)
    side = int(np.clip(math.ceil(math.sqrt(extent.height * extent.width) / BLOCKS), *SIDES))
    blocks = extent.split(side, side)
    boxes = [grid.box(block) for block in blocks]
    areas = shapely.area(shapely.intersection(boxes, ground)) / ground.area
    holders = shapely.STRtree(shapely.point_on_surface(labels.settlements)).query(boxes, "contains")[0]
    counts = np.bincount(holders, minlength=len(blocks)) if len(holders) else areas > 0

    free = [n for n in np.random.default_rng(0).permutation(len(blocks)) if areas[n] and n != counts.argmax()]
    splits: list[list[int]] = [[] for _ in shares]
    for share, taken in zip(shares, splits, strict=True):
        if share and (settled := [n for n in free if counts[n]]):
            taken.append(settled[0])
            free.remove(settled[0])
    for share, taken in zip(shares, splits, strict=True):
        while taken and free and areas[taken].sum() + areas[free[0]] / 2 < share:
            taken.append(free.pop(0))
    return [[blocks[n] for n in taken] for taken in splits]
