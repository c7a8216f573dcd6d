from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from builders import GRID, SMALL_MODELS, SMALL_TRAINER, outlines

import ebia_dl
from ebia_dl import InputError
from ebia_dl.config import UNetConfig
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.routes import devices
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.protocol import Model
from ebia_dl.routes.unet.data.images import NetworkInput, network_input
from ebia_dl.routes.unet.data.transforms import ChipAugmentation
from ebia_dl.routes.unet.inference import predictor as inference
from ebia_dl.routes.unet.inference.predictor import Predictor
from ebia_dl.routes.unet.models.loading import load_network
from ebia_dl.routes.unet.models.network import SettlementNet
from ebia_dl.routes.unet.models.temporal import TemporalEncoder
from ebia_dl.routes.unet.training.losses import cover_loss, settlement_loss
from ebia_dl.routes.unet.training.task import SettlementTask
from ebia_dl.tiling.raster import in_memory

BRIEF = {**SMALL_TRAINER, "max_steps": 6, "checkpoint_every": 2}


def train(site, out, model=(), trainer=(), **keys):
    folder = ebia_dl.train(
        site, out=out, model=SMALL_MODELS["unet"] | dict(model), trainer=BRIEF | dict(trainer), **keys
    )
    return load_bundle(folder)


def untrained(config, bands):
    torch.manual_seed(0)
    weights = {
        name: tensor.numpy() for name, tensor in SettlementNet(config, len(bands)).state_dict().items()
    }
    return Model(config, bands, weights)


def test_unlabelled_pixels_give_no_loss():
    logits, known = torch.randn(2, 9, 4, 4, requires_grad=True), torch.zeros(2, 4, 4)
    known[:, :2] = 1
    shares = torch.rand(2, 8, 4, 4) * known[:, None]
    (settlement_loss(logits[:, 0], torch.rand(2, 4, 4), known) + cover_loss(logits[:, 1:], shares)).backward()
    assert logits.grad[..., :2, :].all()
    assert not logits.grad[..., 2:, :].any()


def test_the_temporal_encoder_ignores_gaps_and_the_order_of_dates():
    encoder, series, seasons = TemporalEncoder(3), torch.randn(1, 5, 3, 2, 2), torch.rand(1, 5)
    valid = torch.tensor([True, False, True, True, False])[None, :, None, None].expand(1, 5, 2, 2)
    kept = [3, 0, 2]
    torch.testing.assert_close(
        encoder(series, seasons, valid), encoder(series[:, kept], seasons[:, kept], valid[:, kept])
    )
    assert not encoder(series, seasons, torch.zeros_like(valid)).any()


@pytest.mark.parametrize("temporal", [False, True])
def test_the_data_module_gives_chips_with_no_weight_on_unseen_ground(site, temporal):
    config = UNetConfig(temporal=temporal, dates_per_chip=50)
    data = ebia_dl.SiteDataModule(site, val_share=0, test_share=0, model=config)
    batch = data.train_aug(next(iter(data.train_dataloader())))
    assert batch["image"].shape == ((16, 50, 10, 32, 32) if temporal else (16, 33, 32, 32))
    seen = batch["mask_valid"].any(1) if temporal else batch["image"].any(1)
    assert not seen.all()
    assert ((batch["mask_weight"] > 0) == seen).all()
    assert not temporal or batch["seasons"].shape == (16, 50)


@pytest.mark.parametrize("flips", [False, True])
@pytest.mark.parametrize("widths", [(8, 8), (16, 32, 48), (4, 6, 8, 8), (4, 4, 4, 4, 4)])
def test_tuned_inference_in_patches_equals_the_plain_network_on_the_whole(monkeypatch, widths, flips):
    monkeypatch.setattr(inference, "PATCH", 32)
    grid = GRID.crop(Window(0, 0, 96, 96))
    model = untrained(UNetConfig(widths=widths, flips=flips), "abc")
    image = in_memory(np.random.default_rng(0).normal(0, 5, (3, 96, 96)).astype(np.float32), grid)
    predictor = Predictor(model, model.config, NetworkInput(image, None), "cpu")
    predictor.dtype = torch.float32
    network, inner = load_network(model), np.s_[0, :, 128:-128, 128:-128]
    padded = torch.tensor(image.read(grid.window.grow(128))).nan_to_num()[None]
    with torch.no_grad():
        straight = network({"image": padded})[inner]
        turned = network({"image": padded.flip(2, 3)}).flip(2, 3)[inner] if flips else straight
    probability, cover = predictor(grid.window)
    np.testing.assert_allclose(probability, (straight[0].sigmoid() + turned[0].sigmoid()) / 2, atol=1e-6)
    assert (cover == straight[1:].argmax(0).numpy()).mean() > 0.999


@pytest.mark.parametrize("temporal", [False, True])
def test_nothing_is_left_on_the_cpu_when_another_device_is_chosen(temporal):
    model = untrained(UNetConfig(temporal=temporal), "abc")
    values = torch.zeros(2, *[5] * temporal, 3, 128, 128, device="meta")
    predictor = Predictor(model, model.config, NetworkInput(None, np.zeros(5) if temporal else None), "meta")
    assert predictor.forward(values).device.type == "meta"

    task = SettlementTask(3, model.config).to("meta")
    batch = {
        "image": values,
        "mask_settlement": torch.zeros(2, 128, 128),
        "mask_weight": torch.zeros(2, 128, 128),
        "mask_cover": torch.zeros(2, 8, 128, 128),
        "seasons": torch.zeros(2, 5),
        "mask_valid": torch.ones(2, *[5] * temporal, 128, 128, dtype=torch.bool),
    }
    batch = ChipAugmentation("abc", 0.1)({name: each.to("meta") for name, each in batch.items()})
    with pytest.warns(UserWarning, match="self.log"):
        assert task.training_step(batch, 0)["loss"].device.type == "meta"


def test_local_normalisation_undoes_another_calibration_in_any_window(site, runtime):
    config, bands = UNetConfig(normalise="local"), ["red_p50", "nir_p20_std"]
    other = replace(site, imagery=replace(site.imagery[0], scale=0.00004, offset=-0.25))

    def normalised(site):
        imagery = fetch_imagery(replace(site, composite={"harmonise": False}), runtime)
        # In full precision: the cache would round each calibration in its own way.
        inputs = SiteFeatures(imagery, is_rounded=False)
        return network_input(config, bands, {}, inputs).raster

    usual, brighter = normalised(site), normalised(other)
    whole, part = usual.read(usual.grid.window), Window(40, 60, 30, 30)
    np.testing.assert_allclose(brighter.read(usual.grid.window), whole, atol=1e-3)
    np.testing.assert_equal(usual.read(part), whole[:, *part.within(usual.grid.window)])


def test_batches_shrink_until_they_fit():
    def double(part):
        if len(items := range(10)[part]) > 3:
            raise torch.OutOfMemoryError
        return [2 * item for item in items]

    assert list(np.concatenate(devices.in_batches(double, 10, 16))) == list(range(0, 20, 2))


def test_a_training_that_runs_out_of_memory_takes_its_steps_in_parts(site, tmp_path, monkeypatch, caplog):
    step = SettlementTask.training_step

    def limited(task, batch, index):
        if len(batch["image"]) > 4:
            raise torch.OutOfMemoryError
        return step(task, batch, index)

    monkeypatch.setattr(SettlementTask, "training_step", limited)
    assert [row["step"] for row in train(site, tmp_path).model.details["losses"]] == [1, 2, 3, 4, 5, 6]
    assert "in 2 parts" in caplog.text


def test_the_seed_decides_the_weights_and_an_interrupted_training_ends_with_the_same(
    site, tmp_path, monkeypatch
):
    straight, step, steps = train(site, tmp_path / "a"), SettlementTask.training_step, []
    assert train(site, tmp_path / "b", seed=1).model.key != straight.model.key

    def failing(task, batch, index):
        steps.append(index)
        if len(steps) == 6:
            raise OSError("power cut")
        return step(task, batch, index)

    monkeypatch.setattr(SettlementTask, "training_step", failing)
    with pytest.raises(OSError, match="power cut"):
        train(site, tmp_path / "c")
    np.testing.assert_equal(train(site, tmp_path / "c").model.weights, straight.model.weights)
    assert len(steps) == 6 + 2


def test_loader_workers_give_the_same_weights(site, tmp_path):
    threaded = train(site, tmp_path / "a", trainer={"loader_workers": 3})
    np.testing.assert_equal(threaded.model.weights, train(site, tmp_path / "b").model.weights)


@pytest.mark.slow
@pytest.mark.parametrize("sigterm", [False, True])
def test_two_processes_outlast_a_full_device_and_show_progress_and_log(
    site, tmp_path, monkeypatch, caplog, capfd, sigterm
):
    monkeypatch.setenv("FORCE_COLOR", "1")  # as on a terminal
    monkeypatch.setenv("TERM", "xterm")
    model = {"encoder": "resnet18"}  # it has stages that the decoder leaves unused
    callbacks = [{"_target_": "components.SmallDevice", "chips": 4}]
    trainer = {"devices": 2, "max_steps": 20, "tensorboard": True, "callbacks": callbacks}
    if sigterm:
        callbacks.append({"_target_": "components.Signal", "step": 3, "to_parent": True})
        with pytest.raises(SystemExit) as stop:
            train(site, tmp_path, model, trainer, device="cpu")
        assert stop.value.code == 143
        assert "at step 4" in caplog.text

    bundle = train(site, tmp_path, model, trainer, device="cpu")
    assert "in 2 parts" in caplog.text
    assert "/20" in capfd.readouterr().err
    losses = pd.read_csv(tmp_path / "logs/metrics.csv")["land_cover"]
    assert len(losses) == len(bundle.model.details["losses"]) == 20
    assert losses.iloc[-1] < losses.iloc[0]
    assert list(tmp_path.glob("logs/events.out.tfevents*"))


def test_fine_tuning_starts_from_the_bundle_and_keeps_its_history(site, trained, tmp_path):
    parent = load_bundle(trained("unet"))
    tuned = train(
        replace(site, name="new"),
        tmp_path,
        {"widths": [4, 4]},
        {"learning_rate": 1e-4},
        checkpoint=trained("unet"),
    )
    np.testing.assert_allclose(
        tuned.model.weights["heads.weight"], parent.model.weights["heads.weight"], atol=1e-3
    )
    assert tuned.model.key != parent.model.key
    assert [each.name for each in tuned.sites] == ["new", site.name]


def test_it_trains_on_several_sites_with_radar_and_no_land_cover(site, tmp_path):
    site = replace(site, land_cover=None)
    bundle = train(
        site, tmp_path / "model", {"radar": True, "normalise": "local"}, sites=[replace(site, year=2010)]
    )
    assert (bundle.model.bands[-1], [each.year for each in bundle.sites]) == ("vv", [2020, 2010])
    ebia_dl.predict(site, tmp_path / "model", tmp_path / "out")
    assert [path.name for path in (tmp_path / "out").glob("*.tif")] == ["probability.tif"]
    with pytest.raises(InputError, match="needs vv"):
        ebia_dl.predict(replace(site, radar=()), tmp_path / "model", tmp_path / "out")


def test_an_encoder_of_timm_can_take_the_place_of_ours(site, tmp_path):
    assert any("layer1" in name for name in train(site, tmp_path, {"encoder": "tu-resnet18"}).model.weights)
    with pytest.raises(InputError, match=r"model\.encoder"):
        train(site, tmp_path, {"encoder": "no such encoder"})


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_missing_gpu_is_named(site, tmp_path):
    with pytest.raises(InputError, match="no 'cuda'"):
        train(site, tmp_path, device="cuda")


@pytest.mark.gpu
@pytest.mark.skipif(devices.choose_device("auto") == "cpu", reason="no GPU")
def test_a_gpu_maps_what_the_cpu_maps(site, trained, tmp_path):
    def mapped(name, device):
        ebia_dl.predict(site, trained(name), tmp_path / device, device=device)
        return tmp_path / device / "settlements.gpkg"

    assert (
        ebia_dl.evaluate(mapped("unet", "auto"), mapped("unet", "cpu"), min_area_ha=2)["strict"]["f1_50"]
        > 0.95
    )
    on_gpu, on_cpu = (ebia_dl.predict(site, trained("rf"), tmp_path / d, device=d) for d in ("auto", "cpu"))
    assert outlines(on_gpu) == outlines(on_cpu)
