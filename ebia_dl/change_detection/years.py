"""The imagery of each year of a series. No scene counts for two years, which would then look alike."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ebia_dl.config import Site
from ebia_dl.errors import InputError
from ebia_dl.imagery.early_search import search_imagery
from ebia_dl.imagery.selection import periods_apart
from ebia_dl.imagery.site_imagery import SiteImagery, fetch_imagery
from ebia_dl.io.site_grid import shared_grid
from ebia_dl.tiling.runtime import Runtime


@contextmanager
def naming(year: int) -> Iterator[None]:
    """Say of a mistake which year it is in."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{year}: {error}") from error


def search_years(site: Site, years: Sequence[int], runtime: Runtime) -> None:
    """Refuse a year for which the catalogues have no scene, before any download."""
    for year, limits in periods_apart(years).items():
        with naming(year):
            search_imagery(replace(site, year=year), runtime, limits)


def fetch_years(site: Site, years: Sequence[int], runtime: Runtime) -> dict[int, SiteImagery]:
    """Each year's imagery, on the ground that they share. A year with no scene of its own is refused."""
    found = {}
    for year, limits in periods_apart(years).items():
        with naming(year):
            found[year] = fetch_imagery(replace(site, year=year), runtime, limits)
    _require_own_scenes(found)
    grid = shared_grid([imagery.grid for imagery in found.values()])
    return {year: replace(imagery, given_grid=grid) for year, imagery in found.items()}


def _require_own_scenes(found: Mapping[int, SiteImagery]) -> None:
    """A file with no date, or a composite of a span of years, would serve for any year that is asked for."""
    year_of: dict[tuple[str, int], int] = {}
    for year, imagery in found.items():
        with naming(year):
            scenes = imagery.selection.require(imagery.site.name).used
        for band in (band for scene in scenes for band in scene.bands.values()):
            if (other := year_of.setdefault((band.path, band.index), year)) != year:
                raise InputError(
                    f"{Path(band.path).name} would count for both {other} and {year}, so no change could "
                    "show. Give each year its own imagery, with that one year in its name."
                )
