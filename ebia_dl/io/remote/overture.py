"""Building footprints from Overture Maps' GeoParquet.

Its STAC catalogue names the latest release, whose `collections.parquet` gives each file's extent and address.
pyarrow reads the files, as it does in Overture's own client. That client is not used: it has its own retries
and no cache, and takes no other server.
"""

import io
import json
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from threading import Event
from urllib.parse import quote, unquote, urlsplit

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import shapely

from ebia_dl.common.atomic import atomic_write
from ebia_dl.common.hashing import digest
from ebia_dl.errors import UnavailableError
from ebia_dl.geo.grid import Bounds
from ebia_dl.io.remote.batch import fetch_all
from ebia_dl.io.remote.files import RemoteFile
from ebia_dl.io.remote.http import request, request_json, without_secrets
from ebia_dl.io.remote.last_answer import fresh_or_last_answer
from ebia_dl.io.remote.retry import BusyError, RefusedError, RemoteError, Service, WrongContentError
from ebia_dl.io.vectors.geoparquet import GeoParquet, meets
from ebia_dl.tiling.cache import cache_entry
from ebia_dl.tiling.remote_session import RemoteSession
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

CATALOGUE = "https://stac.overturemaps.org"
_BUILDINGS = "/theme=buildings/type=building/"
_RELEASE = r"(\d{4}-\d\d-\d\d\.\d+)/catalog\.json"  # in a link of the catalogue
_DAMAGED = (pa.ArrowException, OSError, ValueError, KeyError, TypeError)
_REMEDY = "Try again later, or download the footprints and give the file: reference.buildings=FILE."


@dataclass(frozen=True)
class Extract:
    """The buildings of one remote file that meet `boxes`."""

    href: str
    boxes: tuple[Bounds, ...]
    cache: Path

    @cached_property
    def path(self) -> Path:
        name = Path(urlsplit(self.href).path).stem
        return cache_entry(self.cache, "downloads", digest(self.href, self.boxes)) / f"{name}.parquet"

    def fetch(self, session: RemoteSession, cancelled: Event) -> None:
        """Write the whole of `path`, or raise a `RemoteError` and write nothing."""
        storage = Service(f"the storage at {urlsplit(self.href).netloc}", session, cancelled)
        kept = [np.empty(0, object)]
        try:
            file = GeoParquet(RemoteFile(self.href, storage))
            for group in file.groups_in(self.boxes):
                kept += [shapely.to_wkb(shapes[meets(shapes, self.boxes)]) for shapes in file.read(group)]
        except _DAMAGED as error:
            raise RefusedError(f"the file is damaged ({without_secrets(error)})") from error
        described = {
            "primary_column": "geometry",
            "columns": {"geometry": {"encoding": "WKB", "crs": file.crs}},
        }
        table = pa.table({"geometry": pa.array(np.concatenate(kept), pa.binary())})
        with atomic_write(self.path) as unfinished:
            pq.write_table(table.replace_schema_metadata({"geo": json.dumps(described)}), unfinished)


def find_extracts(boxes: tuple[Bounds, ...], url: str | None, runtime: Runtime) -> tuple[str, list[Extract]]:
    """The latest release, and what `boxes` need of it. The last answer serves when offline."""
    url = (url or CATALOGUE).rstrip("/").removesuffix("/catalog.json")
    ask = partial(_search, url, boxes, Service(f"the catalogue {url}", runtime.session))
    try:
        release, hrefs = fresh_or_last_answer(
            url, digest("overture", url, boxes), ask, (RemoteError,), runtime
        )
    except RemoteError as error:
        reason = error.__cause__ if isinstance(error.__cause__, BusyError) else error
        raise UnavailableError(
            f"Overture's catalogue at {url} gave no usable answer ({reason}).", _REMEDY
        ) from error
    return release, [Extract(href, boxes, runtime.cache) for href in hrefs]


def fetch_extracts(extracts: Sequence[Extract], session: RemoteSession) -> list[Path]:
    """All of them: the villages of a missing file would be learnt as open country."""
    if wanted := sum(not each.path.exists() for each in extracts):
        log.info("Downloading the area's building footprints from %d files of Overture Maps.", wanted)
    if failures := fetch_all({each.href: [each] for each in extracts}, session):
        raise UnavailableError(
            f"{len(failures)} of {len(extracts)} files of Overture's buildings could not be downloaded "
            f"({next(iter(failures.values()))}).",
            _REMEDY,
        )
    return [each.path for each in extracts]


def _search(url: str, boxes: Sequence[Bounds], service: Service) -> tuple[str, list[str]]:
    catalogue = service.call(partial(request_json, "GET", f"{url}/catalog.json"))
    if not isinstance(latest := catalogue.get("latest"), str):
        raise RefusedError("it names no latest release")
    try:
        return latest, _files_of(latest, url, boxes, service)
    except RefusedError as error:
        listed = re.findall(_RELEASE, json.dumps(catalogue.get("links", [])))
        if not (before := max((each for each in listed if each < latest), default=None)):
            raise
        hrefs = _files_of(before, url, boxes, service)
        log.warning("Overture's release %s has no usable index (%s), so %s is used.", latest, error, before)
        return before, hrefs


def _files_of(release: str, url: str, boxes: Sequence[Bounds], service: Service) -> list[str]:
    index = service.call(partial(_read_index, f"{url}/{quote(release, safe='')}/collections.parquet"))
    try:
        extents = {
            row["assets"]["aws"]["href"]: [row["bbox"][side] for side in ("xmin", "ymin", "xmax", "ymax")]
            for row in index.select(["assets", "bbox"]).to_pylist()
        }
        buildings = {href: shapely.box(*box) for href, box in extents.items() if _BUILDINGS in unquote(href)}
    except _DAMAGED as error:
        raise RefusedError(f"the index of release {release} has an unknown layout") from error
    if not buildings:
        raise RefusedError(f"the index of release {release} lists no buildings")
    return sorted(href for href, extent in buildings.items() if meets(extent, boxes))


def _read_index(url: str) -> pa.Table:
    with request("GET", url) as answer:
        content = answer.content
    try:
        return pq.read_table(io.BytesIO(content))
    except _DAMAGED:
        raise WrongContentError("an index that is not Parquet") from None
