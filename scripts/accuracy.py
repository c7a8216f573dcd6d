"""Measure the tables of docs/accuracy.md.

    python scripts/accuracy.py scores    SITES    # every route, out of fold
    python scripts/accuracy.py ablations SITES    # the U-Net without each of its ingredients
    python scripts/accuracy.py transfer  SITES    # trained on one site, scored on each other one

SITES holds the folders wageningen, juelich and beetzsee. Finished runs in --out are not repeated.
"""

import argparse
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import permutations, product
from pathlib import Path
from typing import Any

import pandas as pd

import ebia_dl
from ebia_dl.config import Site
from ebia_dl.config.models import UNPROCESSED

SITES = ("wageningen", "juelich", "beetzsee")
ROUTES = ("unet", "rf_all_labels", "rf", "rf_paper", "built_buffer", "threshold")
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


def on_landsat_pixels(site: Site) -> Site:
    return replace(site, resolution=30) if site.resolution else site


def transferred(source: Site, target: Site, model: str, out: Path, **keys: Any) -> dict[str, Any]:
    """Both on pixels of 30 m, since a bundle refuses another resolution."""
    source, target = on_landsat_pixels(source), on_landsat_pixels(target)
    bundle, mapped = out / f"{model}-of-{source.name}", out / f"{model}-of-{source.name}-on-{target.name}"
    if not (bundle / "model.json").exists():
        config = {"route": "unet", "normalise": "local"} if model == "unet" else model
        ebia_dl.train(source, out=bundle, model=config, trainer="quick", **keys)
    return {
        "model": model,
        "trained on": source.name,
        "site": target.name,
        "f1_50": scored(target, bundle, mapped, **keys),
    }


def scored(site: Site, bundle: Path, out: Path, **keys: Any) -> float:
    """Strict F1 of a bundle on a whole site."""
    assert site.reference is not None and site.min_area_ha is not None
    ebia_dl.predict(site, bundle, out, **keys)
    return float(
        ebia_dl.evaluate(out / "settlements.gpkg", site.reference, min_area_ha=site.min_area_ha)["strict"][
            "f1_50"
        ]
    )


def show(rows: Sequence[Mapping[str, Any]], index: list[str], measures: Sequence[str]) -> None:
    for measure in measures:
        table = pd.DataFrame(rows).pivot_table(measure, index, "site", sort=False)
        print(f"\n{measure}\n{table.assign(mean=table.mean(axis=1)).to_string(float_format='{:.3f}'.format)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=["scores", "ablations", "transfer"])
    parser.add_argument("sites", type=Path)
    parser.add_argument("--models", nargs="+")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--out", type=Path, default=Path("runs/accuracy"))
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    sites = [ebia_dl.load_site(args.sites / name) for name in SITES]
    if args.table == "transfer":
        pairs = product(args.models or ("unet", "rf_all_labels"), permutations(sites, 2))
        show(
            [transferred(*pair, model, args.out, workers=args.workers) for model, pair in pairs],
            ["model", "trained on"],
            ["f1_50"],
        )
        return
    if args.table == "scores":
        models, trainer = {name: name for name in args.models or ROUTES}, "default"
    else:
        models, trainer = (
            {name: {"route": "unet", **ABLATIONS[name]} for name in args.models or ABLATIONS},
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
