"""The credits that outputs owe to the data behind them."""

from collections.abc import Sequence

from ebia_dl.config import Site
from ebia_dl.config.site import OVERTURE
from ebia_dl.labels import osm
from ebia_dl.labels.buildings import OVERTURE_CREDIT
from ebia_dl.routes.protocol import Bundle


def credits_of(site: Site) -> list[str]:
    credits = list(site.credits)
    if site.reference and osm.is_osm(site.reference):
        credits.append(f"Settlement outlines {osm.CREDIT}")
    if site.reference and site.reference.buildings == OVERTURE:
        credits.append(OVERTURE_CREDIT)
    return credits


def all_credits(site: Site, bundles: Sequence[Bundle]) -> list[str]:
    """Of the site's data, and of what the models learnt from."""
    learnt = [credit for bundle in bundles for trained in bundle.sites for credit in trained.credits]
    return list(dict.fromkeys([*credits_of(site), *learnt]))
