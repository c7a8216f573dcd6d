"""ebia-dl from Python, in about a minute: python scripts/tutorial.py runs/tutorial

It works on a small simulated site. Put the path of your own site file in its place.
"""

import sys
from dataclasses import replace
from pathlib import Path

import ebia_dl
from ebia_dl.config import TrainerConfig, UNetConfig


def main(out: Path) -> None:
    # The demo writes a site as Landsat files with labels, and scores the simplest baseline on it.
    baseline = ebia_dl.demo(out / "demo", size=180, models=["built_buffer"])["models"]["built_buffer"]
    site = ebia_dl.load_site(out / "demo/site/site.yaml")
    print("Clear observations a pixel:", ebia_dl.inspect(site)["clear_observations"])

    # Settings are frozen dataclasses. Train on the west of the site, and keep the east for scoring.
    west, east = (116.46, 33.29, 116.495, 33.36), (116.495, 33.29, 116.53, 33.36)
    bundle = ebia_dl.train(
        replace(site, reference_area=west, land_cover=None),
        out=out / "model",
        model=UNetConfig(widths=(16, 24)),
        trainer=TrainerConfig(max_steps=150),
    )

    # Settlements come back as a GeoDataFrame, and are written for QGIS and Google Earth.
    settlements = ebia_dl.predict(site, bundle, out / "map", formats=["kml"])
    print(settlements[["id", "area_ha", "compactness", "confidence"]].head())

    reference = out / "demo/site/reference.gpkg"
    scores = ebia_dl.evaluate(out / "map/settlements.gpkg", reference, reference_area=east, min_area_ha=1)
    print(f"Simulated strict F1 of the U-Net in the east: {scores['strict']['f1_50']:.2f}")
    print(f"And of the baseline on the whole site: {baseline['strict']['f1_50']:.2f}")

    # The pretrained model maps each year. With no checkpoint, it would first learn from the site's outlines.
    changes = ebia_dl.change(site, [2000, 2020], checkpoint="world", out=out / "change")
    print(changes["status"].value_counts(), f"See {out / 'change/report.html'}", sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "runs/tutorial"))
