from pathlib import Path

import pytest
import torch

from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.unet.data.robust import COLOUR_CHANNELS
from ebia_dl.routes.unet.models.loading import load_network


@pytest.fixture(autouse=True)
def scripts_on_the_path(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "scripts")


@pytest.mark.parametrize("step", range(8))
def test_the_teachers_answers_lie_on_the_students_pixels_in_every_view(step):
    from distilling import Lesson

    def teacher(batch):
        return batch["image"]

    logits = torch.randn(2, 9, 6, 6, generator=torch.Generator().manual_seed(0))
    answers = Lesson(None, 2, (teacher, teacher), middle=0.5, sharpness=2).answers(logits, step)
    torch.testing.assert_close(answers[:, 0], (2 * logits[:, 0] - 1).sigmoid())
    torch.testing.assert_close(answers[:, 1:], logits[:, 1:].softmax(1))


def test_measured_norms_give_the_same_output_in_training_as_the_stale_ones_in_mapping():
    from batch_norms import measure_norms

    network = torch.nn.Sequential(torch.nn.BatchNorm2d(3), torch.nn.ReLU(), torch.nn.BatchNorm2d(3)).eval()
    image = 2 + 6 * torch.randn(4, 3, 8, 8, generator=torch.Generator().manual_seed(0))
    before = network(image)
    measure_norms(network, [image])
    torch.testing.assert_close(network(image), before)
    torch.testing.assert_close(network.train()(image), before, atol=1e-4, rtol=1e-4)


def test_shrunk_features_give_the_same_output():
    from batch_norms import shrink_features

    unet = load_network(load_bundle("world").model).unet
    image = torch.randn(1, len(COLOUR_CHANNELS), 16, 16, generator=torch.Generator().manual_seed(0))
    output, inner = unet(image), unet.whole(image)
    shrink_features(unet, 0.5)
    torch.testing.assert_close(unet.whole(image), inner / 2)
    torch.testing.assert_close(unet(image), output, atol=1e-3, rtol=1e-3)
