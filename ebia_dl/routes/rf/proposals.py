"""Objects for a person to label, as in Wang et al. 2025, §2.2.3."""

import math
from functools import partial

import geopandas as gpd
import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.config import ForestConfig
from ebia_dl.geo.grid import HECTARE, Window
from ebia_dl.geo.polygons import union_by_group
from ebia_dl.labels.legends import CLASSES, Cover
from ebia_dl.routes.protocol import LabelledSite
from ebia_dl.routes.rf import samples
from ebia_dl.routes.rf.object_features import FEATURES
from ebia_dl.routes.rf.pixels import fit_pixels
from ebia_dl.routes.rf.route import segment_objects
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.vectorise import polygonize

STRATA = ("built", "among built", "elsewhere")


def propose_objects(
    config: ForestConfig, example: LabelledSite, count: int, runtime: Runtime
) -> gpd.GeoDataFrame:
    """A third each of built objects, of others mostly ringed by built ones, and of the rest.

    Settlement objects are rare, and this gives about as many of them as of the others.
    """
    _, objects, described = segment_objects(fit_pixels(config, [example], runtime), example.inputs, runtime)
    grid = objects.ids.grid
    ringed = described.features[FEATURES.index("p_boundary")] > 0.5
    strata = np.select([objects.classes == Cover.BUILT, ringed], [0, 1], 2)
    weights = objects.pixels[1:] if config.draw == "area" else np.ones(len(strata) - 1)
    per_stratum = math.ceil(count / len(STRATA))
    random = np.random.default_rng(runtime.seed)
    chosen = samples.weighted_sample(strata[1:], weights, per_stratum, random) + 1
    traced = runtime.map(
        partial(_trace_objects, objects.ids, chosen), grid.tiles(runtime.tile_size), "Outlines"
    )
    pieces, owners = (np.concatenate(side) for side in zip(*traced, strict=True))
    outlines = grid.to_map(shapely.simplify(union_by_group(pieces, owners), 0))
    columns = {
        "stratum": np.array(STRATA)[strata[chosen]],
        "cover": [CLASSES[c].replace("trees", "natural_vegetation") for c in objects.classes[chosen]],
        "area_ha": shapely.area(outlines) / HECTARE,
    }
    return gpd.GeoDataFrame(columns, geometry=outlines, crs=grid.crs)


def _trace_objects(ids: Raster, chosen: Array, tile: Window) -> tuple[Array, Array]:
    values = ids.read(tile)
    here = np.intersect1d(values, chosen)
    pieces = [polygonize(values == number, tile) for number in here]
    owners = np.repeat(here, np.array([len(each) for each in pieces], int))
    return np.concatenate([np.empty(0, object), *pieces]), owners
