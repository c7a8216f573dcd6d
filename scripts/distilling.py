"""The last steps of `world`: each kind of ground gets the teachers that map it best, and one network copies.

The teachers see each chip turned and mirrored in a new way, so the student learns to give in one view what
they give in eight. Under thin cloud it learns from the labels, since they take such cloud for a town.
The batch norms are held still meanwhile: a few chips from all over the world would only shake them.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import timm.optim
import torch
from batch_norms import measure_norms, shrink_features
from torch import Tensor
from torch.nn import functional
from tqdm import tqdm

from ebia_dl.routes.devices import fast_dtype
from ebia_dl.routes.protocol import Model
from ebia_dl.routes.unet.data.datamodules import SourceDataModule
from ebia_dl.routes.unet.data.loader import ChipNumbers
from ebia_dl.routes.unet.models.loading import load_network, weights_of
from ebia_dl.routes.unet.models.network import SettlementNet
from ebia_dl.routes.unet.pretraining.chips import PretrainingChips
from ebia_dl.routes.unet.training.losses import settlement_loss

SPECIALIST_STEPS, SPECIALIST_RATE, SPECIALIST_CHIPS = 16_000, 0.0005, 10
STUDENT_STEPS, STUDENT_RATE, CLOUDY_CHIPS = 20_000, 0.00035, 2
CHIP_SIZE = 56
NORM_STEPS, NORM_CHIPS = 200, 10
SHRINKING = 0.25  # back to about the size that the features had before
CLOUDY_WEIGHT, COVER_WEIGHT = 0.15, 0.2  # in the loss


@dataclass(frozen=True)
class Lesson:
    """One kind of ground, under a clear sky."""

    chips: PretrainingChips
    count: int  # of chips in a step
    teachers: tuple[SettlementNet, SettlementNet]
    # The teachers' log odds are moved and stretched, so that one post-processing suits all ground.
    middle: float = 0
    sharpness: float = 1

    @torch.no_grad()
    def answers(self, image: Tensor, step: int) -> Tensor:
        """The mean probabilities of two opposite views. Eight steps show each teacher all eight."""
        mirror, views = [3] if step % 8 > 3 else [], []
        for teacher, turns in zip(self.teachers, (step, step + 2), strict=True):
            logits = teacher({"image": image.flip(mirror).rot90(turns, (2, 3))}).float()
            logits = logits.rot90(-turns, (2, 3)).flip(mirror)
            views.append(torch.cat([logits[:, :1].sigmoid(), logits[:, 1:].softmax(1)], 1))
        mean = torch.stack(views).mean(0)
        mean[:, 0] = (self.sharpness * (mean[:, 0].logit() - self.middle)).sigmoid()
        return mean


def network_of(model: Model) -> SettlementNet:
    return load_network(model).to(memory_format=torch.channels_last)


def specialised(model: Model, chips: PretrainingChips) -> Model:
    """Trained on these chips alone. It forgets all other ground, and can only be a teacher."""
    network = network_of(model)
    optimizer = timm.optim.Muon(network.parameters(), SPECIALIST_RATE, 0.1, nesterov=True, ns_steps=4)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, SPECIALIST_STEPS)
    for batch in tqdm(_batches(chips, SPECIALIST_STEPS, SPECIALIST_CHIPS, seed=5), total=SPECIALIST_STEPS):
        with _fast_precision():
            logits = network(batch).float()
        optimizer.zero_grad()
        settlement_loss(logits[:, 0], batch["mask_settlement"], batch["mask_weight"]).backward()
        optimizer.step()
        schedule.step()
    return replace(model, weights=weights_of(network))


def distilled(model: Model, lessons: Sequence[Lesson], cloudy_chips: PretrainingChips) -> Model:
    student = network_of(model)
    optimizer = timm.optim.Muon(student.parameters(), STUDENT_RATE, 0, nesterov=True, ns_steps=4)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, STUDENT_STEPS)
    sources = [(replace(cloudy_chips, rippled=1), CLOUDY_CHIPS)]
    sources += [(lesson.chips, lesson.count) for lesson in lessons]
    batches = [_batches(chips, STUDENT_STEPS, count, seed) for seed, (chips, count) in enumerate(sources)]
    for step, cloudy, *clear in zip(tqdm(range(STUDENT_STEPS)), *batches, strict=True):
        images = [part["image"] for part in clear]
        with _fast_precision():
            answers = [lesson.answers(image, step) for lesson, image in zip(lessons, images, strict=True)]
            logits = student({"image": torch.cat([*images, cloudy["image"]])}).float()
        on_clear, on_cloudy = logits[:-CLOUDY_CHIPS], logits[-CLOUDY_CHIPS:]
        error = settlement_loss(on_cloudy[:, 0], cloudy["mask_settlement"], cloudy["mask_weight"])
        optimizer.zero_grad()
        (_difference(on_clear, torch.cat(answers)) + CLOUDY_WEIGHT * error).backward()
        optimizer.step()
        schedule.step()
    return replace(model, weights=weights_of(student), config=replace(model.config, flips=False))


def with_measured_norms(model: Model, chips: PretrainingChips) -> Model:
    network = network_of(model)
    shrink_features(network.unet, SHRINKING)
    measure_norms(network, _batches(chips, NORM_STEPS, NORM_CHIPS, seed=0))
    return replace(model, weights=weights_of(network))


def _fast_precision() -> torch.autocast:
    return torch.autocast("cpu", enabled=fast_dtype("cpu") == torch.bfloat16)


def _batches(chips: PretrainingChips, steps: int, size: int, seed: int) -> Iterator[Mapping[str, Tensor]]:
    data = SourceDataModule(chips, size, CHIP_SIZE, 0, seed)
    data.numbers = ChipNumbers(steps * size)
    return map(chips.prepare, data.train_dataloader())


def _difference(logits: Tensor, answers: Tensor) -> Tensor:
    """The cross-entropy of both heads."""
    settlement = functional.binary_cross_entropy_with_logits(logits[:, 0], answers[:, 0])
    return settlement + COVER_WEIGHT * functional.cross_entropy(logits[:, 1:], answers[:, 1:])
