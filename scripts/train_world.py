"""Train checkpoints/world-3, which goes on from checkpoints/world.

    python scripts/train_world.py DATA

DATA holds `landscapes/`, `scenes/` and `sites/`. `ground.py` says which real places it learns from. Of the
landscapes, the last of each rural region is left out, for `rendered_accuracy.py`. Run the same command again
to resume. On a second core, `--render` makes the fresh renderings before the training needs them.
"""

import argparse
import logging
from dataclasses import replace
from pathlib import Path

from ground import places

import ebia_dl
from ebia_dl.config.models import model_config, trainer_config
from ebia_dl.execution.runtime import Runtime, default_cache
from ebia_dl.routes.bundle import DESCRIPTION, WORLD, load_bundle, save_bundle
from ebia_dl.simulate.landscape import find_landscapes
from ebia_dl.workflows.pretrain import RenderingFiles

STEPS, RENDERINGS, FRESH_EVERY = 50_000, 340, 600
NAME = "world-3"
MODEL = replace(model_config("unet_pretraining"), jitter=0.04)
TRAINER = replace(
    trainer_config("pretraining"),
    batch_size=12,
    learning_rate=0.0012,
    fine_tune_factor=1,
    optimizer={"_target_": "timm.optim.Muon", "weight_decay": 0.1, "nesterov": True, "ns_steps": 4},
    checkpoint_every=1000,
    tensorboard=False,
)


def region_of(landscape: Path) -> str:
    return landscape.stem.split("_")[0]


def split(folder: Path) -> tuple[list[Path], list[Path]]:
    """The landscapes to train on, and those left out."""
    landscapes = sorted(find_landscapes(folder.absolute()), key=lambda path: path.name)
    towns = [path for path in landscapes if path.parent.name == "towns"]
    rural = [path for path in landscapes if path not in towns]
    left_out = list({region_of(path): path for path in rural}.values())
    return [path for path in rural if path not in left_out] + towns, left_out


def ship(trained: Path) -> None:
    """Copy the bundle into the package, with each site once, and without the patches' invented positions."""
    bundle = load_bundle(trained)
    once = {(site.name, site.resolution): site for site in bundle.sites}.values()
    sites = [replace(site, ground=None) if site.name.startswith("patch_") else site for site in once]
    save_bundle(replace(bundle, sites=sites), Path(__file__).parents[1] / "checkpoints" / NAME)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/world"))
    parser.add_argument("--steps", type=int, default=STEPS, help="any other number is not shipped")
    parser.add_argument("--render", action="store_true")
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("ebia_dl.routes.unet.training").setLevel(logging.INFO)
    logging.getLogger("ebia_dl.imagery").setLevel(logging.ERROR)  # each scene lacks a cloud mask
    landscapes = split(args.data / "landscapes")[0]
    if args.render:
        files = RenderingFiles.in_cache(landscapes, MODEL.small_weight, Runtime(default_cache(), args.out))
        for number in range(RENDERINGS + args.steps * TRAINER.batch_size // FRESH_EVERY):
            files(number)
        return
    if not (args.out / DESCRIPTION).exists():
        ground = places(args.data, args.out / "ground")
        ebia_dl.pretrain(
            landscapes,
            args.out,
            sites=[place.site for place in ground if place.use == "training"],
            tuning_sites=[place.site for place in ground if place.use == "tuning"],
            real_share=0.2,
            renderings=RENDERINGS,
            fresh_every=FRESH_EVERY,
            model=MODEL,
            trainer=replace(TRAINER, max_steps=args.steps),
            checkpoint=WORLD,
            workers=args.workers,
        )
    if args.steps == STEPS:
        ship(args.out)


if __name__ == "__main__":
    main()
