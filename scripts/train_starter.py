"""Train checkpoints/starter, and score its recipe on each site left out.

    python scripts/train_starter.py SITES

SITES holds the folders wageningen, juelich and beetzsee. Finished trainings in --out are not repeated.
"""

import argparse
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from accuracy import SITES, scored

import ebia_dl
from ebia_dl.config import Site, TrainerConfig, UNetConfig
from ebia_dl.labels.osm import CREDIT
from ebia_dl.routes.bundle import DESCRIPTION, WEIGHTS

# Each pixel is set against its surroundings, and bands are shaken, to bear another sensor or calibration.
MODEL = UNetConfig(pretrained=False, widths=(16, 32, 48), normalise="local", jitter=0.15)
TRAINER = TrainerConfig(max_steps=1200, tensorboard=False)
IMAGERY = {
    "wageningen": "Landsat 8 imagery of the USGS",
    "juelich": "Landsat imagery of the USGS",
    "beetzsee": "Copernicus Sentinel data 2017",
}


def on_landsat_pixels(site: Site) -> Site:
    return replace(site, resolution=30) if site.resolution else site


def trained(sites: Sequence[Site], out: Path, workers: int | None) -> Path:
    """Sentinel-2 is seen at both its own resolution and Landsat's."""
    coarser = [on_landsat_pixels(site) for site in sites if site.resolution]
    if not (out / DESCRIPTION).exists():
        ebia_dl.train(sites=[*sites, *coarser], out=out, model=MODEL, trainer=TRAINER, workers=workers)
    return out


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sites", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/starter"))
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    sites = [
        replace(ebia_dl.load_site(args.sites / name), credits=(IMAGERY[name], f"Training labels {CREDIT}"))
        for name in SITES
    ]
    for site in sites:
        bundle = trained([s for s in sites if s is not site], args.out / f"without-{site.name}", args.workers)
        scores = scored(on_landsat_pixels(site), bundle, args.out / f"on-{site.name}", workers=args.workers)
        print(f"{site.name}, left out: strict F1 {scores['f1_50']:.3f}", flush=True)
    bundle, shipped = (
        trained(sites, args.out / "all", args.workers),
        Path(__file__).parents[1] / "checkpoints/starter",
    )
    shipped.mkdir(exist_ok=True)
    for name in (DESCRIPTION, WEIGHTS):
        shutil.copy(bundle / name, shipped)


if __name__ == "__main__":
    main()
