"""What a model has learnt from: the credits that its outputs owe, and the ground that it has seen."""

import logging
from collections.abc import Sequence

import numpy as np
import shapely

from ebia_dl.arrays import Array
from ebia_dl.config import Site
from ebia_dl.config.site import OVERTURE
from ebia_dl.geo.crs import reproject
from ebia_dl.labels import osm
from ebia_dl.labels.buildings import OVERTURE_CREDIT
from ebia_dl.routes.protocol import Bundle, Ground, LabelledSite, TrainingSite

log = logging.getLogger(__name__)


def credits_of(site: Site) -> list[str]:
    credits = list(site.credits)
    if site.reference and osm.is_osm(site.reference):
        credits.append(f"Settlement outlines {osm.CREDIT}")
    if site.reference and site.reference.buildings == OVERTURE:
        credits.append(OVERTURE_CREDIT)
    return credits


def all_credits(site: Site, bundles: Sequence[Bundle]) -> list[str]:
    """Of the site's data, and of what the models learnt from."""
    learnt = [credit for bundle in bundles for trained in bundle.sites for credit in trained.credits]
    return list(dict.fromkeys([*credits_of(site), *learnt]))


def labelled_ground(example: LabelledSite) -> Ground:
    """Where the site has labels of settlements, to a pixel; with no outlines, all of it."""
    area = example.labels.labelled_area
    if area.is_empty:
        area = example.inputs.imagery.area
    return Ground(example.grid.crs, shapely.to_wkt(area.simplify(example.grid.resolution / 2), 0))


def seen_grounds(sites: Sequence[TrainingSite]) -> list[tuple[str, Ground]]:
    """With each site's name. Renderings, and bundles before format 3, record none."""
    return [(site.name, site.ground) for site in sites if site.ground]


def reaching(grounds: Sequence[tuple[str, Ground]], polygons: Array, crs: str) -> list[tuple[str, Ground]]:
    """Those of `grounds` that any of `polygons` lies on."""
    points = shapely.point_on_surface(polygons)
    return [(name, ground) for name, ground in grounds if _holds(ground, points, crs).any()]


def warn_of_seen_ground(grounds: Sequence[tuple[str, Ground]], reference: Array, crs: str) -> None:
    """Warn if the model has learnt from ground that holds any of the `reference` settlements."""
    points = shapely.point_on_surface(reference[shapely.area(reference) > 0])
    held = [(name, _holds(ground, points, crs)) for name, ground in grounds]
    if names := dict.fromkeys(name for name, inside in held if inside.any()):
        log.warning(
            "%d of the %d reference settlements lie on ground that the model has learnt from (%s), so these "
            "scores are too high. Score on other ground, or let 'ebia compare' train out of fold.",
            np.any([inside for _, inside in held], axis=0).sum(),
            len(points),
            ", ".join(names),
        )


def _holds(ground: Ground, points: Array, crs: str) -> Array:
    x, y = shapely.get_coordinates(reproject(points, crs, ground.crs)).T
    return np.asarray(shapely.contains_xy(shapely.from_wkt(ground.wkt), x, y))
