"""Measure the tables of docs/accuracy.md.

    python scripts/accuracy.py scores    SITES    # every route, out of fold
    python scripts/accuracy.py ablations SITES    # the U-Net from scratch, without each of its ingredients
    python scripts/accuracy.py footprints SITES   # the U-Net that learns from building footprints alone

SITES holds the folders wageningen, juelich and beetzsee. Finished runs in --out are not repeated.
"""

import argparse
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

import ebia_dl
from ebia_dl.config import Site
from ebia_dl.config.models import UNPROCESSED

SITES = ("wageningen", "juelich", "beetzsee")
ROUTES = ("unet", "scratch", "rf_all_labels", "rf", "rf_paper", "built_buffer", "threshold")
SCRATCH = {"route": "unet", "pretrained": False}
ABLATIONS: dict[str, dict[str, Any]] = {
    "all_ingredients": {},
    "no_postprocessing": {"postprocess": UNPROCESSED},
    "no_land_cover_head": {"cover_weight": 0},
    "even_weights_and_chips": {"small_weight": 0, "focus": 0, "decoys": 0},
}


def compared(site: Site, name: str, model: Any, seed: int, out: Path, **keys: Any) -> dict[str, Any]:
    folder = out / f"{site.name}-{name}-{seed}"
    if not (folder / "metrics.json").exists():
        ebia_dl.compare(site, folder, models={name: model}, seed=seed, **keys)
    entry = json.loads((folder / "metrics.json").read_text())["models"][name]
    measures = {
        "f1_50": entry["strict"]["f1_50"],
        "a_f1": entry["strict"]["a_f1"],
        "paper": entry["paper"]["f1_50"],
    }
    return {"site": site.name, "model": name, "seed": seed, **measures}


def from_footprints(folder: Path, seed: int, out: Path, **keys: Any) -> dict[str, Any]:
    """Out of fold, with no other label than the footprints, and scored against the drawn outlines."""
    site = ebia_dl.load_site(folder)
    taught = replace(site, reference={"buildings": folder / "buildings.parquet"}, land_cover=None)
    compared(taught, "footprints", "unet", seed, out, **keys)
    mapped = out / f"{site.name}-footprints-{seed}/footprints/settlements.gpkg"
    scores = ebia_dl.evaluate(mapped, site.reference, min_area_ha=site.min_area_ha)
    return {"site": site.name, "seed": seed, **scores["strict"]}


def scored(
    site: Site, bundle: str | Path, out: Path, ground: Path | None = None, **keys: Any
) -> dict[str, Any]:
    """The strict scores of a bundle on a site, or on some `ground` of it."""
    assert site.reference is not None and site.min_area_ha is not None
    if not (out / "settlements.gpkg").exists():
        ebia_dl.predict(site, bundle, out, **keys)
    scores = ebia_dl.evaluate(
        out / "settlements.gpkg", site.reference, min_area_ha=site.min_area_ha, reference_area=ground
    )
    return dict(scores["strict"])


def show(rows: Sequence[Mapping[str, Any]], index: list[str], measures: Sequence[str]) -> None:
    for measure in measures:
        table = pd.DataFrame(rows).pivot_table(measure, index, "site", sort=False)
        print(f"\n{measure}\n{table.assign(mean=table.mean(axis=1)).to_string(float_format='{:.3f}'.format)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=["scores", "ablations", "footprints"])
    parser.add_argument("sites", type=Path)
    parser.add_argument("--models", nargs="+")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--out", type=Path, default=Path("runs/accuracy"))
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    sites = [ebia_dl.load_site(args.sites / name) for name in SITES]
    if args.table == "footprints":
        folders = [args.sites / name for name in SITES if (args.sites / name / "buildings.parquet").exists()]
        rows = [from_footprints(*run, args.out, workers=args.workers) for run in product(folders, args.seeds)]
        show(rows, ["seed"], ["f1_50", "a_f1"])
        return
    if args.table == "scores":
        models, trainer = (
            {name: SCRATCH if name == "scratch" else name for name in args.models or ROUTES},
            "default",
        )
    else:
        models, trainer = (
            {name: SCRATCH | ABLATIONS[name] for name in args.models or ABLATIONS},
            "quick",
        )
    runs = product(args.seeds, models.items(), sites)
    rows = [
        compared(site, *model, seed, args.out, trainer=trainer, workers=args.workers)
        for seed, model, site in runs
    ]
    show(rows, ["model", "seed"], ["f1_50"])
    show(rows, ["model"], ["f1_50", "a_f1", "paper"])


if __name__ == "__main__":
    main()
