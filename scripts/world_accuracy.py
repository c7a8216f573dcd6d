"""Measure how the pretrained model maps the real sites, for docs/accuracy.md.

    python scripts/world_accuracy.py unlabelled SITES    # with no labels
    python scripts/world_accuracy.py outlines   SITES    # fine-tuned on a few outlines, scored on the rest
    python scripts/world_accuracy.py trust      SITES    # its trust beside its score, on degraded imagery

SITES holds the folders wageningen, juelich and beetzsee. Finished runs in --out are not repeated.
"""

import argparse
import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
from accuracy import SITES, scored, show
from scipy import ndimage

import ebia_dl
from ebia_dl.arrays import Array
from ebia_dl.config import Site
from ebia_dl.imagery.scene import ROLES
from ebia_dl.simulate.sensors import add_clouds

AROUND_M = 500


def unlabelled(site: Site, checkpoint: str, out: Path) -> Iterator[dict[str, Any]]:
    for adapt in (False, True):
        scores = scored(site, checkpoint, out / f"{site.name}-adapt-{adapt}", adapt=adapt)
        yield {"site": site.name, "adapt": adapt, **scores}


def with_outlines(site: Site, count: int, seed: int, checkpoint: str, out: Path) -> Iterator[dict[str, Any]]:
    """Trains on `count` random outlines and the open ground around them, with no land cover."""
    assert site.reference is not None
    folder, reference = out / f"{site.name}-{count}-{seed}", gpd.read_file(site.reference.path).geometry
    drawn = reference[reference.area >= 2e4].sample(count, random_state=seed)
    others = reference.drop(drawn.index).union_all()
    ground = drawn.buffer(AROUND_M).union_all() - others.buffer(30)
    parts = {
        "drawn": drawn,
        "ground": [ground],
        "rest": [reference.union_all().envelope.buffer(5000) - ground],
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, polygons in parts.items():
        gpd.GeoSeries(polygons, crs=reference.crs).to_file(folder / f"{name}.gpkg")
    if not (folder / "model/model.json").exists():
        taught = replace(
            site, reference=folder / "drawn.gpkg", reference_area=folder / "ground.gpkg", land_cover=None
        )
        ebia_dl.train(taught, out=folder / "model", checkpoint=checkpoint, seed=seed)
    for model, bundle, mapped in (
        ("before", checkpoint, out / f"{site.name}-adapt-False"),
        ("fine-tuned", folder / "model", folder / "map"),
    ):
        scores = scored(site, bundle, mapped, folder / "rest.gpkg")
        yield {"site": site.name, "outlines": count, "model": model, "seed": seed, **scores}


def _blurred(pixels: float) -> Callable[[Array, np.random.Generator], Array]:
    return lambda bands, _: ndimage.gaussian_filter(bands, pixels, axes=(1, 2))


def _noisy(spreads: float) -> Callable[[Array, np.random.Generator], Array]:
    return lambda bands, random: random.normal(bands, spreads * np.nanstd(bands, (1, 2), keepdims=True))


def _cloudy(cover: float) -> Callable[[Array, np.random.Generator], Array]:
    return lambda bands, random: add_clouds(bands, cover, 30, random)[0]


DEGRADATIONS: dict[str, Callable[[Array, np.random.Generator], Array]] = {
    "none": lambda bands, _: bands,
    "no SWIR": lambda bands, _: bands[:4],
    "another calibration": lambda bands, _: 0.7 * bands + 0.03,
    "slight blur": _blurred(0.7),
    "strong blur": _blurred(1.5),
    "slight noise": _noisy(0.1),
    "strong noise": _noisy(0.4),
    "some cloud": _cloudy(0.15),
    "much cloud": _cloudy(0.5),
    "bands out of order": lambda bands, _: bands[[3, 2, 1, 0, 4, 5]],
}


def degraded(site: Site, name: str, out: Path) -> Site:
    """The site with one scene: its medians, degraded."""
    path, composite = out / f"{site.name} {name}.tif", out / site.name / "composite.tif"
    if not composite.exists():
        ebia_dl.prepare(site, composite.parent)
    if not path.exists():
        with rasterio.open(composite) as file:
            medians = file.read([file.descriptions.index(f"{role}_p50") + 1 for role in ROLES])
            profile = {key: file.profile[key] for key in ("width", "height", "crs", "transform")}
        bands = DEGRADATIONS[name](medians, np.random.default_rng(0)).clip(0.001).astype(np.float32)
        with rasterio.open(path, "w", count=len(bands), dtype="float32", nodata=np.nan, **profile) as file:
            file.write(bands)
    with rasterio.open(path) as file:
        roles = dict(zip(ROLES, file.indexes, strict=False))
    return replace(site, imagery={"path": path, "date": f"{site.year}-07-01", "bands": roles, "scale": 1})


def trusted(site: Site, checkpoint: str, out: Path) -> Iterator[dict[str, Any]]:
    for name in DEGRADATIONS:
        folder = out / f"{site.name} {name}"
        scores = scored(degraded(site, name, out / "degraded"), checkpoint, folder)
        trust = json.loads((folder / "trust.json").read_text())
        yield {"site": site.name, "imagery": name, "trust": trust["trust"], "level": trust["level"], **scores}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=["unlabelled", "outlines", "trust"])
    parser.add_argument("sites", type=Path)
    parser.add_argument("--checkpoint", default="world")
    parser.add_argument("--counts", nargs="+", type=int, default=[2, 5, 10])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--out", type=Path, default=Path("runs/world_accuracy"))
    args = parser.parse_args()
    sites = [ebia_dl.load_site(args.sites / name) for name in SITES]
    if args.table == "unlabelled":
        rows = [row for site in sites for row in unlabelled(site, args.checkpoint, args.out)]
        show(rows, ["adapt"], ["f1_50", "pa50", "ua50", "a_f1"])
    elif args.table == "outlines":
        runs = product(sites, args.counts, args.seeds)
        rows = [row for run in runs for row in with_outlines(*run, args.checkpoint, args.out)]
        show(rows, ["outlines", "model"], ["f1_50"])
    else:
        rows = [row for site in sites for row in trusted(site, args.checkpoint, args.out)]
        show(rows, ["imagery"], ["f1_50", "trust"])
        table = pd.DataFrame(rows)
        print(table.groupby("level")["f1_50"].agg(["count", "min", "mean", "max"]).round(2))
        print(f"Rank correlation of trust and F1: {table['trust'].corr(table['f1_50'], 'spearman'):.2f}")


if __name__ == "__main__":
    main()
