"""Measure the simulated table of docs/change.md: python scripts/change_accuracy.py LANDSCAPES

Each landscape that world was not trained on is rendered for four years, with villages built, enlarged and
cleared by rule. Every third is also rendered with no change, and every third with growth at the villages'
rims alone. Finished runs in --out are not repeated.
"""

import argparse
import datetime as dt
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely
from train_world import split

import ebia_dl
from ebia_dl.common.arrays import Array
from ebia_dl.geo.crs import bounds_in_degrees
from ebia_dl.io.vectors.writing import write_geopackage
from ebia_dl.simulate.landscape import read_landscape
from ebia_dl.simulate.procedural import FOREVER, Village
from ebia_dl.simulate.region import draw_region
from ebia_dl.simulate.site import Acquisition, permanent_villages, village_table, write_rendered_site
from ebia_dl.simulate.surface import CLEARED_M, make_surface
from ebia_dl.tiling.runtime import Runtime

LANDSATS = {1990: 5, 2000: 7, 2010: 7, 2020: 8}  # in 2010 with its stripes
FATES = {"built": 0.15, "cleared": 0.15, "enlarged": 0.15, "lasting": 0.55}
SMALLEST_M2, RIM_M = 20_000, 60
OVERLAP = 0.25  # of a polygon, for it to count as found, or as true


def with_fates(outlines: Array, random: np.random.Generator) -> Iterator[Village]:
    for outline in outlines:
        fate, year = (
            random.choice(list(FATES), p=list(FATES.values())),
            int(random.choice([1995, 2005, 2015])),
        )
        if fate == "built":
            yield Village(outline, "built", year, FOREVER)
        elif fate == "cleared":
            yield Village(outline, "cleared", 0, year)
        elif fate == "enlarged" and outline.area > 5 * SMALLEST_M2:
            _, south, east, north = outline.bounds
            quarter = outline & shapely.box(outline.centroid.x, south, east, north)
            yield from (
                Village(outline - quarter, "old", 0, FOREVER),
                Village(quarter, "added", year, FOREVER),
            )
        else:
            yield from permanent_villages([outline])


def with_rims(outlines: Array, _: np.random.Generator) -> Iterator[Village]:
    for outline in outlines:
        core = outline.buffer(CLEARED_M - RIM_M)  # the ground beside a missing part is empty too
        if outline.area > 4 * SMALLEST_M2 and core.buffer(-CLEARED_M).area > SMALLEST_M2:
            yield from (Village(core, "old", 0, FOREVER), Village(outline - core, "added", 2005, FOREVER))
        else:
            yield from permanent_villages([outline])


def unchanged(outlines: Array, _: np.random.Generator) -> Iterator[Village]:
    yield from permanent_villages(outlines)


def acquisitions(random: np.random.Generator) -> Iterator[Acquisition]:
    """Three to six days of each year, in any season."""
    for year, satellite in LANDSATS.items():
        for day in random.choice(365, random.integers(3, 7), replace=False).tolist():
            yield dt.date(year, 1, 1) + dt.timedelta(day), satellite


def rendered(path: Path, seed: int, history: Callable[..., Iterator[Village]], folder: Path) -> Path:
    if not (folder / "site.yaml").exists():
        landscape, random = read_landscape(path), np.random.default_rng(seed)
        surface = make_surface(landscape, draw_region(bounds_in_degrees(landscape.grid)[1], random), random)
        villages = list(history(landscape.settlements, random))
        table = village_table(villages, surface.grid.crs)
        write_geopackage(folder / "villages.gpkg", {"villages": table})
        runtime = Runtime(folder / "cache", folder / "scratch", seed)
        write_rendered_site(folder, surface, villages, list(acquisitions(random)), runtime, 2)
    return folder


def followed(site: Path, years: Sequence[int]) -> list[gpd.GeoDataFrame]:
    """The changes, the events, and the truth."""
    out = site / f"change-{len(years)}"
    if not (out / "changes.gpkg").exists():
        ebia_dl.change(site, years, "world", out)
    return [
        gpd.read_file(path) for path in (out / "changes.gpkg", out / "events.gpkg", site / "villages.gpkg")
    ]


def growth_found(events: gpd.GeoDataFrame, villages: gpd.GeoDataFrame) -> Array:
    """For each part that was added to a village, whether an event of growth meets it."""
    gained = events[events["kind"].isin(["grown", "merged"])].union_all()
    return np.asarray(villages[villages["form"] == "added"].intersects(gained))


def agreement(changes: gpd.GeoDataFrame, villages: gpd.GeoDataFrame) -> Counter[str]:
    def covered(polygons: gpd.GeoDataFrame, others: gpd.GeoDataFrame) -> Array:
        large = polygons[polygons.area >= SMALLEST_M2]
        return np.asarray(large.intersection(others.union_all()).area >= OVERLAP * large.area)

    counts: Counter[str] = Counter()
    for status, form in (("emergent", "built"), ("disappeared", "cleared")):
        reported, true = changes[changes["status"] == status], villages[villages["form"] == form]
        right, found = covered(reported, true), covered(true, reported)
        counts.update({f"{status} right": right.sum(), f"{status} reported": len(right)})
        counts.update({f"{status} found": found.sum(), f"{status} true": len(found)})
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("landscapes", type=Path)
    parser.add_argument("--years", nargs="+", type=int, default=list(LANDSATS))
    parser.add_argument("--out", type=Path, default=Path("runs/change_accuracy"))
    args = parser.parse_args()
    counts: Counter[str] = Counter()
    grown: dict[str, list[bool]] = {"quarters": [], "rims": []}
    for seed, path in enumerate(split(args.landscapes)[1]):
        changes, events, villages = followed(
            rendered(path, seed, with_fates, args.out / path.stem), args.years
        )
        counts.update(agreement(changes, villages))
        grown["quarters"] += growth_found(events, villages).tolist()
        if seed % 3 == 0:
            changes, events, _ = followed(
                rendered(path, seed, unchanged, args.out / f"{path.stem}-still"), args.years
            )
            counts.update(still=len(changes), eventful=int(changes["id"].isin(events["id"]).sum()))
        elif seed % 3 == 1:
            _, events, villages = followed(
                rendered(path, seed, with_rims, args.out / f"{path.stem}-rims"), args.years
            )
            grown["rims"] += growth_found(events, villages).tolist()
    print("Simulated data, 2 ha and more:")
    for status in ("emergent", "disappeared"):
        right, reported, found, true = (
            counts[f"{status} {n}"] for n in ("right", "reported", "found", "true")
        )
        print(
            f"{status}: precision {right / reported:.2f} of {reported}, recall {found / true:.2f} of {true}"
        )
    for kind, found in grown.items():
        print(f"New {kind}: {sum(found)} of {len(found)} are found")
    print(f"With no change: {counts['eventful']} of {counts['still']} settlements have an event")


if __name__ == "__main__":
    main()
