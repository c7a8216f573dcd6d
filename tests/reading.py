"""Sites read in this process, with no outputs written."""

import numpy as np
import rasterio
from builders import GRID, site_of

from ebia_dl.imagery.features.composite import make_unrounded_composite
from ebia_dl.imagery.scene import ROLES
from ebia_dl.imagery.site_imagery import fetch_imagery

NUMBERED = dict(zip(ROLES, range(1, 7), strict=True))
NAMED = dict(zip(ROLES, ROLES, strict=True))


def counts(values, dtype=np.int16):
    return np.rint(np.asarray(values) * 1e4).astype(dtype)


def stated(path, **keys):
    return {"path": path, "bands": NUMBERED, "scale": 1e-4} | keys


def strip(rows=4, grid=GRID):
    """True on the first rows."""
    return np.indices(grid.window.shape)[0] < rows


def write(path, values, driver="GTiff", grid=GRID, mask=None, descriptions=None, **keys):
    values = np.reshape(values, (-1, grid.height, grid.width))
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(
        path,
        "w",
        driver,
        grid.width,
        grid.height,
        len(values),
        grid.crs,
        grid.transform,
        values.dtype,
        **keys,
    ) as file:
        file.write(values)
        if mask is not None:
            file.write_mask(mask)
        if descriptions is not None:
            file.descriptions = tuple(descriptions)
    return path


def medians(site, runtime):
    """(band, y, x) of the composite's medians, and (y, x) of its clear observations."""
    imagery = fetch_imagery(site, runtime)
    composite, window = (
        make_unrounded_composite(imagery.series, imagery.mask_area, runtime),
        imagery.grid.window,
    )
    chosen = [composite.names.index(f"{role}_p50") for role in imagery.series.roles]
    return composite.read(window)[chosen], composite.observations(window)


def assert_reads(imagery, runtime, expected, observations=1, **keys):
    """That the site's medians are `expected`, and no data exactly where `observations` is 0."""
    values, seen = medians(site_of(imagery, **keys), runtime)
    np.testing.assert_array_equal(seen, np.broadcast_to(observations, expected.shape[1:]))
    np.testing.assert_allclose(values, np.where(seen > 0, expected, np.nan), atol=1.5e-4)
