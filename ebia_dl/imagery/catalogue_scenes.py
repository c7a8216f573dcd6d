"""The scenes that a site needs from a catalogue: first what they are, then their download."""

import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import geopandas as gpd
import shapely

from ebia_dl.config import Site, Source
from ebia_dl.errors import NAMED, InputError, some_of
from ebia_dl.geo.crs import WGS84, square_km, with_margin
from ebia_dl.geo.grid import Bounds
from ebia_dl.imagery.discovery import apply_source_settings
from ebia_dl.imagery.products import stac
from ebia_dl.imagery.scene import OUT_OF_AREA, Band, Period, Scene, filter_by_date_and_cloud
from ebia_dl.imagery.tiers import skip_needless_tier_2
from ebia_dl.io.remote.batch import fetch_all
from ebia_dl.io.remote.catalogue import MissingCollectionError, footprint, search
from ebia_dl.io.remote.download import Download
from ebia_dl.io.remote.retry import OutageError, RemoteError
from ebia_dl.io.site_grid import grid_for_area, read_area
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

LANDSAT, SENTINEL_2 = "landsat-c2-l2", "sentinel-2-l2a"
_COLLECTIONS = {"blue": LANDSAT, "vv": "sentinel-1-rtc"}
COLUMNS = ["scene", "date", "files", "megabytes", "geometry"]
BYTES_A_PIXEL = 2
FEW_SCENES, FEW_SHARE = 3, 0.1  # so many may be lastingly missing, but never more than half


@dataclass(frozen=True)
class SceneSearch:
    """`scenes` are all that were found, with addresses for paths. Those not `unusable` are wanted."""

    source: Source
    scenes: Sequence[Scene]
    footprints: Mapping[str, shapely.Geometry]  # of each scene, within `bounds`
    bounds: Bounds
    runtime: Runtime
    paid_copies: frozenset[str]  # the scenes that a requester-pays bucket has too

    @property
    def wanted(self) -> list[Scene]:
        return [scene for scene in self.scenes if not scene.unusable]

    def table(self) -> gpd.GeoDataFrame:
        """One row a wanted scene, with the files that are not cached, and their size before compression."""
        rows = []
        for scene in self.wanted:
            files = sum(not each.path.exists() for each in self._downloads(scene))
            pixel_m = 30 if scene.overpass.startswith(("Landsat", "hls")) else 10
            shape = self.footprints[scene.name]
            size = files * square_km(shape) / pixel_m**2 * BYTES_A_PIXEL
            rows.append((scene.name, scene.date, files, size, shape))
        return gpd.GeoDataFrame(rows, columns=COLUMNS, crs=WGS84)

    def summary(self) -> str:
        table = self.table()
        uncached = table[table["files"] > 0]
        return (
            f"To download from {self.source.stac}: the area's part of {uncached['files'].sum():,} files of "
            f"{len(uncached):,} scenes, about {math.ceil(uncached['megabytes'].sum()):,} MB. "
            f"The cache, {self.runtime.cache}, has {len(table) - len(uncached):,} of {len(table):,} scenes."
        )

    def fetch(self) -> list[Scene]:
        """The scenes as local files of the area alone. One that the run does without comes back unusable."""
        groups = {scene.name: self._downloads(scene) for scene in self.wanted}
        if not all(each.path.exists() for group in groups.values() for each in group):
            log.info("%s", self.summary())
        session = self.runtime.session
        failures = fetch_all(groups, session, session.max_missing_scenes or 0)
        if not can_do_without(list(failures.values()), len(groups), session.max_missing_scenes):
            raise InputError(self._failure_message(failures))
        return [self._with_local_paths(scene, failures.get(scene.name)) for scene in self.scenes]

    def _download(self, band: Band) -> Download:
        source = self.source
        return Download(band.path, self.bounds, self.runtime.cache, source.sign, source.requester_pays)

    def _downloads(self, scene: Scene) -> list[Download]:
        return list(dict.fromkeys(map(self._download, scene.layers)))

    def _with_local_paths(self, scene: Scene, failure: RemoteError | None) -> Scene:
        def local(bands: Mapping[str, Band]) -> dict[str, Band]:
            return {key: replace(band, path=str(self._download(band).path)) for key, band in bands.items()}

        if failure:
            return replace(scene, unusable=f"unreadable ({failure})")
        if scene.unusable:
            return scene
        return replace(scene, bands=local(scene.bands), quality=local(scene.quality))

    def _failure_message(self, failures: Mapping[str, RemoteError]) -> str:
        names = list(failures)
        reasons = list(dict.fromkeys(map(str, failures.values())))
        message = (
            f"{len(names)} of {len(self.wanted)} scenes could not be downloaded from {self.source.stac}: "
            f"{some_of(names)} ({'; '.join(reasons[:NAMED])}). What has arrived is kept"
        )
        if any(isinstance(error, OutageError) for error in failures.values()):
            message += ", and the same command fetches the rest"
        if not self.source.requester_pays and self.paid_copies & set(names):
            return f"{message}. A requester-pays bucket has them too, which takes {stac.PAYING}."
        if len(names) == len(self.wanted):
            return f"{message}. Check the network and your access, or choose another 'stac'."
        return f"{message}. To go on without them, give max_missing_scenes={len(names)}."


def can_do_without(failures: Sequence[RemoteError], wanted: int, stated: int | None) -> bool:
    """Whether to go on without some of the `wanted` scenes. What an outage took, a rerun can still fetch."""
    if stated is not None:
        return len(failures) <= min(stated, max(wanted - 1, 0))
    is_outage = any(isinstance(error, OutageError) for error in failures)
    return not is_outage and len(failures) <= min(max(FEW_SCENES, FEW_SHARE * wanted), wanted / 2)


def search_scenes(
    site: Site, source: Source, period: Period, roles: Sequence[str], runtime: Runtime, margin_m: float
) -> SceneSearch:
    """Search the catalogue of `source`. Where its Landsat costs money, Sentinel-2 is the default."""
    if not (collection := source.collection or _COLLECTIONS.get(roles[0])):
        raise InputError(f"Name the 'collection' to read from {source.stac}.")
    try:
        return _search_collection(site, source, collection, period, runtime, margin_m)
    except stac.RequesterPaysError as error:
        if source.collection or source.bands or collection != LANDSAT:
            raise
        with suppress(MissingCollectionError, stac.RequesterPaysError):
            if (found := _search_collection(site, source, SENTINEL_2, period, runtime, margin_m)).wanted:
                log.warning(
                    "%s bills its Landsat to your AWS account, so its Sentinel-2 is used. Landsat takes %s.",
                    source.stac,
                    stac.PAYING,
                )
                return found
        raise InputError(f"{error} {source.stac} has no usable Sentinel-2 of {site.year} here.") from error


def _search_collection(
    site: Site, source: Source, collection: str, period: Period, runtime: Runtime, margin_m: float
) -> SceneSearch:
    assert source.stac is not None
    if site.area is None:
        raise InputError("area: a catalogue needs one. Give [west, south, east, north] or a polygon file.")
    area = read_area(site.area, WGS84)
    grid_for_area(area, site.resolution or 30)  # refuses one that is too large
    items = search(source.stac, collection, area.bounds, *period, runtime)
    bounds = with_margin(area.bounds, margin_m)
    footprints = {item["id"]: footprint(item, shapely.box(*bounds)) for item in items}
    shapely.prepare(area)
    scenes = []
    for item in items:
        scene = filter_by_date_and_cloud(
            apply_source_settings(stac.scene_of(item, source), source), period, site.composite.max_cloud
        )
        if not scene.unusable and not area.intersects(footprints[scene.name]):
            scene = replace(scene, unusable=OUT_OF_AREA)
        scenes.append(scene)
    if not source.tier2:
        scenes = skip_needless_tier_2(scenes, lambda scene: footprints[scene.name] & area)
    paid = frozenset(item["id"] for item in items if any(map(stac.paid_copy, item["assets"].values())))
    found = SceneSearch(source, scenes, footprints, bounds, runtime, paid)
    stac.check_payer(items, found.wanted, source)
    return found
