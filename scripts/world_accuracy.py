"""Measure how the pretrained model maps the real sites, for docs/accuracy.md.

    python scripts/world_accuracy.py unlabelled SITES    # with no labels, as it is and adapted
    python scripts/world_accuracy.py outlines   SITES    # fine-tuned on a few outlines, scored on the rest

SITES holds the folders wageningen, juelich and beetzsee. Finished runs in --out are not repeated.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import geopandas as gpd
from accuracy import SITES, scored, show

import ebia_dl
from ebia_dl.config import Site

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=["unlabelled", "outlines"])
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
    else:
        runs = product(sites, args.counts, args.seeds)
        rows = [row for run in runs for row in with_outlines(*run, args.checkpoint, args.out)]
        show(rows, ["outlines", "model"], ["f1_50"])


if __name__ == "__main__":
    main()
