"""What a config can choose, validation, and export."""

import json
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import segmentation_models_pytorch as smp
import timm
import torch
from builders import FIXED, FIXTURES
from torchgeo.models import ResNet18_Weights

import ebia_dl
from ebia_dl import InputError, SettlementTask, SiteDataset
from ebia_dl.config.models import unet_config
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.protocol import Model
from ebia_dl.routes.unet.data.images import NetworkInput
from ebia_dl.routes.unet.data.robust import COLOUR_CHANNELS
from ebia_dl.routes.unet.inference.predictor import Predictor
from ebia_dl.routes.unet.models.fine_resnet import FineResNet
from ebia_dl.routes.unet.models.network import SettlementNet
from ebia_dl.routes.unet.training.losses import HeadLosses
from ebia_dl.routes.unet.training.metrics import EntityF1

TINY = {"route": "unet", "network": {"_target_": "components.Tiny"}, "postprocess": FIXED}
BRIEF = {"max_steps": 4, "batch_size": 4, "tensorboard": False}


def target(name, /, **arguments):
    return {"_target_": name, **arguments}


def test_another_architecture_maps_any_size_in_half_precision_too():
    narrow = {"decoder_pyramid_channels": 8, "decoder_segmentation_channels": 32}
    config = unet_config(
        {"architecture": "FPN", "architecture_args": narrow, "encoder": "tu-test_resnet", "flips": False}
    )
    weights = {name: each.numpy() for name, each in SettlementNet(config, 3).state_dict().items()}
    predictor, found = Predictor(Model(config, "abc", weights), config, NetworkInput(None, None), "cpu"), []
    for predictor.dtype in (torch.float32, torch.bfloat16):
        found.append(predictor.forward(torch.ones(1, 3, 130, 131))[0, 0])
    assert found[0].shape == (2, 3)
    torch.testing.assert_close(found[0], found[-1], atol=0.05, rtol=0)


def test_smps_registry_is_left_alone():
    before = set(smp.encoders.encoders)
    SettlementNet(unet_config({"widths": [5, 7]}), 3)
    assert set(smp.encoders.encoders) == before


@pytest.mark.parametrize("encoder", ["resnet18", "tu-resnet18"])
def test_torchgeos_weights_reach_the_encoder(encoder, tmp_path, monkeypatch):
    """Random weights of the same shapes stand in torch's cache, so nothing is fetched."""
    weights, state = (
        ResNet18_Weights.LANDSAT_ETM_SR_MOCO,
        timm.create_model("resnet18", in_chans=6).state_dict(),
    )
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    (file := tmp_path / "hub/checkpoints" / Path(weights.url).name).parent.mkdir(parents=True)
    torch.save(state, file)
    given = str(weights if encoder == "resnet18" else file)
    loaded = SettlementTask(33, {"encoder": encoder, "encoder_weights": given}).network.unet.encoder
    loaded = getattr(loaded, "model", loaded)
    assert torch.equal(loaded.layer2[0].conv1.weight, state["layer2.0.conv1.weight"])
    torch.testing.assert_close(loaded.conv1.weight[:, 6:12] * 4, state["conv1.weight"])
    with pytest.raises(InputError, match="nothing that fits"):
        SettlementTask(33, {"encoder": "tu-test_resnet", "encoder_weights": given})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": {"architecture": "fpn"}}, "need an 'encoder'"),
        ({"model": {"architecture": "fnp", "encoder": "resnet18"}}, "Did you mean 'fpn'"),
        ({"model": {"encoder": "tu-test_resnet", "encoder_weights": "none.pth"}}, "cannot load 'none.pth'"),
        ({"model": {"network": {"width": 3}}}, "needs '_target_'"),
        ({"model": {"network": target("no_such.Net")}}, "No module named 'no_such'.*PYTHONPATH"),
        ({"model": {"network": target("components.Tiny", depth=2)}}, "unexpected keyword argument 'depth'"),
        ({"model": {"network": target("torch.nn.Identity")}}, r"must give \(chip, 9, y, x\)"),
        ({"model": "unet_temporal"}, "both temporal, or neither"),
        ({"model": "rf"}, "takes a U-Net"),
        ({"loss": target("collections.Counter")}, "loss: .* is no Module"),
    ],
)
def test_a_wrong_choice_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        SettlementTask(3, **keys)(torch.zeros(2, 3, 32, 32))


@pytest.mark.parametrize(
    "losses",
    [
        (torch.nn.BCEWithLogitsLoss(), torch.nn.CrossEntropyLoss()),
        (smp.losses.FocalLoss("binary"), smp.losses.DiceLoss("multiclass")),
    ],
)
def test_a_users_loss_sees_no_unlabelled_pixel(losses):
    logits, known = torch.randn(2, 9, 4, 4, requires_grad=True), torch.rand(2, 4, 4) > 0.5
    batch = {
        "mask_settlement": torch.ones(2, 4, 4),
        "mask_weight": known * 1.0,
        "mask": torch.where(known, 3, 255),
    }
    sum(HeadLosses(*losses)(logits, batch)).backward()
    assert torch.equal(logits.grad[:, :2] != 0, known[:, None].expand(2, 2, 4, 4))
    nothing = {**batch, "mask_weight": torch.zeros(2, 4, 4), "mask": torch.full((2, 4, 4), 255)}
    assert sum(HeadLosses(*losses)(logits, nothing)) == 0


def test_entity_f1_counts_whole_settlements():
    mapped, reference = torch.zeros(2, 1, 12, 12, dtype=torch.bool)
    reference[0, :2, :4] = reference[0, 5:9, :4] = True
    mapped[0, :2, :3] = mapped[0, 5, :4] = mapped[0, 11, 11] = True  # a hit; too little of one; a speck
    assert EntityF1()(mapped, reference, torch.tensor([[4.0]])) == 0.5  # TP, FP and FN are 1 each


def test_a_config_chooses_every_part_and_its_bundle_imports_nothing_unasked(site, tmp_path, monkeypatch):
    trainer = {
        **BRIEF,
        "validation_share": 0.05,
        "validations": 2,
        "loss": target("torch.nn.BCEWithLogitsLoss"),
        "optimizer": target("torch.optim.SGD", momentum=0.5),
        "lr_scheduler": target("torch.optim.lr_scheduler.StepLR", step_size=1, gamma=0.5),
        "callbacks": {
            "rate": target("lightning.pytorch.callbacks.LearningRateMonitor", logging_interval="epoch")
        },
        "logger": target("lightning.pytorch.loggers.CSVLogger", name="own", version=""),
    }
    bundle = ebia_dl.train(site, out=tmp_path / "model", model=TINY, trainer=trainer)
    logged = pd.read_csv(bundle / "logs/own/metrics.csv")
    assert logged["lr-SGD"].dropna().tolist() == [0.015, 0.015 / 4]
    assert logged.dropna(subset="val_f1")["step"].tolist() == [2, 4]

    monkeypatch.delitem(sys.modules, "components")
    for use in (
        lambda: ebia_dl.predict(site, bundle, tmp_path / "out"),
        lambda: ebia_dl.train(site, out=tmp_path / "out", checkpoint=bundle),
        lambda: ebia_dl.export(bundle, tmp_path / "out"),
        lambda: SettlementTask.from_bundle(bundle),
    ):
        with pytest.raises(InputError, match=r"components\.Tiny.*trust_code=true"):
            use()
    assert "components" not in sys.modules
    assert type(SettlementTask.from_bundle(bundle, trust_code=True).network.unet).__name__ == "Tiny"


def test_early_stopping_ends_with_the_best_weights(site, tmp_path):
    def trained(**keys):
        ascent = target("torch.optim.SGD", maximize=True)  # so that the first validation is the best
        constant = target("torch.optim.lr_scheduler.ConstantLR", factor=1)
        trainer = {**BRIEF, "optimizer": ascent, "lr_scheduler": constant, **keys}
        return load_bundle(ebia_dl.train(site, out=tmp_path, model=TINY, trainer=trainer)).model

    stopped = trained(max_steps=40, patience=1)
    assert [row["step"] for row in stopped.details["losses"] if "val_loss" in row] == [2, 4]
    np.testing.assert_equal(
        stopped.weights, trained(max_steps=2, validations=1, validation_share=0.2).weights
    )


def test_the_task_and_the_dataset_of_world_find_settlements(site):
    sample, task = SiteDataset(site, checkpoint="world")[:, :], SettlementTask.from_bundle("world").eval()
    with torch.no_grad():
        mapped, true = task(sample["image"][None])[0, 0] > 0, sample["mask_settlement"] > 0.5
    assert (mapped & true).sum() / (mapped | true).sum() > 0.5


def test_onnx_runtime_maps_what_predict_maps(site, trained, tmp_path):
    name = "unet_temporal"  # it holds the composite's network too, and an export is slow
    session = onnxruntime.InferenceSession(ebia_dl.export(trained(name), tmp_path))
    halo = json.loads(session.get_modelmeta().custom_metadata_map["halo"])
    dataset, model = SiteDataset(site, checkpoint=trained(name)), load_bundle(trained(name)).model
    sample = dataset[dataset.query(dataset.grid.window._replace(height=44, width=68).grow(halo))]
    probability, cover = session.run(
        None, {each.name: sample[each.name][None].numpy() for each in session.get_inputs()}
    )

    predictor = Predictor(model, model.config, NetworkInput(None, dataset.training_data.seasons), "cpu")
    predictor.dtype = torch.float32
    ours = predictor.forward(sample["image"].where(sample["mask_valid"].unsqueeze(-3), torch.nan)[None])[
        0
    ].numpy()
    assert ours[0].std() > 0.01
    np.testing.assert_allclose(probability[0, halo:-halo, halo:-halo], ours[0], atol=1e-4)
    assert (cover[0, :, halo:-halo, halo:-halo].argmax(0) == ours[1]).mean() > 0.999


def test_a_forest_is_not_exported(tmp_path):
    with pytest.raises(InputError, match="takes a U-Net"):
        ebia_dl.export(next(FIXTURES.glob("format_1/rf*")), tmp_path)


def test_a_widened_resnet_has_more_weights_and_the_same_output():
    torch.manual_seed(0)
    network, image = FineResNet(None, near_sighted=True), torch.randn(2, len(COLOUR_CHANNELS), 16, 16)
    for parameter in network.quarter.parameters():
        torch.nn.init.normal_(parameter, std=0.1)  # each block starts at zero, and would add nothing
    before, count = network.eval()(image), len(torch.nn.utils.parameters_to_vector(network.parameters()))
    network.widen()
    torch.testing.assert_close(network.eval()(image), before)
    assert len(torch.nn.utils.parameters_to_vector(network.parameters())) > 1.9 * count
