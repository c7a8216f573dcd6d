"""Measure and draw the example of docs/entities.md: python scripts/lakes.py SITES

A model of lakes is learnt at Wageningen, from the water of its land cover, and maps Jülich.
"""

import argparse
import logging
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import rasterio
import shapely
from pictures import save
from rasterio.features import shapes

import ebia_dl
from ebia_dl.labels.legends import Cover


def lakes_of(site: Path) -> gpd.GeoSeries:
    with rasterio.open(site / "landcover.tif") as file:
        codes = file.read(1)
        traced = shapes(codes, codes == Cover.WATER, transform=file.transform)
        water = gpd.GeoSeries([shapely.geometry.shape(each) for each, _ in traced], crs=file.crs)
    return water[water.area >= 20_000]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sites", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/lakes"))
    args = parser.parse_args()
    logging.getLogger("ebia_dl").addHandler(logging.StreamHandler())
    logging.getLogger("ebia_dl.routes.gain").setLevel(logging.INFO)
    here, there = args.sites / "wageningen", args.sites / "juelich"
    site = replace(ebia_dl.load_site(here), entity="lake", reference=lakes_of(here))
    for model in ("rf", "unet"):
        bundle = ebia_dl.train(site, out=args.out / model, model=model)
        found = ebia_dl.predict(there, bundle, args.out / f"{model}-map")
        for name, truth in (
            ("lakes", lakes_of(there)),
            ("villages", gpd.read_file(there / "reference.gpkg")),
        ):
            ground = truth.to_crs(found.crs).union_all()
            print(f"{model}: {found.intersection(ground).area.sum() / ground.area:.1%} of Jülich's {name}")
    save(args.out / "unet-map/figures/map.png", "lakes")


if __name__ == "__main__":
    main()
