"""Asking Overpass for OpenStreetMap's elements, within its usage policy."""

import json
import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from ebia_dl.common.atomic import write_json
from ebia_dl.common.hashing import digest
from ebia_dl.errors import UnavailableError
from ebia_dl.geo.grid import Bounds
from ebia_dl.io.remote.http import SILENCE_S, request, without_secrets
from ebia_dl.io.remote.retry import BusyError, RefusedError, RemoteError, Service
from ebia_dl.tiling.cache import cache_entry
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

Element = dict[str, Any]
Tags = Mapping[str, Sequence[str]]

PUBLIC_SERVER = "https://overpass-api.de/api"
LEAST_WAIT_S = 30  # that its operators ask for after a 429
QUERY_S = 180
# A busy server answers 504 to the queries that claim most memory, and one that claims none claims 512 MiB.
USUAL_BYTES, MOST_BYTES = 2**27, 2**29


def fetch_elements(
    boxes: Sequence[Bounds], areas: Tags, nodes: Tags, url: str | None, runtime: Runtime
) -> list[Element]:
    """The ways and relations that carry a tag of `areas`, with their parts, and the nodes of `nodes`.

    It takes one query, whose answer is cached if it is whole. One that failed is not sent again in this run.
    """
    url = (url or PUBLIC_SERVER).rstrip("/").removesuffix("/interpreter")
    statements = _statements(boxes, areas, nodes)
    # Without the claim of memory, which does not change the answer.
    key = digest(url, f"[out:json][timeout:{QUERY_S}];{statements}")
    saved = cache_entry(runtime.cache, "overpass", f"{key}.json")
    with suppress(OSError, ValueError):
        return list(json.loads(saved.read_text(encoding="utf-8")))
    failures = runtime.session.failed_queries
    if key not in failures:
        log.info("Asking Overpass at %s for the outlines of OpenStreetMap.", url)
        service = Service(f"Overpass at {url}", runtime.session, least_wait_s=LEAST_WAIT_S)
        try:
            elements = _ask(service, url, statements)
        except RemoteError as error:
            is_refused = isinstance(error, RefusedError)
            failures[key] = f"{service.name} gave no whole answer: {error}." if is_refused else f"{error}."
        else:
            write_json(saved, elements, indent=None)
            return elements
    raise UnavailableError(
        failures[key], "Try again later, or download an extract and give it as the reference: region.osm.pbf."
    )


def _statements(boxes: Sequence[Bounds], areas: Tags, nodes: Tags) -> str:
    statements = [
        f'{kind}["{key}"~"^({"|".join(values)})$"]({south:.6f},{west:.6f},{north:.6f},{east:.6f});'
        for west, south, east, north in boxes
        for kind, tags in (("way", areas), ("relation", areas), ("node", nodes))
        for key, values in tags.items()
    ]
    return f"({''.join(statements)});(._;>;);out qt;"


def _ask(service: Service, url: str, statements: str) -> list[Element]:
    try:
        return service.call(partial(_post_query, url, statements, USUAL_BYTES))
    except RefusedError as error:
        if "out of memory" not in str(error):
            raise
    return service.call(partial(_post_query, url, statements, MOST_BYTES))


def _post_query(url: str, statements: str, maxsize: int) -> list[Element]:
    query = f"[out:json][timeout:{QUERY_S}][maxsize:{maxsize}];{statements}"
    try:
        with request("POST", f"{url}/interpreter", QUERY_S + SILENCE_S, data={"data": query}) as response:
            content = response.content
    except RefusedError as error:
        _check_not_repeated(error.body)
        raise
    try:
        answer = dict(json.loads(content))
    except (ValueError, TypeError):
        _check_not_repeated(content)
        raise BusyError("an answer that is not JSON") from None
    # A query that fails on its way still has status 200, and the elements that were found until then.
    if "error" in (remark := str(answer.get("remark", ""))):
        _check_not_repeated(remark.encode())
        too_heavy = re.search("Query timed out|out of memory", remark)
        raise (RefusedError if too_heavy else BusyError)(without_secrets(remark))
    if not isinstance(elements := answer.get("elements"), list):
        raise RefusedError("it lists no elements")
    return elements


def _check_not_repeated(message: bytes) -> None:
    """Overpass refuses a query that it has just been sent. It is sent again once that one must have ended."""
    if b"duplicate_query" in message:
        raise BusyError("the same query is still running", QUERY_S)
