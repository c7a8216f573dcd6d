"""Measure the simulated figures of docs/accuracy.md: python scripts/simulated.py runs/demo

The argument is the `out` of `ebia demo`.
"""

import sys
from pathlib import Path

import geopandas as gpd

import ebia_dl
from ebia_dl.config import Site
from ebia_dl.simulate.site import EARLIER_YEARS, YEAR


def change_rates(site: Site, villages: gpd.GeoDataFrame, out: Path) -> None:
    """The model learns from the last year alone."""
    model = {"route": "unet", "normalise": "local"}
    bundle = ebia_dl.train(site, out=out / "model", model=model, trainer="quick")
    changes = ebia_dl.change(site, [*EARLIER_YEARS, YEAR], bundle, out / "change")
    known = {"emergent": villages["appears"] > 0, "disappeared": villages["vanishes"] <= YEAR}
    for status, chosen in known.items():
        truth, found = villages[chosen], changes[changes["status"] == status]
        hits, right = truth.intersects(found.union_all()).sum(), found.intersects(truth.union_all()).sum()
        print(f"{status}: found {hits} of {len(truth)}; {right} of the {len(found)} reported are true")


def main(demo: Path) -> None:
    site = ebia_dl.load_site(demo / "site")
    change_rates(site, gpd.read_file(demo / "site/villages.gpkg"), demo / "more")
    models = {"unet_temporal": "unet_temporal", "built_buffer": "built_buffer", "threshold": "threshold"}
    models |= {"built_pixels": {"route": "built_buffer", "buffer_m": 0}}
    models |= {"threshold_without_slope": {"route": "threshold", "min_archive_years": 100}}
    scores = ebia_dl.compare(site, demo / "more/compare", models=models, trainer="quick")
    for name, entry in scores["models"].items():
        print(f"{name}: strict F1 {entry['strict']['f1_50']:.2f}, FP {entry['strict']['fp']}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
