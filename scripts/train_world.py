"""Train `world`, from that of release 0.1.0. The result is the bundle `candidate` in --out.

    git archive --prefix=runs/start/ c66aa30:checkpoints/world | tar x
    python scripts/train_world.py DATA --start runs/start

DATA holds `corpus/`, `landscapes/`, `scenes/` and `sites/`. `ground.py` says which real places it learns
from. Of the landscapes, the last of each rural region is left out. Run the same command again to resume.
"""

import argparse
import logging
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import corpus
import timm.optim.muon
import torch
from distilling import Lesson, distilled, network_of, specialised, with_measured_norms
from ground import SENTINEL, Place, places, taught_sites

from ebia_dl.config import PostprocessConfig
from ebia_dl.config.models import NEAR_RESNET, WIDE_RESNET, model_config, trainer_config
from ebia_dl.routes.bundle import DESCRIPTION, load_bundle, save_bundle
from ebia_dl.routes.protocol import Bundle, LabelledSite, Model, TrainingOptions, TrainingSite
from ebia_dl.routes.training import describe_site
from ebia_dl.routes.unet import route
from ebia_dl.routes.unet.models.loading import load_network, weights_of
from ebia_dl.routes.unet.models.network import SettlementNet
from ebia_dl.routes.unet.pretraining.chips import PretrainingChips, Renderings
from ebia_dl.routes.unet.pretraining.fit import with_steady_batch_norms
from ebia_dl.routes.unet.pretraining.real_tiles import RealTile, write_real_tiles
from ebia_dl.routes.unet.training.resumable import train
from ebia_dl.simulate.landscape import find_landscapes
from ebia_dl.tiling.runtime import Runtime, default_cache
from ebia_dl.workflows.pretrain import RenderingFiles

MODEL = replace(
    model_config("unet_pretraining"),
    encoder=NEAR_RESNET,
    jitter=0.04,
    focus=0.5,
    decoys=0.25,
    postprocess=PostprocessConfig(),
)
TRAINER = replace(
    trainer_config("pretraining"),
    batch_size=10,
    chip_size=56,
    optimizer={"_target_": "timm.optim.Muon", "weight_decay": 0.1, "nesterov": True, "ns_steps": 4},
    checkpoint_every=500,
    tensorboard=False,
)
# How the real chips are shared out. By area alone, India would take nearly all.
SHARES = {
    "India": 0.55,
    "corpus elsewhere": 0.1,
    "angola": 0.11,
    "patch": 0.06,
    "nanjing": 0.05,
    "mettur": 0.05,
    "sundarbans": 0.03,
    "other scenes": 0.05,
}
# Among the best on the tuning ground, of those that map under 1 % of the open country of India.
POSTPROCESS = PostprocessConfig(threshold=0.42, closing_m=0, smoothing_m=0, min_confidence=0.7)
EVENED = 0.3  # the rounds learnt so, and `distilling.py` partly mends it; see `PretrainingChips`
Groups = dict[str, list[RealTile]]
# The corpus makes the network take works, burn scars and cloud for villages. These teach it otherwise.
BALANCED_SHARES = {
    "India": 0.38,
    "corpus elsewhere": 0.04,
    "angola": 0.16,
    "patch": 0.17,
    "nanjing": 0.04,
    "mettur": 0.04,
    "sundarbans": 0.03,
    "other scenes": 0.14,
}
# Without real fields of that kind, it takes the farms of Europe for hamlets.
TEMPERATE_SHARES = {
    "India": 0.36,
    "corpus elsewhere": 0.03,
    "angola": 0.12,
    "patch": 0.11,
    "nanjing": 0.035,
    "mettur": 0.03,
    "sundarbans": 0.025,
    "other scenes": 0.09,
    "taught": 0.2,
}
# Mines and burn scars are as grey and grainy as a town.
WASTELAND_SHARES = TEMPERATE_SHARES | {"ibirite": 0.05, "corumba": 0.04}
TEMPERATE, FAINT = ("taught", "patch"), ("India", "angola")
CORPUS = TrainingSite("corpus", 2020, 30, False, [SENTINEL, corpus.CREDIT], {})


class Round(NamedTuple):
    steps: int
    learning_rate: float
    renderings: int
    real_share: float
    shares: dict[str, float]
    # Indian villages are small and faint. Without more weight, the network doubts too many of them.
    indian_settlement_weight: float
    rendered_weight: float


# Each goes on from the one before, with a cycle of its own.
ROUNDS = (
    Round(7_000, 0.0012, 200, 0.62, SHARES, 1, 2.5),
    Round(27_000, 0.0011, 360, 0.62, SHARES, 2, 2.5),
    Round(9_000, 0.0006, 360, 0.42, BALANCED_SHARES, 2, 2.5),
    Round(14_000, 0.0009, 800, 0.5, BALANCED_SHARES, 2.5, 1.25),
    Round(8_000, 0.0008, 800, 0.6, TEMPERATE_SHARES, 2.5, 1.25),
    Round(11_000, 0.0005, 800, 0.56, TEMPERATE_SHARES, 2.5, 1.25),
    Round(11_000, 0.0006, 800, 0.54, WASTELAND_SHARES, 2.5, 2),
    Round(17_000, 0.0006, 1000, 0.5, WASTELAND_SHARES, 3, 1.25),
    Round(11_000, 0.0004, 1000, 0.33, WASTELAND_SHARES, 3, 1.25),
    Round(11_000, 0.0004, 1000, 0.22, WASTELAND_SHARES, 3.5, 1.25),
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


def near_sighted(start: Bundle) -> Bundle:
    """The bundle without the weights of its coarsest stage."""
    names = SettlementNet(MODEL, len(start.model.bands)).state_dict()
    weights = {name: start.model.weights[name] for name in names}
    return replace(start, model=replace(start.model, config=MODEL, weights=weights))


def widened(model: Model) -> Model:
    network = load_network(model)
    network.unet.widen()
    return replace(model, config=replace(MODEL, encoder=WIDE_RESNET), weights=weights_of(network))


def group_of(place: Place) -> str:
    first_word = place.site.name.partition("_")[0]
    return first_word if first_word in WASTELAND_SHARES else "other scenes"


def real_tiles(data: Path, teacher: str, work: Path, runtime: Runtime) -> tuple[Groups, list[TrainingSite]]:
    """The tiles of each group, and the sites that they are of."""
    groups: Groups = {name: [] for name in WASTELAND_SHARES}
    sites = [CORPUS]
    for chip in corpus.corpus_places(data, "training"):
        tile = corpus.training_tile(chip, work / "corpus")
        groups["India" if chip.is_indian else "corpus elsewhere"].append(tile)
    for place in places(data, work / "ground"):
        if place.use == "training":
            example = LabelledSite.read(place.site, runtime)
            groups[group_of(place)] += write_real_tiles(example, MODEL.small_weight, runtime)
            site = describe_site(example, MODEL)
            sites.append(site if place.continent else replace(site, ground=None))  # its position is invented
    for taught in taught_sites(data, teacher, work / "taught"):
        example = LabelledSite.read(taught, runtime)
        groups["taught"] += write_real_tiles(example, MODEL.small_weight, runtime)
        sites.append(replace(describe_site(example, MODEL), ground=None))  # none of its own labels is learnt
    return groups, sites


def shared_out(groups: Groups, shares: dict[str, float], indian_settlement_weight: float) -> list[RealTile]:
    """The tiles, with their chances scaled to `shares`."""
    tiles = []
    for name, share in shares.items():
        members = groups[name]
        settled = share / (sum(tile.settled for tile in members) or 1)  # wasteland has none
        labelled = share / sum(tile.labelled for tile in members)
        weight = indian_settlement_weight if name == "India" else 1
        tiles += [
            RealTile(each.path, settled * each.settled, labelled * each.labelled, weight) for each in members
        ]
    return tiles


def trained(start: Bundle, each: Round, chips: PretrainingChips, logs: Path, runtime: Runtime) -> Bundle:
    trainer = replace(TRAINER, max_steps=each.steps, learning_rate=each.learning_rate)
    weights, losses = train(MODEL, start.model.bands, chips, TrainingOptions(trainer, start, logs), runtime)
    model = replace(
        start.model, weights=weights, details=route.training_details(trainer, losses, True, start)
    )
    return replace(start, model=with_steady_batch_norms(model, chips, trainer, runtime), seed=runtime.seed)


def clear_chips(
    groups: Groups, names: Iterable[str], renderings: Renderings, real_share: float = 1, weight: float = 1
) -> PretrainingChips:
    """Of some groups alone, with no thin cloud. `weight` is that of India's settlements."""
    tiles = shared_out(groups, {name: WASTELAND_SHARES[name] for name in names}, weight)
    return PretrainingChips(renderings, tiles, real_share, MODEL, rippled=0)


def student_of(
    start: Model, last_round: Model, indian: Model, groups: Groups, renderings: Renderings
) -> Model:
    """The rounds lost some of the skill that `start` had on temperate ground, so it teaches that again."""
    earlier, own, specialist = map(network_of, (start, last_round, indian))
    plain = [name for name in groups if name not in FAINT]
    others = [name for name in plain if name not in TEMPERATE]
    lessons = [
        Lesson(clear_chips(groups, TEMPERATE, renderings, 0.35), 4, (own, earlier)),
        Lesson(clear_chips(groups, others, renderings), 1, (own, own)),
        Lesson(clear_chips(groups, ["angola"], renderings), 1, (own, own), middle=0.3, sharpness=2),
        Lesson(
            clear_chips(groups, ["India"], renderings), 3, (specialist, specialist), middle=-0.3, sharpness=3
        ),
    ]
    return distilled(widened(last_round), lessons, clear_chips(groups, plain, renderings, 0.35))


def keep_muon_in_float32() -> None:
    """Its inner steps are in bfloat16, which most CPUs only emulate."""
    muon = timm.optim.muon
    muon.zeropower_via_newtonschulz = partial(muon.zeropower_via_newtonschulz, dtype=torch.float32)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--start", required=True)
    parser.add_argument("--out", type=Path, default=Path("runs/world"))
    args = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("ebia_dl.routes.unet.training.resumable").setLevel(logging.INFO)
    logging.getLogger("ebia_dl.imagery").setLevel(logging.ERROR)  # each scene lacks a cloud mask
    keep_muon_in_float32()

    work = args.out.absolute()
    runtime = Runtime(default_cache(), work / "scratch")
    groups, sites = real_tiles(args.data, args.start, work, runtime)
    files = RenderingFiles.in_cache(split(args.data / "landscapes")[0], MODEL.small_weight, runtime)
    start = load_bundle(args.start)
    bundle = near_sighted(start)
    once = {(site.name, site.resolution): site for site in (*bundle.sites, *sites)}
    for number, each in enumerate(ROUNDS, 1):
        tiles = shared_out(groups, each.shares, each.indian_settlement_weight)
        renderings = Renderings(files, files.folder.name, each.renderings)
        chips = PretrainingChips(
            renderings, tiles, each.real_share, MODEL, each.rendered_weight, rippled=0, evened=EVENED
        )
        if not ((out := work / f"round-{number}") / DESCRIPTION).exists():
            save_bundle(trained(bundle, each, chips, out / "logs", replace(runtime, seed=number)), out)
        bundle = load_bundle(out)
    renderings = Renderings(files, files.folder.name, ROUNDS[-1].renderings)
    if not ((out := work / "specialist") / DESCRIPTION).exists():
        chips = clear_chips(groups, ["India"], renderings, weight=2)
        save_bundle(replace(bundle, model=specialised(bundle.model, chips)), out)
    student = student_of(start.model, bundle.model, load_bundle(out).model, groups, renderings)
    model = with_measured_norms(student, clear_chips(groups, groups, renderings, ROUNDS[-1].real_share))
    save_bundle(
        replace(bundle, model=model, thresholds=POSTPROCESS, sites=list(once.values())), work / "candidate"
    )


if __name__ == "__main__":
    main()
