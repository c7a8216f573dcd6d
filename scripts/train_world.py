"""Train checkpoints/world, on renderings alone.

    python scripts/train_world.py LANDSCAPES

LANDSCAPES is a folder of landscapes named REGION_X_Y.tif. The last of each region is left out, for
`rendered_accuracy.py`. Run the same command again to resume.
"""

import argparse
import shutil
from dataclasses import replace
from pathlib import Path

import ebia_dl
from ebia_dl.config.models import model_config, trainer_config
from ebia_dl.routes.bundle import DESCRIPTION, WEIGHTS
from ebia_dl.simulate.landscape import find_landscapes

RENDERINGS, STEPS = 1000, 4500


def region_of(landscape: Path) -> str:
    return landscape.stem.split("_")[0]


def split(folder: Path) -> tuple[list[Path], list[Path]]:
    """The landscapes to train on, and those left out."""
    landscapes = sorted(find_landscapes(folder), key=lambda path: path.name)
    left_out = list({region_of(path): path for path in landscapes}.values())
    return [path for path in landscapes if path not in left_out], left_out


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("landscapes", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/world"))
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    if not (args.out / DESCRIPTION).exists():
        ebia_dl.pretrain(
            split(args.landscapes)[0],
            args.out,
            renderings=RENDERINGS,
            model={**vars(model_config("unet_pretraining")), "pretrained": False},
            trainer=replace(trainer_config("pretraining"), max_steps=STEPS, tensorboard=False),
            workers=args.workers,
        )
    shipped = Path(__file__).parents[1] / "checkpoints/world"
    shipped.mkdir(exist_ok=True)
    for name in (DESCRIPTION, WEIGHTS):
        shutil.copy(args.out / name, shipped)


if __name__ == "__main__":
    main()
