"""Measure the simulated tables of docs/accuracy.md, on the landscapes that world was not trained on.

    python scripts/rendered_accuracy.py world  LANDSCAPES    # no labels: two years of dates, and one date
    python scripts/rendered_accuracy.py routes LANDSCAPES    # the papers' routes, out of fold

Finished runs in --out are not repeated.
"""

import argparse
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from accuracy import scored
from train_world import region_of, split

import ebia_dl
from ebia_dl.config import Site
from ebia_dl.geo.crs import bounds_in_degrees
from ebia_dl.simulate.landscape import read_landscape
from ebia_dl.simulate.region import draw_region
from ebia_dl.simulate.site import archive, permanent_villages, write_rendered_site
from ebia_dl.simulate.surface import make_surface
from ebia_dl.tiling.runtime import Runtime

CONTINENTS = {"Africa": ("lesotho", "senegal-and-gambia", "togo"), "Asia": ("nepal", "north-korea")}
ROUTES = ("threshold", "rf_all_labels")
ROUTE_REGIONS = ("picardie", "north-korea")


def continent_of(landscape: Path) -> str:
    return next((name for name, regions in CONTINENTS.items() if region_of(landscape) in regions), "Europe")


def rendered(path: Path, seed: int, out: Path) -> Site:
    """Two years of Landsat 7 and 8, a summer scene of each year since 1990, radar and night lights."""
    folder = out / "sites" / path.stem
    if not (folder / "site.yaml").exists():
        landscape, random = read_landscape(path), np.random.default_rng(seed)
        surface = make_surface(landscape, draw_region(bounds_in_degrees(landscape.grid)[1], random), random)
        runtime = Runtime(out / "cache", out / "scratch", seed)
        write_rendered_site(folder, surface, permanent_villages(landscape.settlements), archive(), runtime, 2)
    return replace(ebia_dl.load_site(folder), name=path.stem)


def single_dates(site: Site) -> Iterator[Site]:
    """The clearest Landsat 8 scene of each half of the site's year."""
    scenes = ebia_dl.inspect(replace(site, land_cover=None, reference=None))["scenes"]
    scenes = scenes.set_axis(["name", "date", "cloud", "use"], axis=1)
    scenes = scenes[scenes["name"].str.match(f"LC08.{{13}}{site.year}")]
    for _, half in scenes.groupby(pd.to_datetime(scenes["date"]).dt.month > 6):
        yield replace(site, imagery=site.imagery[0].path / half.loc[half["cloud"].idxmin(), "name"])


def without_labels(site: Site, out: Path) -> Iterator[dict[str, Any]]:
    views = [("two years", site), *(("one date", each) for each in single_dates(site))]
    for number, (dates, view) in enumerate(views):
        folder = out / f"{site.name}-world-{number}"
        scores = scored(view, "world", folder)
        trust = json.loads((folder / "trust.json").read_text())["trust"]
        yield {"dates": dates, "trust": trust, **{name: scores[name] for name in ("tp", "fp", "fn", "f1_50")}}


def point_check(site: Site, folder: Path) -> dict[str, float]:
    """Xu's check: random points on either side of the map, here labelled by the true outlines."""
    assert site.reference is not None
    drawn = ebia_dl.points(folder / "settlements.gpkg", folder / "points", site=site)
    truth = drawn.centroid.within(gpd.read_file(site.reference.path).union_all())
    sheet = folder / "points/labelled.csv"
    pd.read_csv(folder / "points/points.csv").assign(label=truth.astype(int)).to_csv(sheet, index=False)
    points = ebia_dl.assess(folder / "settlements.gpkg", sheet, site=site)["points"]
    return {f"points_{name}": points[name] for name in ("pa", "ua", "oa")}


def routes(site: Site, models: Sequence[str], out: Path) -> Iterator[dict[str, Any]]:
    for name in models:
        folder = out / f"{site.name}-{name}"
        if not (folder / "metrics.json").exists():
            ebia_dl.compare(site, folder, models=[name])
        entry = json.loads((folder / "metrics.json").read_text())["models"][name]
        scores = {rule: entry[rule]["f1_50"] for rule in ("strict", "paper")}
        yield {"model": name, "site": site.name, **scores, **point_check(site, folder / name)}


def pooled(rows: pd.DataFrame, by: list[str]) -> pd.Series:
    counts = rows.groupby(by)[["tp", "fp", "fn"]].sum()
    return 2 * counts["tp"] / (2 * counts["tp"] + counts["fp"] + counts["fn"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=["world", "routes"])
    parser.add_argument("landscapes", type=Path)
    parser.add_argument("--models", nargs="+", default=ROUTES)
    parser.add_argument("--out", type=Path, default=Path("runs/rendered"))
    args = parser.parse_args()
    rows: list[dict[str, Any]] = []
    for seed, path in enumerate(split(args.landscapes)[1]):
        if args.table == "world":
            where = {"site": path.stem, "continent": continent_of(path)}
            rows += [where | row for row in without_labels(rendered(path, seed, args.out), args.out)]
        elif region_of(path) in ROUTE_REGIONS:
            rows += routes(rendered(path, seed, args.out), args.models, args.out)
    table = pd.DataFrame(rows)
    print("Simulated data:", table.round(2).to_string(index=False), sep="\n")
    if args.table == "routes":
        print(table.groupby("model").mean(numeric_only=True).round(2))
        return
    print(
        pooled(table, ["continent", "dates"]).unstack().round(2), pooled(table, ["dates"]).round(2), sep="\n"
    )
    print(f"Rank correlation of trust and F1: {table['trust'].corr(table['f1_50'], 'spearman'):.2f}")


if __name__ == "__main__":
    main()
