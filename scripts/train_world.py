"""Train checkpoints/world-3. The first of its three rounds is the recipe of checkpoints/world.

    python scripts/train_world.py DATA

DATA holds `landscapes/`, `scenes/` and `sites/`. `ground.py` says which real places it learns from. Of the
landscapes, the last of each rural region is left out, for `rendered_accuracy.py`. Run the same command again
to resume. On a second core, `--render` helps to make the renderings.
"""

import argparse
import logging
from dataclasses import replace
from pathlib import Path

from ground import places

import ebia_dl
from ebia_dl.config import PostprocessConfig
from ebia_dl.config.models import model_config, trainer_config
from ebia_dl.execution.runtime import Runtime, default_cache
from ebia_dl.routes.bundle import DESCRIPTION, load_bundle, save_bundle
from ebia_dl.simulate.landscape import find_landscapes
from ebia_dl.workflows.pretrain import RenderingFiles

RENDERINGS = 1340
# The tuning ground scores all thresholds alike, so that of world stays, and it chooses the rest.
POSTPROCESS = PostprocessConfig(threshold=0.4, closing_m=None, smoothing_m=None, min_confidence=None)
MODEL = replace(
    model_config("unet_pretraining"), jitter=0.04, focus=0.5, decoys=0.25, postprocess=POSTPROCESS
)
FROM_IMAGENET = {"pretrained": False, "encoder": "fine_resnet18", "encoder_weights": "imagenet"}
TRAINER = replace(
    trainer_config("pretraining"),
    batch_size=12,
    fine_tune_factor=1,
    optimizer={"_target_": "timm.optim.Muon", "weight_decay": 0.1, "nesterov": True, "ns_steps": 4},
    checkpoint_every=1000,
    tensorboard=False,
)
# Each round goes on from the one before, with a cycle of its own: steps, learning rate, share of real chips.
ROUNDS = ((50_000, 0.0015, 0.25), (50_000, 0.0012, 0.2), (40_000, 0.0008, 0.27))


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
    save_bundle(replace(bundle, sites=sites), Path(__file__).parents[1] / "checkpoints" / "world-3")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/world"))
    parser.add_argument("--render", action="store_true")
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("ebia_dl.routes.unet.training").setLevel(logging.INFO)
    logging.getLogger("ebia_dl.imagery").setLevel(logging.ERROR)  # each scene lacks a cloud mask
    landscapes = split(args.data / "landscapes")[0]
    if args.render:
        files = RenderingFiles.in_cache(landscapes, MODEL.small_weight, Runtime(default_cache(), args.out))
        for number in reversed(range(RENDERINGS)):
            files(number)
        return
    ground, parent = places(args.data, args.out / "ground"), None
    for number, (steps, rate, real_share) in enumerate(ROUNDS, 1):
        out = args.out / f"round-{number}"
        if not (out / DESCRIPTION).exists():
            ebia_dl.pretrain(
                landscapes,
                out,
                sites=[place.site for place in ground if place.use == "training"],
                tuning_sites=[place.site for place in ground if place.use == "tuning"],
                real_share=real_share,
                renderings=RENDERINGS,
                model=MODEL if parent else replace(MODEL, **FROM_IMAGENET),
                trainer=replace(TRAINER, max_steps=steps, learning_rate=rate),
                checkpoint=parent,
                workers=args.workers,
            )
        parent = out
    ship(out)


if __name__ == "__main__":
    main()
