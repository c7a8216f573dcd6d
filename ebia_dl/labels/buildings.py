"""A site's reference from building footprints: which to read, and the cache of their outlines."""

import logging
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.common.atomic import atomic_write
from ebia_dl.common.hashing import digest, size_and_mtime
from ebia_dl.config import Outlines, Site
from ebia_dl.config.site import OVERTURE
from ebia_dl.errors import InputError, UnavailableError, unless_checked
from ebia_dl.geo.crs import reproject, square_km, utm_zone
from ebia_dl.geo.grid import HECTARE, Bounds, Grid
from ebia_dl.io.vectors.footprints import footprint_files, read_footprints
from ebia_dl.io.vectors.reading import layer_metadata
from ebia_dl.labels.extent import MAX_SERVICE_KM2, bounds_for, boxes_around
from ebia_dl.labels.footprint_outlines import DerivedOutlines, derive_outlines
from ebia_dl.tiling.cache import cache_entry
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

OVERTURE_CREDIT = "Building footprints © OpenStreetMap contributors, Overture Maps Foundation, ODbL"
OUTLINES, DERIVED_FROM = "outlines", "DERIVED_FROM"  # the layer that `map` saves, and a key of its metadata
LARGE_HA, LARGEST_HA = 2, 100  # of a building
VERSION = 3  # of the cached outlines


@dataclass(frozen=True)
class FootprintReference:
    settlements: Array
    other_buildings: Array  # the outline of each group that is too small for a settlement
    buildings: int
    origin: str  # for messages


def origin_of(path: Path) -> str | None:
    """The footprints that the outlines in a file were made from, if `map` wrote it."""
    return layer_metadata(path, OUTLINES).get(DERIVED_FROM)


def check_overture_size(bounds: Bounds) -> None:
    if (size := square_km(shapely.box(*bounds))) > MAX_SERVICE_KM2:
        raise UnavailableError(
            f"Overture is asked for {MAX_SERVICE_KM2:,} km² at most, and this box has {size:,.0f}.",
            "Give a smaller 'reference_area', or download the footprints: reference.buildings=FILE.",
        )


def read_footprint_reference(site: Site, grid: Grid, runtime: Runtime) -> FootprintReference:
    """The outlines in and around the site, in the CRS of `grid`."""
    rule = site.reference
    assert rule is not None and rule.buildings is not None
    bounds = bounds_for(site, grid)
    boxes = boxes_around(bounds)
    if rule.buildings == OVERTURE:
        from ebia_dl.io.remote import overture  # so that work on local files does not wait for the clients

        check_overture_size(bounds)
        release, extracts = overture.find_extracts(boxes, rule.overture, runtime)
        files = overture.fetch_extracts(extracts, runtime.session)
        origin = f"Overture Maps' release {release}"
    else:
        files, origin = footprint_files(Path(rule.buildings)), Path(rule.buildings).name
    # In a CRS that no imagery decides, so that `map` can look at the outlines before it has any.
    zone = utm_zone(*shapely.box(*bounds).centroid.coords[0])
    key = digest(VERSION, [(str(file), size_and_mtime(file)) for file in files], boxes, rule)
    if not (saved := cache_entry(runtime.cache, "footprints", key) / "outlines.npz").exists():
        log.info("Making outlines from the buildings of %s.", origin)
        runtime.scratch.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=runtime.scratch) as folder:
            _save(saved, derive_outlines(_batches(files, boxes, rule, zone), rule, Path(folder), runtime))
    with np.load(saved) as stored:
        settlements, others = _unpacked(stored["settlements"]), _unpacked(stored["other_buildings"])
        count = int(stored["buildings"])
    settlements, others = (reproject(each, zone, grid.crs) for each in (settlements, others))
    return FootprintReference(settlements, others, count, origin)


def _batches(files: Sequence[Path], boxes: Sequence[Bounds], rule: Outlines, crs: str) -> Iterator[Array]:
    """The buildings. A file that holds much else is refused, once it has been read."""
    for file in files:
        count = lines = 0
        total_ha, large_ha = 0.0, list[float]()
        for found in read_footprints(file, boxes, rule.layer, rule.crs):
            shapes = shapely.get_parts(reproject(found.to_numpy(), found.crs.to_wkt(), crs))
            is_line = (shapely.get_dimensions(shapes) == 1) & ~shapely.is_closed(shapes)
            hectares = shapely.area(shapes) / HECTARE
            count += len(shapes)
            lines += is_line.sum()
            total_ha += hectares.sum()
            large_ha += hectares[hectares > LARGE_HA].tolist()
            yield shapes[~is_line & (hectares < LARGEST_HA)]
        is_land_use = len(large_ha) >= 3 and sum(large_ha) > total_ha / 2
        if not rule.checked and (lines > count / 10 or is_land_use or max(large_ha, default=0) > LARGEST_HA):
            raise InputError(
                f"Not all shapes of {file} are buildings: of {count:,}, {lines:,} are lines, and "
                f"{len(large_ha):,} are over {LARGE_HA} ha, as nearly no building is. Give only files of "
                "footprints, as with a pattern. Outlines of whole villages go in 'path'. "
                f"{unless_checked('reference')}"
            )


def _save(path: Path, outlines: DerivedOutlines) -> None:
    with atomic_write(path) as partial:
        np.savez(
            partial,
            settlements=_packed(outlines.settlements),
            other_buildings=_packed(outlines.other_buildings),
            buildings=outlines.buildings,
        )


def _packed(polygons: Array) -> Array:
    return np.frombuffer(shapely.GeometryCollection(list(polygons)).wkb, np.uint8)


def _unpacked(content: Array) -> Array:
    return np.asarray(shapely.get_parts(shapely.from_wkb(content.tobytes())))
