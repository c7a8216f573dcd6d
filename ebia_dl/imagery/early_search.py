"""Searching a site's catalogues before anything is downloaded."""

from ebia_dl.config import Site
from ebia_dl.imagery.catalogue_scenes import SceneSearch, search_scenes
from ebia_dl.imagery.scene import ROLES, Period
from ebia_dl.imagery.selection import Selection
from ebia_dl.imagery.site_imagery import ALL_TIME, SURROUNDINGS_M, period_of
from ebia_dl.tiling.runtime import Runtime


def search_imagery(site: Site, runtime: Runtime, limits: Period = ALL_TIME) -> list[SceneSearch]:
    """Search the site's catalogues, so that a year without imagery is refused before any long work."""
    period = period_of(site, limits)
    searches = [
        search_scenes(site, source, period, ROLES, runtime, SURROUNDINGS_M)
        for source in site.imagery
        if source.stac
    ]
    if len(searches) == len(site.imagery):
        scenes = [scene for search in searches for scene in search.scenes]
        wanted = [scene for search in searches for scene in search.wanted]
        Selection(period, wanted, [scene for scene in scenes if scene.unusable], {}).require(site.name)
    return searches
