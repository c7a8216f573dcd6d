"""The `landscapes` command."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

from ebia_dl.config.schema import Count, FilePath, validate
from ebia_dl.config.site import Area
from ebia_dl.geo.crs import WGS84
from ebia_dl.io.site_grid import read_area
from ebia_dl.labels.osm import CREDIT
from ebia_dl.outputs.run import Options, start_run
from ebia_dl.simulate.landscape import LandUse, write_landscape
from ebia_dl.simulate.openstreetmap import landscapes_from

log = logging.getLogger(__name__)


def landscapes(
    extract: str | Path,
    out: str | Path,
    *,
    count: int = 20,
    area: Sequence[float] | str | Path | None = None,
    **options: Unpack[Options],
) -> list[Path]:
    """Make landscapes for `pretrain` from an OpenStreetMap extract.

    Args:
        extract: an `.osm.pbf` file.
        out: the folder to write into.
        count: how many squares of 11.52 km to take. Those with the most villages come first.
        area: limits where villages are counted: a box in degrees, or a polygon file.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        The path of each landscape's raster. Its settlements are in a GeoPackage beside it.

    Raises:
        InputError: if the extract cannot be read, or has no villages.

    Examples:
        >>> rasters = ebia_dl.landscapes("portugal.osm.pbf", "runs/landscapes", count=10)
    """
    path = validate(FilePath, extract, "extract")
    count = validate(Count, count, "count")
    limit = validate(Area, area, "area")
    record = {"extract": path, "count": count, "area": limit}
    # A landscape is named by its UTM zone and corner, which are not known before the work.
    named_alike = validate(FilePath, out, "out").glob("32[67][0-9][0-9]_*_*")
    writes = [file.name for file in named_alike if file.suffix in (".tif", ".gpkg", ".qml")]
    with start_run("landscapes", out, record, options, writes=writes) as run:
        made = []
        for name, landscape in landscapes_from(path, count, limit and read_area(limit, WGS84)):
            write_landscape(run.folder / f"{name}.tif", landscape, CREDIT)
            roofs = landscape.land_use == LandUse.BUILDING
            outlined = landscape.grid.rasterize(landscape.settlements, landscape.grid.window)[roofs] > 0
            log.info("%s: %d settlements.", name, len(landscape.settlements))
            if roofs.any() and outlined.mean() < 0.5:
                log.warning(
                    "In %s, %.0f %% of the roofs lie outside any outline, and will be learnt as no "
                    "settlement. Delete its two files if whole villages lack one.",
                    name,
                    100 * (1 - outlined.mean()),
                )
            made.append(run.out / f"{name}.tif")
    return made
