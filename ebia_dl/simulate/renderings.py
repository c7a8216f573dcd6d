"""Random renderings of landscapes with their true labels, to pretrain on."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.geo.crs import bounds_in_degrees
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.imagery.features.composite import PERCENTILES
from ebia_dl.imagery.features.percentiles import percentiles_over_time
from ebia_dl.labels.legends import Cover
from ebia_dl.simulate.landscape import SMALLEST, Landscape
from ebia_dl.simulate.materials import Material
from ebia_dl.simulate.noise import log_uniform, smooth_noise
from ebia_dl.simulate.region import CLIMATES, POLEWARD_DEGREES, draw_world_region
from ebia_dl.simulate.renderer import Overpass, Renderer
from ebia_dl.simulate.sensors import CLEAR, FILL, SENSORS
from ebia_dl.simulate.spectra import Palette
from ebia_dl.simulate.surface import Surface, make_surface
from ebia_dl.simulate.variations import vary_landscape

VERSION = 2  # of the cached renderings: raise it with any change to what a seed gives
RESOLUTIONS = {30: 0.72, 25: 0.08, 20: 0.2}  # and how often each is drawn
VIEWS = 5  # of one surface, which takes far longer to make than to show
SINGLE_DATES = 0.6  # their share of the views; the others are time series
MOST_DATES = 14
QUARTER_M, QUARTER_ROOFS = 250, 0.075  # a square of this side with this share of houses is no lone farm
# How often each of `CLIMATES` is drawn. Any may fall on any landscape.
_CHANCES_POLEWARD = (0.62, 0.13, 0.17, 0.05, 0.03)
_CHANCES_ELSEWHERE = (0.08, 0.13, 0.38, 0.3, 0.11)


@dataclass(frozen=True)
class Rendering:
    grid: Grid
    composites: list[Array]  # (percentile, band, y, x); a single date has one percentile. NaN where unseen.
    cover: Array  # (class, y, x) shares
    built_over: Array  # (y, x): the share under houses, their plots and roads, in a settlement or not
    settlements: Array
    labelled: Array  # (y, x): false on quarters that the map gives no outline


@dataclass(frozen=True)
class Scenery:
    """A part of a landscape in some region, and the pixels on which it is shown."""

    surface: Surface
    settlements: Array
    resolution: float
    latitude: float


def render_at_random(landscape: Landscape, random: np.random.Generator) -> Rendering:
    """A part of `landscape` in a random region, seen in several ways, each with colours of its own."""
    scenery = draw_scenery(landscape, random)
    renderer = Renderer(scenery.surface, scenery.resolution, scenery.latitude, random)
    return with_labels(scenery, renderer, [draw_view(renderer, random) for _ in range(VIEWS)])


def draw_scenery(landscape: Landscape, random: np.random.Generator) -> Scenery:
    part = landscape.crop(_window_with_settlements(landscape, random))
    latitude = bounds_in_degrees(part.grid)[1]
    chances = _CHANCES_POLEWARD if abs(latitude) > POLEWARD_DEGREES else _CHANCES_ELSEWHERE
    climate = str(random.choice(list(CLIMATES), p=chances))
    part, region = vary_landscape(part, draw_world_region(latitude, random, climate), random)
    surface = make_surface(part, region, random)
    resolution = float(random.choice(list(RESOLUTIONS), p=list(RESOLUTIONS.values())))
    return Scenery(surface, part.settlements, resolution, latitude)


def draw_view(renderer: Renderer, random: np.random.Generator, palette: Palette | None = None) -> Array:
    """The composite of one date or of several. With no `palette`, it has colours of its own."""
    dates = 1 if random.random() < SINGLE_DATES else round(log_uniform(2, MOST_DATES, random))
    palette = palette or Palette(renderer.region, random)
    return composite_of(np.stack(list(_scenes(renderer, palette, dates, random))))


def with_labels(scenery: Scenery, renderer: Renderer, views: list[Array]) -> Rendering:
    surface, settlements = scenery.surface, scenery.settlements
    classes = surface.cover()
    cover = np.stack([renderer.mean_of(classes == each) for each in Cover])
    houses = renderer.mean_of(surface.material == Material.ROOF)
    labelled = ~_quarters_without_outline(houses, settlements, renderer.grid)
    return Rendering(renderer.grid, views, cover, renderer.built_over, settlements, labelled)


def _quarters_without_outline(houses: Array, settlements: Array, grid: Grid) -> Array:
    """Where houses stand as close as in a village. To call that open country would teach a falsehood."""
    outside = grid.rasterize(settlements, grid.window) == 0
    beyond_the_rim = ndimage.minimum_filter(outside, 3)
    density = ndimage.uniform_filter(houses * beyond_the_rim, round(QUARTER_M / grid.resolution))
    return np.asarray(outside & ndimage.maximum_filter(density > QUARTER_ROOFS, 5))


def composite_of(stack: Array) -> Array:
    """(date, band, y, x) to (percentile, band, y, x)."""
    if len(stack) == 1:
        return stack
    return percentiles_over_time(stack, PERCENTILES)


def _window_with_settlements(landscape: Landscape, random: np.random.Generator) -> Window:
    """The more settled of two random windows."""
    grid = landscape.grid
    corners = random.integers([grid.height - SMALLEST + 1, grid.width - SMALLEST + 1], size=(2, 2))
    windows = [Window(row, col, SMALLEST, SMALLEST) for row, col in corners.tolist()]
    boxes = [grid.box(window) for window in windows]
    settled = [np.sqrt(shapely.area(shapely.intersection(box, landscape.settlements))).sum() for box in boxes]
    return windows[int(np.argmax(settled))]


def _scenes(renderer: Renderer, palette: Palette, dates: int, random: np.random.Generator) -> Iterator[Array]:
    """Scenes as a reader gives them: NaN where they are masked, if they come with a mask."""
    sensor = str(random.choice(list(SENSORS))) if renderer.grid.resolution == 30 else "msi"
    top_of_atmosphere = random.random() < 0.4
    masked = random.random() < (0.5 if dates == 1 else 0.9)
    year = int(random.integers(1990, 2002 if dates == 1 else 2024))
    striped = dates > 2 and sensor != "msi" and random.random() < 0.3  # few dates, most with scan gaps
    year = 2009 if striped else year
    for _ in range(dates):
        if striped:
            sensor = "etm" if random.random() < 0.8 else "tm"
        date = dt.date(year, 1, 1) + dt.timedelta(int(random.integers(730)))
        cloudy = random.random() < (0.3 if dates == 1 else 0.5)
        most_cover = 0.15 if dates == 1 else 0.5
        cover = log_uniform(0.005, most_cover, random) if cloudy else 0
        values, quality = renderer.scene(palette, Overpass(date, sensor, top_of_atmosphere, cover), random)
        unseen = (masked & (quality != CLEAR)) | (quality == FILL)
        if dates == 1 and random.random() < 0.15:  # the edge of a scene, or a mask's false alarms
            unseen |= smooth_noise(quality.shape, log_uniform(4, 120, random), random) > random.uniform(
                1, 2.3
            )
        yield np.where(unseen, np.float32(np.nan), values)
