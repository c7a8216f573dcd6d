"""What a satellite sees of a surface."""

import datetime as dt
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Grid
from ebia_dl.simulate import sensors
from ebia_dl.simulate.materials import BACKSCATTER_DB, VARIANTS, Material
from ebia_dl.simulate.noise import fractal_noise, smooth_noise
from ebia_dl.simulate.spectra import Palette, days_since_midwinter
from ebia_dl.simulate.surface import ROOFS, Surface

_SKYLIGHT = np.array([0.42, 0.33, 0.26, 0.2, 0.12, 0.1], np.float32)[:, None, None]  # what a shadow keeps
# How clutter changes the bands: lighter, greener, drier.
_CLUTTER = np.array([[1, 1, 1, 0.9, 0.9, 0.9], [-0.5, -0.2, -0.8, 0.6, 0, -0.6], [0, 0, 0.2, 0, 0.5, 0.6]])
_HEIGHTS = {Material.BROADLEAF: 0.7, Material.CONIFER: 1.0, Material.ROOF: 1.0, Material.HALL_ROOF: 1.0}


@dataclass(frozen=True)
class Overpass:
    date: dt.date
    sensor: str  # one of `sensors.SENSORS`
    top_of_atmosphere: bool = False
    cloud_cover: float = 0.0


class Renderer:
    """Shows one surface on pixels of `resolution`, a multiple of its cells' size.

    A pixel is the mean of its cells' spectra, so the cells are counted once, and each date is one product of
    a sparse matrix with that date's spectra.
    """

    def __init__(
        self, surface: Surface, resolution: float, latitude: float, random: np.random.Generator
    ) -> None:
        self.factor = round(resolution / surface.grid.resolution)
        self.latitude = latitude
        self.region = surface.region
        height, width = (side // self.factor for side in surface.kind.shape)
        self.grid: Grid = replace(surface.grid, resolution=resolution, height=height, width=width)
        material = surface.material
        grain = 1 + _roughness(material) * smooth_noise(material.shape, 2, random).clip(-2, 2)
        self._lit = self._cell_counts(surface.kind, grain)
        self._shaded = self._cell_counts(surface.kind, grain * _shadows(material, random))
        self._dry_land = 1 - self.mean_of(material == Material.WATER)
        self._power = self.mean_of((10 ** (BACKSCATTER_DB / 10))[material])

        shape, built = (height, width), self.mean_of(np.isin(material, ROOFS))
        self._vigour = random.uniform(0.15, 0.5) * fractal_noise(shape, 300 / resolution, random, 0.7)
        self._soil_tone = random.uniform(0.03, 0.13) * fractal_noise(shape, 700 / resolution, random, 0.7)
        quarters = fractal_noise(shape, 250 / resolution, random, 0.6) * ndimage.gaussian_filter(built, 1)
        self._roof_tone = np.exp(random.uniform(0, 0.6) * quarters)  # one quarter is roofed unlike the next
        level = self._dry_land * (1 - 6 * ndimage.gaussian_filter(built, 3)).clip(0.3, 1)
        self._slope = self.region.relief * level * _slopes(shape, resolution, random)
        self.built_over = self.mean_of(surface.kind != surface.unbuilt)
        self._clutter: Array | float = 1
        self.draw_clutter(random)

    def draw_clutter(self, random: np.random.Generator) -> None:
        """Sheds, cars and single trees come and go, so another year may have others."""
        if self.region.grainy:
            self._clutter = _clutter(self.built_over, self._dry_land, self.region.clutter, random)

    def mean_of(self, cells: Array) -> Array:
        """Each pixel's mean of a value that its cells have."""
        size, height, width = self.factor, self.grid.height, self.grid.width
        rows = cells[: height * size, : width * size].reshape(height, size, -1).sum(1, np.float32)
        return np.asarray(rows.reshape(height, width, size).sum(2) / size**2)

    def _cell_counts(self, kinds: Array, weights: Array) -> sparse.csr_array:
        size, height, width = self.factor, self.grid.height, self.grid.width

        def by_pixel(cells: Array) -> Array:
            return (
                cells[: height * size, : width * size]
                .reshape(height, size, width, size)
                .swapaxes(1, 2)
                .ravel()
            )

        starts = np.arange(height * width + 1) * size**2
        matrix = sparse.csr_array(
            (by_pixel(weights) / size**2, by_pixel(kinds).astype(np.int32), starts),
            (height * width, len(Material) * VARIANTS),
        )
        matrix.eliminate_zeros()
        matrix.sum_duplicates()
        return matrix

    def ground(self, palette: Palette, date: dt.date) -> Array:
        """(band, y, x) reflectance under a clear sky, with the day's shadows."""
        today, sun = palette.on(date), self.sun(date)
        table = np.concatenate([today.reflectance, today.by_vigour, today.soil], -1).reshape(-1, 18)
        values, by_vigour, soil = (self._lit @ table).T.reshape(3, 6, *self.grid.window.shape)
        in_shadow = (self._shaded @ table[:, :6]).T.reshape(values.shape)
        length = np.float32(np.sqrt(1 - sun**2) / sun)  # of a shadow, for a height of 1
        values = values * self._roof_tone + by_vigour * self._vigour + soil * self._soil_tone
        values *= self._clutter
        values -= in_shadow * (1 - _SKYLIGHT) * min(0.2 + 0.55 * length, 1.15)
        sunlit = (1 + self._slope * length).clip(0, 2)
        return np.asarray((values * (_SKYLIGHT + (1 - _SKYLIGHT) * sunlit)).clip(0.002), np.float32)

    def sun(self, date: dt.date) -> float:
        """The sine of the sun's elevation at half past ten."""
        tilt = -0.409 * np.cos(2 * np.pi * (days_since_midwinter(date, self.region.southern) + 10) / 365)
        latitude = np.radians(abs(self.latitude))
        return float(max(np.sin(latitude) * np.sin(tilt) + 0.92 * np.cos(latitude) * np.cos(tilt), 0.25))

    def scene(self, palette: Palette, overpass: Overpass, random: np.random.Generator) -> tuple[Array, Array]:
        """(band, y, x) reflectance, and QA_PIXEL."""
        sensor = sensors.SENSORS[overpass.sensor]
        sun, grainy = self.sun(overpass.date), self.region.grainy
        values = self.ground(palette, overpass.date)
        values, quality = sensors.add_clouds(
            values, overpass.cloud_cover, self.grid.resolution, random, grainy
        )
        values = sensors.add_haze(values, sun, overpass.top_of_atmosphere, random)
        if sensor.stripes and overpass.date > sensors.SCAN_LINE_FAILURE:
            quality[sensors.scan_gaps(quality.shape, random)] = sensors.FILL
        return sensors.apply_sensor_response(values, sensor, random, grainy), quality

    def radar(self, random: np.random.Generator) -> Array:
        """VV in dB."""
        return sensors.add_speckle(ndimage.gaussian_filter(self._power, 0.45) * np.exp(self._slope), random)


def _roughness(material: Array) -> Array:
    """How much a cell's brightness differs from that of the next."""
    spreads = np.full(len(Material), 0.035, np.float32)
    spreads[[Material.BROADLEAF, Material.CONIFER, Material.SHRUB, Material.ROCK, Material.SPOIL]] = 0.11
    spreads[[Material.ROOF, Material.PAVING, Material.GARDEN, Material.RANGELAND, Material.REEDS]] = 0.07
    return np.asarray(spreads[material])


def _clutter(built_over: Array, dry_land: Array, of_villages: float, random: np.random.Generator) -> Array:
    """(band, y, x) gains for what no map holds: sheds, cars, single trees, wet patches.

    Real villages differ from pixel to pixel far more than their roofs explain, in the infrared too.
    """
    rough_ground = np.exp(random.uniform(0, 0.7) * fractal_noise(built_over.shape, 25, random).clip(-2, 2))
    strength = of_villages * random.uniform(0.03, 0.16) * np.sqrt(built_over)
    strength += random.uniform(0, 0.04) * rough_ground * dry_land * (1 - built_over)
    fields = random.standard_normal((len(_CLUTTER), *built_over.shape), np.float32) * strength
    return np.asarray(np.exp(np.tensordot(_CLUTTER.T, fields, 1)), np.float32)


def _shadows(material: Array, random: np.random.Generator) -> Array:
    """How much of each cell a low sun leaves in the shadow of trees and houses."""
    heights = np.zeros(len(Material), np.float32)
    heights[list(_HEIGHTS)] = list(_HEIGHTS.values())
    height, direction = heights[material], random.choice([-1, 1], 2)
    cast = np.maximum(np.roll(height, direction[0], 0), 0.5 * np.roll(height, 2 * direction, (0, 1)))
    turned_away = np.float32(0.25) * (material == Material.ROOF)  # one side of a pitched roof
    return np.asarray((0.8 * (cast - height).clip(0) + turned_away) * np.float32(random.uniform(0.6, 1.05)))


def _slopes(shape: tuple[int, int], resolution: float, random: np.random.Generator) -> Array:
    """The gradient towards the sun, of unit variance, over ridges and valleys."""
    size = random.uniform(700, 2500) / resolution
    ridges = -abs(fractal_noise(shape, size, random, 0.42)) - 0.3 * abs(
        fractal_noise(shape, size / 3, random, 0.45)
    )
    down, across = np.gradient(ridges)
    slope = down + across
    return np.asarray(slope / slope.std(), np.float32)
