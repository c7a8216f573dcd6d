"""Searching a STAC catalogue."""

import datetime as dt
import json
import logging
import warnings
from pathlib import Path
from typing import Any

from pystac import STACError, STACTypeError
from pystac_client import Client
from pystac_client.exceptions import APIError
from pystac_client.stac_api_io import StacApiIO
from pystac_client.warnings import DoesNotConformTo
from urllib3 import Retry

from ebia_dl.geo.grid import Bounds
from ebia_dl.geo.longitudes import wrapped
from ebia_dl.remote import patience
from ebia_dl.support.errors import InputError, suggest
from ebia_dl.support.files import digest, write_json

log = logging.getLogger(__name__)

Item = dict[str, Any]

CATALOGUES = {
    "planetary_computer": "https://planetarycomputer.microsoft.com/api/stac/v1",
    "earth_search": "https://earth-search.aws.element84.com/v1",
}
MAX_ITEMS = 50_000


def catalogue_url(name: str) -> str:
    if name.startswith(("http://", "https://")):
        return name
    if (key := name.lower().replace("-", "_")) not in CATALOGUES:
        raise InputError(f"stac: '{name}' is neither a URL nor a catalogue. {suggest(key, CATALOGUES)}")
    return CATALOGUES[key]


def search(
    catalogue: str, collection: str, bounds: Bounds, start: dt.date, end: dt.date, cache: Path
) -> list[Item]:
    """Every item that meets `bounds` (degrees) between two days. The last answer serves when offline.

    Cloud is left for the caller to filter: services differ in the filters that they honour, and a scene
    that was left out should be listed with its reason.
    """
    url = catalogue_url(catalogue)
    saved = cache / "searches" / f"{digest(url, collection, bounds, start, end)}.json"
    retry = Retry(
        patience.ATTEMPTS - 1, backoff_factor=patience.FIRST_WAIT_S, status_forcelist=patience.BUSY,
        allowed_methods=None,
    )  # fmt: skip
    try:
        with warnings.catch_warnings(action="ignore"):
            client = Client.open(url, stac_io=StacApiIO(max_retries=retry), timeout=patience.TIMEOUT_S)
            found = client.search(
                collections=[collection],
                bbox=wrapped(bounds),
                datetime=f"{start}/{end}",
                limit=100,
                max_items=MAX_ITEMS,
            )
            items = list({item["id"]: item for item in found.items_as_dicts()}.values())
    except (APIError, STACError, STACTypeError, DoesNotConformTo, ValueError, KeyError) as error:
        reason = " ".join(str(error).split())[:200]
        if not saved.exists():
            raise InputError(
                f"The catalogue {url} gave no usable answer for '{collection}' ({reason}). "
                "Check the address and the network, or try again later."
            ) from error
        log.warning("The catalogue %s did not answer, so its last answer was used.", url)
        return list(json.loads(saved.read_text(encoding="utf-8")))
    if len(items) >= MAX_ITEMS:
        raise InputError(f"'{collection}' has over {MAX_ITEMS:,} items here. Give a smaller area.")
    write_json(saved, items)
    return items


def item_date(item: Item) -> dt.date:
    properties = item["properties"]
    return dt.date.fromisoformat((properties.get("datetime") or properties["start_datetime"])[:10])
