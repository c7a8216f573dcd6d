"""Train a candidate for the next shipped model: near-sighted, with one view, and taught by the corpus too.

    python scripts/train_candidate.py DATA --start world --steps 50000 --out runs/candidate

DATA holds `corpus/`, `landscapes/`, `scenes/` and `sites/`. Run the same command again to resume. The bundle
in `--out` can be the `--start` of a further round, with another `--seed`. `scorecard.py` judges it.
"""

import argparse
import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

import corpus
import timm.optim.muon
import torch
from ground import SENTINEL, Place, places
from train_world import MODEL, TRAINER, split

from ebia_dl.config.models import NEAR_RESNET
from ebia_dl.routes.bundle import load_bundle, save_bundle
from ebia_dl.routes.protocol import Bundle, LabelledSite, TrainingOptions, TrainingSite
from ebia_dl.routes.training import describe_site
from ebia_dl.routes.unet import route
from ebia_dl.routes.unet.models.network import SettlementNet
from ebia_dl.routes.unet.pretraining.chips import PretrainingChips, Renderings
from ebia_dl.routes.unet.pretraining.fit import with_steady_batch_norms
from ebia_dl.routes.unet.pretraining.tiles import RealTile, write_real_tiles
from ebia_dl.routes.unet.training.resumable import train
from ebia_dl.tiling.runtime import Runtime, default_cache
from ebia_dl.workflows.pretrain import RenderingFiles

REAL_SHARE = 0.55
# How the real chips are shared out. By area alone, India would take most of them.
SHARES = {
    "India": 0.44,
    "corpus elsewhere": 0.12,
    "angola": 0.14,
    "patch": 0.08,
    "nanjing": 0.06,
    "mettur": 0.06,
    "sundarbans": 0.04,
    "other scenes": 0.06,
}
CONFIG = replace(MODEL, encoder=NEAR_RESNET, flips=False, pretrained=False)


def near_sighted(start: Bundle) -> Bundle:
    """The bundle without the weights of any coarsest stage."""
    names = SettlementNet(CONFIG, len(start.model.bands)).state_dict()
    weights = {name: start.model.weights[name] for name in names}
    return replace(start, model=replace(start.model, config=CONFIG, weights=weights))


def group_of(place: Place) -> str:
    first_word = place.site.name.partition("_")[0]
    return first_word if first_word in SHARES else "other scenes"


def real_tiles(data: Path, work: Path, runtime: Runtime) -> tuple[list[RealTile], list[TrainingSite]]:
    """The tiles, with their chances scaled to `SHARES`, and the sites that they are of."""
    groups: dict[str, list[RealTile]] = {name: [] for name in SHARES}
    sites = [TrainingSite("corpus", 2020, 30, False, [SENTINEL, corpus.CREDIT], {})]
    for place in corpus.corpus_places(data, "training"):
        tile = corpus.training_tile(place, CONFIG.small_weight, work / "corpus")
        groups["India" if place.is_indian else "corpus elsewhere"].append(tile)
    for place in places(data, work / "ground"):
        if place.use == "training":
            example = LabelledSite.read(place.site, runtime)
            groups[group_of(place)] += write_real_tiles(example, CONFIG.small_weight, runtime)
            site = describe_site(example, CONFIG)
            sites.append(site if place.continent else replace(site, ground=None))
    tiles = []
    for name, members in groups.items():
        settled = SHARES[name] / sum(tile.settled for tile in members)
        labelled = SHARES[name] / sum(tile.labelled for tile in members)
        tiles += [RealTile(tile.path, settled * tile.settled, labelled * tile.labelled) for tile in members]
    return tiles, sites


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--start", default="world")
    parser.add_argument("--out", type=Path, default=Path("runs/candidate"))
    parser.add_argument("--steps", type=int, default=50_000)
    parser.add_argument("--learning-rate", type=float, default=0.0012)
    parser.add_argument("--renderings", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("ebia_dl.routes.unet.training.resumable").setLevel(logging.INFO)
    logging.getLogger("ebia_dl.imagery").setLevel(logging.ERROR)  # each scene lacks a cloud mask
    # Muon's inner steps are in bfloat16, which most CPUs only emulate.
    muon = timm.optim.muon
    muon.zeropower_via_newtonschulz = partial(muon.zeropower_via_newtonschulz, dtype=torch.float32)

    work = args.out.absolute().parent / "candidate-data"
    runtime = Runtime(default_cache(), work / "scratch")
    tiles, sites = real_tiles(args.data, work, runtime)
    files = RenderingFiles.in_cache(split(args.data / "landscapes")[0], CONFIG.small_weight, runtime)
    renderings = Renderings(files, files.folder.name, args.renderings)
    chips = PretrainingChips(renderings, tiles, REAL_SHARE, CONFIG)
    start, runtime = near_sighted(load_bundle(args.start)), replace(runtime, seed=args.seed)
    trainer = replace(
        TRAINER, max_steps=args.steps, learning_rate=args.learning_rate, batch_size=10, chip_size=56
    )
    options = TrainingOptions(trainer, start, args.out / "logs")
    weights, losses = train(CONFIG, start.model.bands, chips, options, runtime)
    details = route.training_details(trainer, losses, True, start)
    model = replace(start.model, weights=weights, details=details)
    model = with_steady_batch_norms(model, chips, trainer, runtime)
    once = {(site.name, site.resolution): site for site in (*start.sites, *sites)}
    save_bundle(replace(start, model=model, seed=args.seed, sites=list(once.values())), args.out)


if __name__ == "__main__":
    main()
