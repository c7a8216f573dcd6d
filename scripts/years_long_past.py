"""Set 1990 as `world` maps it beside 1990 as a model maps it that has learnt in a recent year.

    python scripts/years_long_past.py DATA

It draws both for Wageningen and Ibirité, and prints the changes that each finds. Ibirité has neither outlines
nor footprints, so `world`'s own map of 2022 stands in for them.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import matplotlib.pyplot as plt
import rasterio
from matplotlib.axes import Axes
from rasterio.plot import show

import ebia_dl

PAST = 1990
RECENT = {"sites/wageningen": 2014, "scenes/ibirite": 2022}


def draw(axes: Axes, folder: Path, title: str) -> None:
    with rasterio.open(folder / "image.tif") as image:
        show(image.read([1, 2, 3]), transform=image.transform, ax=axes, title=title)
    gpd.read_file(folder / "settlements.gpkg").boundary.plot(ax=axes, color="yellow", linewidth=0.7)
    axes.set_axis_off()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/years_long_past"))
    args = parser.parse_args()
    for place, year in RECENT.items():
        site = replace(ebia_dl.load_site(args.data / place), year=year)
        out, drawn = args.out / site.name, site.reference
        changes = {"world": ebia_dl.change(site, [PAST, year], "world", out / "world")}
        site = replace(site, reference=drawn or out / f"world/{year}/settlements.gpkg")
        changes["learnt"] = ebia_dl.change(site, [PAST, year], out=out / "learnt", train_year=year)
        figure, panels = plt.subplots(1, 2, figsize=(18, 9), layout="constrained")
        for axes, (name, table) in zip(panels, changes.items(), strict=True):
            draw(axes, folder := out / name / str(PAST), f"{site.name}, {PAST}: {name}")
            print(site.name, name, table["status"].value_counts().to_dict())
            if drawn:
                strict = ebia_dl.evaluate(folder / "settlements.gpkg", drawn, min_area_ha=2)["strict"]
                print("  against today's outlines:", {key: strict[key] for key in ("tp", "fp", "f1_50")})
        figure.savefig(args.out / f"{site.name}.png", dpi=90)


if __name__ == "__main__":
    main()
