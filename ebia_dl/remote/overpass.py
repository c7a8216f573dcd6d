"""Asking Overpass for OpenStreetMap's elements, within its usage policy."""

import json
import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from ebia_dl.atomic import atomic_write
from ebia_dl.errors import InputError
from ebia_dl.execution.cache import cache_entry
from ebia_dl.execution.remote_session import RemoteSession
from ebia_dl.geo.grid import Bounds
from ebia_dl.hashing import digest
from ebia_dl.remote.http import SILENCE_S, request_json, without_secrets
from ebia_dl.remote.retry import BusyError, RefusedError, RemoteError, Service

log = logging.getLogger(__name__)

Element = dict[str, Any]
Tags = Mapping[str, Sequence[str]]

PUBLIC_SERVER = "https://overpass-api.de/api"
LEAST_WAIT_S = 30  # that its operators ask for after a 429
QUERY_S = 180


def fetch_elements(
    boxes: Sequence[Bounds], areas: Tags, nodes: Tags, url: str | None, cache: Path
) -> list[Element]:
    """The ways and relations that carry a tag of `areas`, with their parts, and the nodes of `nodes`.

    It takes one query, whose answer is cached if it is whole.
    """
    url = (url or PUBLIC_SERVER).rstrip("/").removesuffix("/interpreter")
    query = _query(boxes, areas, nodes)
    saved = cache_entry(cache, "overpass", f"{digest(url, query)}.json")
    with suppress(OSError, ValueError):
        return list(json.loads(saved.read_text(encoding="utf-8")))
    log.info("Asking Overpass at %s for the outlines of OpenStreetMap.", url)
    service = Service(f"Overpass at {url}", RemoteSession(), least_wait_s=LEAST_WAIT_S)
    try:
        elements = service.call(partial(_post_query, url, query))
    except RemoteError as error:
        reason = f"{service.name} gave no whole answer: {error}" if isinstance(error, RefusedError) else error
        raise InputError(
            f"{reason}. Try again later, or download an extract and give it as the reference: "
            "region.osm.pbf. 'ebia map' does without outlines with reference=false."
        ) from error
    with atomic_write(saved) as unfinished:
        unfinished.write_text(json.dumps(elements), encoding="utf-8")
    return elements


def _query(boxes: Sequence[Bounds], areas: Tags, nodes: Tags) -> str:
    statements = [
        f'{kind}["{key}"~"^({"|".join(values)})$"]({south:.6f},{west:.6f},{north:.6f},{east:.6f});'
        for west, south, east, north in boxes
        for kind, tags in (("way", areas), ("relation", areas), ("node", nodes))
        for key, values in tags.items()
    ]
    return f"[out:json][timeout:{QUERY_S}];({''.join(statements)});(._;>;);out qt;"


def _post_query(url: str, query: str) -> list[Element]:
    answer = request_json("POST", f"{url}/interpreter", QUERY_S + SILENCE_S, data={"data": query})
    # A query that fails on its way still has status 200, and the elements that were found until then.
    if "error" in (remark := str(answer.get("remark", ""))):
        too_heavy = re.search("Query timed out|out of memory", remark)
        raise (RefusedError if too_heavy else BusyError)(without_secrets(remark))
    if not isinstance(elements := answer.get("elements"), list):
        raise RefusedError("it lists no elements")
    return elements
