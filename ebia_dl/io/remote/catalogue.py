"""Searching a STAC catalogue."""

import datetime as dt
import json
import warnings
from contextlib import suppress
from functools import partial
from typing import Any
from urllib.parse import quote

import shapely
import shapely.affinity
from pystac import STACError, STACTypeError
from pystac_client import Client
from pystac_client.exceptions import APIError
from pystac_client.stac_api_io import StacApiIO
from pystac_client.warnings import DoesNotConformTo

from ebia_dl.common.hashing import digest
from ebia_dl.errors import InputError, suggest
from ebia_dl.geo.grid import Bounds
from ebia_dl.geo.longitudes import wrap_longitudes
from ebia_dl.geo.polygons import polygon_parts
from ebia_dl.io.remote.http import request_json, without_secrets
from ebia_dl.io.remote.last_answer import fresh_or_last_answer
from ebia_dl.io.remote.retry import RefusedError, RemoteError, Service
from ebia_dl.tiling.runtime import Runtime

Item = dict[str, Any]

CATALOGUES = {
    "planetary_computer": "https://planetarycomputer.microsoft.com/api/stac/v1",
    "earth_search": "https://earth-search.aws.element84.com/v1",
}
MAX_ITEMS = 50_000
FOOTPRINT_MARGIN = 0.05  # degrees; footprints are simplified
_UNUSABLE = (RemoteError, APIError, STACError, STACTypeError, DoesNotConformTo, ValueError, KeyError)


class MissingCollectionError(InputError):
    """The catalogue has no collection of that name."""


class _Transport(StacApiIO):
    """Sends pystac-client's requests as all others are sent."""

    def __init__(self, service: Service) -> None:
        super().__init__()
        self._service = service

    def request(
        self,
        href: str,
        method: str | None = None,
        headers: dict[str, str] | None = None,
        parameters: dict[str, Any] | None = None,
    ) -> str:
        method = (method or "GET").upper()
        keys: dict[str, Any] = {"headers": headers, "params" if method == "GET" else "json": parameters}
        return json.dumps(self._service.call(partial(request_json, method, href, **keys)))


def catalogue_url(name: str) -> str:
    if name.startswith(("http://", "https://")):
        return name
    if (key := name.lower().replace("-", "_")) not in CATALOGUES:
        raise InputError(f"stac: '{name}' is neither a URL nor a catalogue. {suggest(key, CATALOGUES)}")
    return CATALOGUES[key]


def search(
    catalogue: str, collection: str, bounds: Bounds, start: dt.date, end: dt.date, runtime: Runtime
) -> list[Item]:
    """Every item that meets `bounds` (degrees) between two days. The last answer serves when offline.

    Cloud is left for the caller to filter: services differ in the filters that they honour, and a scene
    that was left out should be listed with its reason.
    """
    url = catalogue_url(catalogue)
    transport = _Transport(Service(f"the catalogue {url}", runtime.session))

    def ask() -> list[Item]:
        try:
            return _items(url, transport, collection, bounds, f"{start}/{end}")
        except RefusedError:
            _check_collection(url, transport, collection)
            raise

    try:
        key = digest(url, collection, bounds, start, end)
        return list(fresh_or_last_answer(url, key, ask, _UNUSABLE, runtime))
    except _UNUSABLE as error:
        reason = without_secrets(error.__cause__ or error)
        raise InputError(
            f"The catalogue {url} gave no usable answer for '{collection}' ({reason}). "
            "Check the address and the network, or try again later."
        ) from error


def _items(url: str, transport: _Transport, collection: str, bounds: Bounds, period: str) -> list[Item]:
    with warnings.catch_warnings(action="ignore"):
        found = Client.open(url, stac_io=transport).search(
            collections=[collection],
            bbox=wrap_longitudes(bounds),
            datetime=period,
            limit=100,
            max_items=MAX_ITEMS,
        )
        items = list({item["id"]: item for item in found.items_as_dicts()}.values())
    if len(items) >= MAX_ITEMS:
        raise InputError(f"'{collection}' has over {MAX_ITEMS:,} items here. Give a smaller area.")
    if not items:
        _check_collection(url, transport, collection)
    return items


def _check_collection(url: str, transport: _Transport, collection: str) -> None:
    """Catalogues answer a search of a collection that they lack as one that found nothing."""
    listing = f"{url.rstrip('/')}/collections"
    with suppress(*_UNUSABLE):  # then nothing is known of its collections
        try:
            transport.request(f"{listing}/{quote(collection, safe='')}")
        except RefusedError as error:
            names = [each["id"] for each in json.loads(transport.request(listing))["collections"]]
            if error.status == 404 and collection not in names:
                advice = suggest(collection, names)
                raise MissingCollectionError(
                    f"The catalogue {url} has no collection '{collection}'. "
                    f"{advice if len(advice) < 300 else f'{listing} lists those that it has.'}"
                ) from error


def footprint(item: Item, area: shapely.Geometry) -> shapely.Geometry:
    """The part of `area` (degrees) that an item may cover; all of it, where the item does not say."""
    try:
        parts = polygon_parts(shapely.make_valid(shapely.from_geojson(json.dumps(item["geometry"]))))
    except (KeyError, shapely.errors.GEOSException):
        return area
    west, _, east, _ = shapely.bounds(parts).reshape(-1, 4).T
    if not len(parts) or (east - west > 180).any():  # perhaps drawn the wrong way round the world
        return area
    grown = shapely.union_all(shapely.buffer(parts, FOOTPRINT_MARGIN, quad_segs=1))
    turns = [shapely.affinity.translate(grown, turn) for turn in (-360, 0, 360)]
    return area.intersection(shapely.union_all(turns))


def item_date(item: Item) -> dt.date:
    properties = item["properties"]
    return dt.date.fromisoformat((properties.get("datetime") or properties["start_datetime"])[:10])
