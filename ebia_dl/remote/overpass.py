"""Asking Overpass for OpenStreetMap areas."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import geopandas as gpd
import osmnx
import requests
from osmnx._errors import InsufficientResponseError

from ebia_dl.geo.grid import Bounds
from ebia_dl.geo.placing import DEGREES
from ebia_dl.remote import patience
from ebia_dl.support.errors import InputError


def fetch_features(
    bounds: Bounds, tags: Mapping[str, Sequence[str]], url: str | None, cache: Path
) -> gpd.GeoDataFrame:
    """The features in `bounds` (degrees) that carry one of the tags; answers are cached."""
    url = (url or osmnx.settings.overpass_url).rstrip("/").removesuffix("/interpreter")
    with _settings(
        overpass_url=url,
        cache_folder=cache / "overpass",
        overpass_rate_limit=False,
        requests_kwargs={"hooks": {"response": _refuse_failure}},
    ):
        for _ in patience.attempts():
            try:
                return osmnx.features_from_bbox(bounds, {key: list(values) for key, values in tags.items()})
            except InsufficientResponseError:
                return gpd.GeoDataFrame(geometry=[], crs=DEGREES)
            except requests.RequestException as error:
                reason = " ".join(str(error).split())[:200]
    raise InputError(
        f"Overpass at {url} gave no whole answer ({reason}). Try again later, or download an extract and "
        "give it as the reference: {path: region.osm.pbf}."
    )


def _refuse_failure(response: requests.Response, **_: object) -> None:
    """Left alone, osmnx retries a busy server for ever, and takes a timed-out query for a whole one."""
    response.raise_for_status()
    if not response.is_redirect and "error" in (remark := response.json().get("remark", "")):
        raise requests.RequestException(remark)


@contextmanager
def _settings(**values: Any) -> Iterator[None]:
    before = {name: getattr(osmnx.settings, name) for name in values}
    vars(osmnx.settings).update(values)
    try:
        yield
    finally:
        vars(osmnx.settings).update(before)
