"""The ground that a model has learnt from, on which it must not be scored."""

from collections.abc import Sequence

import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.geo.crs import WGS84, reproject
from ebia_dl.geo.grid import Grid
from ebia_dl.geo.polygons import as_multipolygon
from ebia_dl.routes.protocol import Ground, LabelledSite, TrainingSite

RIM_M = 30
EDGE_M = 1000  # longer edges are cut, since they bend in another projection


def labelled_ground(example: LabelledSite) -> Ground:
    """Where the site has labels of settlements, to a pixel; with no outlines, all of it."""
    area = example.labels.labelled_area
    return ground_of(example.inputs.imagery.area if area.is_empty else area, example.grid)


def ground_of(area: shapely.Geometry, grid: Grid) -> Ground:
    return Ground(grid.crs, shapely.to_wkt(area.simplify(grid.resolution / 2), 0))


def seen_grounds(sites: Sequence[TrainingSite]) -> list[tuple[str, Ground]]:
    """With each site's name. Renderings, and bundles before format 3, record none."""
    return [(site.name, site.ground) for site in sites if site.ground]


def reaching(
    grounds: Sequence[tuple[str, Ground]], area: shapely.Geometry, crs: str
) -> list[tuple[str, Ground]]:
    """Those of `grounds` that meet `area`. They lie all over the world, so they are compared in degrees."""
    in_degrees = reproject(area.envelope.segmentize(EDGE_M), crs, WGS84)
    near = [each for each in grounds if ground_shape(each[1], WGS84).envelope.intersects(in_degrees.envelope)]
    return [each for each in near if ground_shape(each[1], crs).intersects(area)]


def unseen_part(area: shapely.Geometry, grounds: Sequence[tuple[str, Ground]], crs: str) -> shapely.Geometry:
    """`area` without the `grounds`, and without the pixel around them that a label reaches into."""
    if not (near := reaching(grounds, area, crs)):
        return area
    seen = shapely.union_all(
        [ground_shape(ground, crs).buffer(RIM_M, join_style="mitre") for _, ground in near]
    )
    return as_multipolygon(area - seen)


def training_ground(sites: Sequence[str], reference: Array, scored: Array) -> dict[str, object] | None:
    """For `metrics.json`: the training `sites` whose ground a score leaves out, and the settlements on it."""
    before, after = (int((shapely.area(each) > 0).sum()) for each in (reference, scored))
    return {"sites": list(sites), "settlements": before - after} if sites else None


def ground_shape(ground: Ground, crs: str) -> shapely.Geometry:
    return shapely.make_valid(reproject(shapely.from_wkt(ground.wkt).segmentize(EDGE_M), ground.crs, crs))
