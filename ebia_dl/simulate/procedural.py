"""A landscape drawn by procedure: a river, woods, roads, and villages of several forms along them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse, spatial
from scipy.sparse.csgraph import minimum_spanning_tree
from shapely.affinity import translate
from shapely.ops import substring

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Grid
from ebia_dl.geo.polygons import geometry_array, polygon_parts
from ebia_dl.simulate.landscape import Landscape, LandUse
from ebia_dl.simulate.noise import fractal_noise, log_uniform

VILLAGES_PER_KM2 = 1.25
NEAREST_M = 560  # between the middles of two villages
FORMS = {"clustered": 0.45, "linear": 0.35, "scattered": 0.2}
TOWN_RADIUS_M = 430
PLOT_M = 24  # from a house to the outline
FOREVER = 9999


@dataclass(frozen=True)
class Village:
    outline: shapely.Polygon
    form: str
    appears: int
    vanishes: int

    def stands_in(self, year: int) -> bool:
        return self.appears <= year < self.vanishes


def draw_landscape(grid: Grid, random: np.random.Generator) -> tuple[Landscape, list[Village]]:
    """A landscape with all the villages that ever stood in it, and their histories."""
    river = _river(grid, random)
    places = _village_places(grid, river, random)
    roads, tracks = _roads(places, grid, random)
    road_index = shapely.STRtree(roads)
    villages: list[Village] = []
    streets, houses = [], []
    for number, place in enumerate(shapely.points(places)):
        form = str(random.choice(list(FORMS), p=list(FORMS.values()))) if number else "town"
        own_streets = _streets(form, place, roads[road_index.query(place, "dwithin", 1)], random)
        own_houses = geometry_array(
            house for street in own_streets for house in _houses(form, street, random)
        )
        outline = _outline(own_houses)
        taken = [river, *(village.outline for village in villages)]
        if shapely.dwithin(outline, taken, 90).any() or not grid.box().contains(outline):
            continue
        villages.append(Village(outline, form, *_lifetime(len(villages), random)))
        streets += [street.intersection(outline) for street in own_streets]
        houses += list(own_houses[shapely.intersects(outline, own_houses)])

    outlines = geometry_array(village.outline for village in villages)
    land_use = np.zeros(grid.window.shape, np.uint8)
    land_use[fractal_noise(land_use.shape, 1100 / grid.resolution, random, 0.45) > 1.15] = LandUse.FOREST
    land_use[fractal_noise(land_use.shape, 500 / grid.resolution, random, 0.35) > 2.45] = LandUse.WATER
    layers = {
        LandUse.GRASS: [river.buffer(110)],
        LandUse.WETLAND: [river.buffer(60).intersection(translate(river, 90, 40).buffer(70))],
        LandUse.RESIDENTIAL: outlines,
        LandUse.WATER: [river.buffer(random.uniform(14, 30))],
        LandUse.TRACK: shapely.buffer(tracks, 2),
        LandUse.ROAD: [
            *shapely.buffer(roads, random.choice([3, 3, 5], len(roads))),
            *shapely.buffer(streets, 2.5),
        ],
        LandUse.BUILDING: houses,
    }
    for use, shapes in layers.items():
        land_use[grid.rasterize(polygon_parts(geometry_array(shapes)), grid.window) > 0] = use
    return Landscape(grid, land_use, outlines), villages


def _lifetime(number: int, random: np.random.Generator) -> tuple[int, int]:
    """Every tenth village is new, and every twelfth is cleared."""
    year = int(random.choice([2003, 2008, 2013]))
    if number % 10 == 3:
        return year, FOREVER
    return (0, year) if number % 12 == 6 else (0, FOREVER)


def winding_line(start: Array, end: Array, sway: float, random: np.random.Generator) -> shapely.LineString:
    """A line that strays from the straight one by about `sway` of its length."""
    step = end - start
    waves = np.arange(1, 4 + int(np.hypot(*(end - start)) / 450))[:, None]
    along = np.linspace(0, 1, 8 * len(waves))
    aside = (random.normal(0, sway, waves.shape) / waves**1.3 * np.sin(np.pi * waves * along)).sum(0)
    return shapely.LineString(start + along[:, None] * step + aside[:, None] * [-step[1], step[0]])


def _river(grid: Grid, random: np.random.Generator) -> shapely.LineString:
    west, south, east, north = grid.bounds()
    ends = south + (north - south) * random.uniform(0.1, 0.35, 2)
    return winding_line(np.array([west - 100, ends[0]]), np.array([east + 100, ends[1]]), 0.07, random)


def _village_places(grid: Grid, river: shapely.LineString, random: np.random.Generator) -> Array:
    """The town's middle, then those of the villages."""
    low, high = np.reshape(grid.bounds(), (2, 2))
    wanted = round(VILLAGES_PER_KM2 * np.prod(high - low) / 1e6)
    places = [low + (high - low) * [0.33, 0.7]]
    candidates = random.uniform(low + 260, high - 260, (30 * wanted, 2))
    for place in candidates[~shapely.dwithin(river, shapely.points(candidates), 260)]:
        distances = np.hypot(*(np.array(places) - place).T)
        if distances.min() > NEAREST_M and distances[0] > TOWN_RADIUS_M + NEAREST_M:
            places.append(place)
        if len(places) == wanted:
            break
    return np.array(places)


def _roads(places: Array, grid: Grid, random: np.random.Generator) -> tuple[Array, Array]:
    """Roads join all places by the shortest network, with some more links; tracks join other neighbours."""
    frame = grid.box().buffer(400, join_style="mitre").exterior
    beyond = shapely.get_coordinates(frame.segmentize(2500))[:-1]
    nodes = np.concatenate([places, beyond + random.normal(0, 50, beyond.shape)])
    corners = spatial.Delaunay(nodes).simplices
    pairs = np.unique(np.sort(corners[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    lengths = np.hypot(*(nodes[pairs[:, 0]] - nodes[pairs[:, 1]]).T)
    tree = minimum_spanning_tree(sparse.coo_matrix((lengths, tuple(pairs.T)), (len(nodes),) * 2)).tocsr()
    luck = random.random(len(pairs))
    is_road = (np.ravel(tree[pairs[:, 0], pairs[:, 1]]) > 0) | (luck < 0.15)
    lines = geometry_array(winding_line(nodes[a], nodes[b], 0.06, random) for a, b in pairs)
    return lines[is_road], lines[~is_road & (luck > 0.6)]


def _streets(
    form: str, place: shapely.Point, roads: Array, random: np.random.Generator
) -> list[shapely.LineString]:
    """The stretches of road and lane that a village's houses stand along."""
    outward = [road if road.project(place) < 1 else road.reverse() for road in roads]
    if form == "linear":
        return [substring(road, 0, min(random.uniform(150, 380), 0.42 * road.length)) for road in outward[:2]]
    radius = TOWN_RADIUS_M if form == "town" else log_uniform(75, 210, random)
    streets = [substring(road, 0, radius * random.uniform(0.7, 1.3)) for road in outward]
    middle, angle = np.array(place.coords[0]), random.uniform(0, np.pi)
    along, across = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    spacing = {"town": 48, "clustered": 62, "scattered": 85}[form]
    for offset in np.arange(-0.8 * radius, 0.8 * radius, spacing):
        before, after = np.sqrt(radius**2 - offset**2) * random.uniform(0.6, 1.15, 2)
        centre = middle + offset * across
        streets.append(winding_line(centre - before * along, centre + after * along, 0.04, random))
    return streets


def _houses(form: str, street: shapely.LineString, random: np.random.Generator) -> Iterator[shapely.Polygon]:
    spacing = {"town": 15, "clustered": 21, "linear": 19, "scattered": 38}[form] * random.uniform(0.8, 1.3)
    for distance in np.arange(0, street.length - 1, spacing):
        here, ahead = shapely.get_coordinates(
            shapely.line_interpolate_point(street, [distance, distance + 1])
        )
        along = ahead - here
        across = np.array([-along[1], along[0]])
        for side in (-1, 1):
            if random.random() < 0.85:
                length, depth = random.uniform([4, 3.5], [8.5, 6.5]) * (1.25 if form == "town" else 1)
                centre = here + side * across * random.uniform(10, 19) + along * random.normal(0, 3)
                corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * [length, depth]
                yield shapely.Polygon(centre + corners @ [along, across])


def _outline(houses: Array) -> shapely.Polygon:
    """Around the largest group of houses and their plots, with the gaps between them closed."""
    closed = shapely.union_all(shapely.buffer(shapely.centroid(houses), PLOT_M + 35, quad_segs=3)).buffer(-35)
    largest = max(polygon_parts(closed), key=shapely.area)
    return shapely.Polygon(largest.exterior).simplify(3)
