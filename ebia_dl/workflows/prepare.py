"""The `prepare` command."""

import json
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Unpack

import numpy as np

from ebia_dl.common.atomic import write_json
from ebia_dl.config.site_file import SiteLike, load_site
from ebia_dl.imagery.features.composite import Composite, composite_key, make_unrounded_composite
from ebia_dl.imagery.features.site_features import require_observations
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.io.rasters.fingerprint import fingerprint
from ebia_dl.io.rasters.geotiff import write_geotiff
from ebia_dl.outputs.run import Options, start_run
from ebia_dl.tiling.cache import cache_entry
from ebia_dl.tiling.raster import LazyRaster

FILES = "composite.tif", "observations.tif"


def prepare(site: SiteLike, out: str | Path, **options: Unpack[Options]) -> Path:
    """Write a site's `composite.tif`, and in `observations.tif` how often each pixel was seen clear.

    Args:
        site: a site file, its folder, the name of a config in `configs/site/`, or a `Site`.
        out: the folder to write into.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        The path of `composite.tif`.

    Raises:
        InputError: if no scene is usable, or no pixel was ever clear.

    Examples:
        >>> composite = ebia_dl.prepare("valley.yaml", "runs/composite")
    """
    site = load_site(site)
    with start_run("prepare", out, {"site": site}, options, writes=FILES) as run:
        imagery = fetch_imagery(site, run.runtime)
        # The cache holds the composite rounded, so it also notes where the full one was last written.
        key = composite_key(imagery.series, imagery.mask_area)
        note = cache_entry(run.runtime.cache, "composite", f"{key}.json")
        if earlier := _unchanged_output(note):
            for name in FILES:
                shutil.copyfile(earlier / name, run.folder / name)
        else:
            composite = make_unrounded_composite(imagery.series, imagery.mask_area, run.runtime)
            require_observations(composite, site.name, run.runtime.tile_size)
            _write(composite, run.folder, run.runtime.workers)
    write_json(note, {"folder": run.out, "fingerprint": _fingerprint(run.out)})
    return run.out / FILES[0]


def _write(composite: Composite, folder: Path, workers: int) -> None:
    write_geotiff(folder / FILES[0], composite, composite.names, np.nan, workers=workers)
    counts = LazyRaster(composite.grid, composite.key, composite.observations)
    write_geotiff(folder / FILES[1], counts, ["clear_observations"], None, workers=workers)


def _unchanged_output(note: Path) -> Path | None:
    with suppress(OSError, ValueError, KeyError):
        noted = json.loads(note.read_text(encoding="utf-8"))
        if noted["fingerprint"] == _fingerprint(folder := Path(noted["folder"])):
            return folder
    return None


def _fingerprint(folder: Path) -> str:
    return fingerprint(str(folder / name) for name in FILES)
