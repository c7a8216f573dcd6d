"""Train checkpoints/world.

    python scripts/train_world.py DATA

DATA holds `landscapes/`, `scenes/` and `sites/`. `ground.py` says which real places it learns from. Of the
landscapes, the last of each rural region is left out, for `rendered_accuracy.py`. Run the same command again
to resume. On a second core, `--render` helps to make the renderings.
"""

import argparse
import logging
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ground import places

import ebia_dl
from ebia_dl.config import PostprocessConfig, Site
from ebia_dl.config.models import model_config, trainer_config
from ebia_dl.routes.bundle import DESCRIPTION, load_bundle, save_bundle
from ebia_dl.routes.postprocessing.tuning import tune_postprocessing
from ebia_dl.routes.protocol import Bundle, LabelledSite
from ebia_dl.routes.unet import route
from ebia_dl.routes.unet.training.fine_tuning import average_weights
from ebia_dl.simulate.landscape import find_landscapes
from ebia_dl.tiling.runtime import Runtime, default_cache
from ebia_dl.workflows.pretrain import RenderingFiles

RENDERINGS = 1340
# The tuning ground scores thresholds from 0.2 to 0.7 alike, so that is fixed, and it chooses the rest.
POSTPROCESS = PostprocessConfig(threshold=0.4, closing_m=None, smoothing_m=None, min_confidence=None)
MODEL = replace(
    model_config("unet_pretraining"), jitter=0.04, focus=0.5, decoys=0.25, postprocess=POSTPROCESS
)
FROM_IMAGENET = {"pretrained": False, "encoder": "fine_resnet18", "encoder_weights": "imagenet"}
TRAINER = replace(
    trainer_config("pretraining"),
    fine_tune_factor=1,
    optimizer={"_target_": "timm.optim.Muon", "weight_decay": 0.1, "nesterov": True, "ns_steps": 4},
    checkpoint_every=1000,
    tensorboard=False,
)


class Round(NamedTuple):
    steps: int
    learning_rate: float
    real_share: float
    batch_size: int = 12
    chip_size: int = 48
    renderings: int = RENDERINGS


# Each goes on from the one before, with a cycle of its own. Small chips are quick; in the last round, large
# ones teach the network to use all that it sees of a village's surroundings.
ROUNDS = (
    Round(50_000, 0.0015, 0.25),
    Round(50_000, 0.0012, 0.2),
    Round(40_000, 0.0008, 0.27),
    Round(8_000, 0.0004, 0.27, batch_size=8, chip_size=72, renderings=450),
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


def averaged(before: Bundle, last: Bundle, tuning: list[Site], runtime: Runtime) -> Bundle:
    """The mean of two rounds' weights, with its own post-processing.

    The last round finds more villages, and takes more open ground for them. The mean scores better on the
    tuning ground.
    """
    model = replace(last.model, weights=average_weights(before, last.model.weights))
    examples = [LabelledSite.read(site, runtime) for site in tuning]
    scores = [(route.predict(model, each.inputs, runtime).score, each.labels) for each in examples]
    thresholds = tune_postprocessing(POSTPROCESS, scores, runtime, for_other_ground=True)
    return replace(last, model=model, thresholds=thresholds)


def ship(bundle: Bundle) -> None:
    """Copy the bundle into the package, with each site once, and without the patches' invented positions."""
    once = {(site.name, site.resolution): site for site in bundle.sites}.values()
    sites = [replace(site, ground=None) if site.name.startswith("patch_") else site for site in once]
    save_bundle(replace(bundle, sites=sites), Path(__file__).parents[1] / "checkpoints" / "world")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/world"))
    parser.add_argument("--render", action="store_true")
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("ebia_dl.routes.unet.training.resumable").setLevel(logging.INFO)
    logging.getLogger("ebia_dl.imagery").setLevel(logging.ERROR)  # each scene lacks a cloud mask
    landscapes = split(args.data / "landscapes")[0]
    if args.render:
        files = RenderingFiles.in_cache(landscapes, MODEL.small_weight, Runtime(default_cache(), args.out))
        for number in reversed(range(RENDERINGS)):
            files(number)
        return
    ground, parent = places(args.data, args.out / "ground"), None
    training, tuning = ([each.site for each in ground if each.use == use] for use in ("training", "tuning"))
    for number, each in enumerate(ROUNDS, 1):
        out = args.out / f"round-{number}"
        chips = {"batch_size": each.batch_size, "chip_size": each.chip_size}
        if not (out / DESCRIPTION).exists():
            ebia_dl.pretrain(
                landscapes,
                out,
                sites=training,
                tuning_sites=tuning,
                real_share=each.real_share,
                renderings=each.renderings,
                model=MODEL if parent else replace(MODEL, **FROM_IMAGENET),
                trainer=replace(TRAINER, max_steps=each.steps, learning_rate=each.learning_rate, **chips),
                checkpoint=parent,
                workers=args.workers,
            )
        parent = out
    before, last = (load_bundle(args.out / f"round-{number}") for number in (len(ROUNDS) - 1, len(ROUNDS)))
    ship(averaged(before, last, tuning, Runtime(default_cache(), args.out / "scratch")))


if __name__ == "__main__":
    main()
