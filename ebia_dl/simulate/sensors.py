"""What lies between the ground and the numbers in a file: air, clouds, optics and detectors."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.imagery.scene_reader import ETM_TO_OLI
from ebia_dl.simulate.noise import fractal_noise, log_uniform, smooth_noise

CLEAR, DILATED, CLOUD, SHADOW, FILL = 21824, 21762, 22280, 23888, 1  # values of QA_PIXEL
SCAN_LINE_FAILURE = dt.date(2003, 5, 31)


def _by_band(*values: float) -> Array:
    return np.array(values, np.float32)[:, None, None]


RAYLEIGH = _by_band(0.068, 0.037, 0.02, 0.007, 0.001, 0)
AEROSOL = _by_band(1, 0.85, 0.7, 0.5, 0.22, 0.13)
CLOUD_TOP = _by_band(0.55, 0.55, 0.56, 0.6, 0.48, 0.36)


@dataclass(frozen=True)
class Sensor:
    blur: tuple[float, float]  # the range of the optics' and the resampling's spread, in pixels
    noise: float  # in reflectance
    step: float = 0.0  # the reflectance of one count, where it shows
    stripes: bool = False


SENSORS = {
    "tm": Sensor((0.48, 0.8), 0.002, 0.0025),
    "etm": Sensor((0.42, 0.72), 0.0018, 0.002, stripes=True),
    "oli": Sensor((0.4, 0.68), 0.0008),
    "msi": Sensor((0.25, 0.58), 0.0012),  # Sentinel-2
}


def add_haze(values: Array, sun: float, top_of_atmosphere: bool, random: np.random.Generator) -> Array:
    """Haze; or, in surface reflectance, what its correction got wrong. `sun` is the elevation's sine."""
    patchy = fractal_noise(values.shape[1:], random.uniform(30, 150), random)
    if not top_of_atmosphere:
        error = random.normal(0, 0.006) + log_uniform(0.0003, 0.004, random) * patchy
        return np.asarray(values * random.normal(1, 0.025) + AEROSOL * error, np.float32)
    haze = log_uniform(0.006, 0.05, random) * np.exp(log_uniform(0.02, 0.3, random) * patchy)
    path = (RAYLEIGH + AEROSOL * haze) / np.float32(sun**0.4)
    scattered = ndimage.uniform_filter(values, (1, 15, 15)) - values  # light from the ground nearby
    return np.asarray((values + 1.5 * path * scattered) * (0.96 - 2.4 * path).clip(0.3) + path, np.float32)


def add_clouds(
    values: Array, cover: float, resolution: float, random: np.random.Generator, grainy: bool = False
) -> tuple[Array, Array]:
    """The values with clouds on about `cover` of the ground, and a QA_PIXEL that misses their thin edges."""
    shape = values.shape[1:]
    if cover <= 0:
        return values, np.full(shape, CLEAR, np.uint16)
    field = fractal_noise(
        shape, log_uniform(400, 5000, random) / resolution, random, random.uniform(0.45, 0.7)
    )
    depth = field - np.quantile(field, 1 - cover)
    shade = np.roll(depth, (random.uniform(-900, 900, 2) / resolution).astype(int), (0, 1))
    sharpness = np.float32(log_uniform(0.15, 3, random))
    darkness = np.clip(shade * 2 * sharpness + 0.4, 0, 1) * min(2 * sharpness, 1)
    values = values * (1 - _by_band(0.25, 0.35, 0.45, 0.62, 0.7, 0.7) * darkness)
    tops = CLOUD_TOP * (1 + 0.15 * fractal_noise(shape, 8, random, 0.75).clip(-3, 3)) if grainy else CLOUD_TOP
    values += (tops - values) * np.clip(depth * sharpness + 0.2, 0, 1) ** 1.5
    quality = np.select([depth > 0, depth > -0.08, shade > 0], [CLOUD, DILATED, SHADOW], CLEAR)
    return values, quality.astype(np.uint16)


def apply_sensor_response(
    values: Array, sensor: Sensor, random: np.random.Generator, grainy: bool = False
) -> Array:
    """Blurred, a little out of place, noisy and counted."""
    spread = random.uniform(*sensor.blur)
    shift = random.normal(0, 0.12, 2)
    swir_blur = max(random.uniform(0.85, 1.2), 1) if grainy else random.uniform(1, 1.25)
    # Most products are resampled by cubic convolution, whose negative lobes sharpen them.
    lobes = max(random.uniform(-0.08, 0.16), 0) if grainy else 0
    recorded = np.empty_like(values)
    for number, band in enumerate(values):
        for axis in (0, 1):
            offsets = np.arange(-2, 3) - shift[axis] - random.normal(0, 0.06)
            kernel = np.exp(-0.5 * (offsets / (spread * (swir_blur if number > 3 else 1))) ** 2)
            kernel = np.convolve(kernel, [-lobes, 1 + 2 * lobes, -lobes])
            band = ndimage.correlate1d(band, kernel / kernel.sum(), axis, mode="nearest")
        recorded[number] = band
    recorded += (
        sensor.noise * log_uniform(0.5, 1.6, random) * random.standard_normal(values.shape, np.float32)
    )
    if sensor.step:
        recorded = np.rint(recorded / sensor.step) * np.float32(sensor.step)
    return recorded


def oli_to_etm(values: Array) -> Array:
    """OLI's surface reflectance as TM and ETM+ give it."""
    slopes, intercepts = np.array(list(ETM_TO_OLI.values()), np.float32).T[..., None, None]
    return np.asarray((values - intercepts) / slopes)


def scan_gaps(shape: tuple[int, ...], random: np.random.Generator) -> Array:
    """The wedges that Landsat 7 has missed since its scan-line corrector failed."""
    rows, cols = np.indices(shape)
    return np.asarray((rows + cols / 7 + random.uniform(0, 32)) % 32 < 3 + 8 * cols / shape[1])


def add_speckle(power: Array, random: np.random.Generator) -> Array:
    """Radar backscatter in dB, with speckle and the day's moisture."""
    moisture = 0.4 * smooth_noise(power.shape, 60, random)
    return np.asarray(10 * np.log10(power * random.gamma(12, 1 / 12, power.shape)) + moisture, np.float32)
