"""Train the network with which `change` compares two years. checkpoints/pairs is its start, not its result.

    git archive --prefix=runs/start/ c66aa30:checkpoints | tar x
    python scripts/train_pairs.py DATA --start runs/start

It goes on from the pair network of release 0.1.0, and learns from the landscapes, the corpus and the real
places of `ground.py`. The result is `weights.safetensors` in --out. Run the same command again to resume.
"""

import argparse
import json
import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import safetensors.torch
import timm.optim
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from pairs.chips import PairChips
from pairs.renderings import PairFiles
from torch import Tensor
from train_world import MODEL, keep_muon_in_float32, real_tiles, shared_out, split

from ebia_dl.config.models import FINE_RESNET
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.devices import fast_dtype
from ebia_dl.routes.unet.data.datamodules import SourceDataModule
from ebia_dl.routes.unet.data.loader import ChipNumbers
from ebia_dl.routes.unet.models.pair_network import PairNetwork
from ebia_dl.routes.unet.pretraining.chips import PretrainingChips, Renderings
from ebia_dl.routes.unet.pretraining.tiles import read_tile
from ebia_dl.routes.unet.training.losses import settlement_loss
from ebia_dl.tiling.runtime import Runtime, default_cache
from ebia_dl.workflows.pretrain import RenderingFiles

STEPS, LEARNING_RATE = 7000, 0.0004
RENDERINGS = 800
PAIRS, BATCH_SIZE, CHIP_SIZE = 200, 8, 48
SETTLED_WEIGHT = 0.5  # of each year's own map in the loss
BATCH_NORM_STEPS = 200
# Nothing of a place whose change is scored: Nanjing, Ibirité and Wageningen.
SHARES = {
    "India": 0.4,
    "corpus elsewhere": 0.14,
    "angola": 0.1,
    "patch": 0.17,
    "mettur": 0.03,
    "sundarbans": 0.02,
    "corumba": 0.02,
    "other scenes": 0.12,
}


class PairTask(LightningModule):
    def __init__(self, network: PairNetwork, steps: int, learning_rate: float) -> None:
        super().__init__()
        self.network, self.steps, self.learning_rate = network, steps, learning_rate
        self.to(memory_format=torch.channels_last)

    def forward(self, batch: Mapping[str, Tensor]) -> Tensor:
        dtype = fast_dtype(self.device.type)
        with torch.autocast(self.device.type, torch.bfloat16, dtype == torch.bfloat16):
            return self.network(batch["image"].to(dtype, memory_format=torch.channels_last)).float()

    def training_step(self, batch: Mapping[str, Tensor]) -> Tensor:
        logits = self(batch)
        settled = settlement_loss(logits[:, 0], batch["mask_settlement"], batch["mask_weight"])
        alone = settlement_loss(logits[:, 1], batch["mask_alone"], batch["mask_alone_weight"])
        self.log_dict({"settled": settled, "alone": alone}, batch_size=BATCH_SIZE)
        return alone + SETTLED_WEIGHT * settled

    def configure_optimizers(self) -> dict:
        optimizer = timm.optim.Muon(self.parameters(), self.learning_rate, 0.1, nesterov=True, ns_steps=4)
        cycle = torch.optim.lr_scheduler.OneCycleLR(
            optimizer,
            self.learning_rate,
            self.steps,
            pct_start=0.05,
            anneal_strategy="linear",
            cycle_momentum=False,
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}


def pair_chips(data: Path, teacher: str, out: Path) -> tuple[PairChips, list[str]]:
    """The chips, and the credits of their real ground."""
    runtime, landscapes = Runtime(default_cache(), out / "scratch"), split(data / "landscapes")[0]
    groups, sites = real_tiles(data, teacher, out, runtime)
    tiles = shared_out(groups, SHARES, 1.5)
    still = Renderings(RenderingFiles.in_cache(landscapes, MODEL.small_weight, runtime), "", RENDERINGS)
    chips = PairChips(
        PairFiles(landscapes, out / "renderings"),
        PAIRS,
        PretrainingChips(still, tiles, 1, replace(MODEL, encoder=FINE_RESNET)),
        [tile.path for tile in tiles if len(read_tile(tile.path).views) > 1],
    )
    return chips, [credit for site in sites for credit in site.credits]


def train_round(task: PairTask, data: SourceDataModule, folder: Path) -> None:
    last = folder / "last.ckpt"
    done = torch.load(last, weights_only=True)["global_step"] if last.exists() else 0
    data.numbers = ChipNumbers(500 * BATCH_SIZE, done * BATCH_SIZE, task.steps * BATCH_SIZE)
    saving = ModelCheckpoint(folder, "last", save_on_train_epoch_end=True, enable_version_counter=False)
    trainer = Trainer(
        devices=1, max_steps=task.steps, callbacks=[saving], logger=CSVLogger(folder, ""), log_every_n_steps=5
    )
    trainer.fit(task, datamodule=data, ckpt_path=last if done else None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/pairs"))
    parser.add_argument("--start", type=Path, required=True)
    args = parser.parse_args()
    logging.getLogger("ebia_dl.imagery").setLevel(logging.ERROR)  # each scene lacks a cloud mask
    keep_muon_in_float32()
    torch.manual_seed(0)
    chips, credits = pair_chips(args.data, str(args.start / "world"), args.out.absolute())
    network = PairNetwork()
    network.load_state_dict(safetensors.torch.load_file(args.start / "pairs/weights.safetensors"))
    data, task = SourceDataModule(chips, BATCH_SIZE, CHIP_SIZE, 0, 0), PairTask(network, STEPS, LEARNING_RATE)
    train_round(task, data, args.out / "checkpoints")

    data.numbers = ChipNumbers(BATCH_NORM_STEPS * BATCH_SIZE)
    torch.optim.swa_utils.update_bn(map(chips.prepare, data.train_dataloader()), task.cpu())
    credits += [credit for site in load_bundle(args.start / "world").sites for credit in site.credits]
    weights = {name: values.contiguous() for name, values in network.state_dict().items()}
    metadata = {"credits": json.dumps(sorted(set(credits)))}
    safetensors.torch.save_file(weights, args.out / "weights.safetensors", metadata)


if __name__ == "__main__":
    main()
