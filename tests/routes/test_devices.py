"""What goes wrong on GPUs and clusters, without either."""

import logging
import multiprocessing
import re
import signal
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from builders import FIXED, ROOT, SMALL_MODELS, outlines
from sklearn.ensemble import RandomForestClassifier
from torch.utils._python_dispatch import TorchDispatchMode

import ebia_dl
from ebia_dl import InputError
from ebia_dl.cli.printing import show
from ebia_dl.config import UNetConfig
from ebia_dl.routes import devices, inference
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.rf import device_choice, voting_gpu
from ebia_dl.routes.rf.forest import Forest
from ebia_dl.routes.unet.inference import pairs, predictor
from ebia_dl.routes.unet.models import network
from ebia_dl.routes.unet.training.distributed import ddp_strategy
from ebia_dl.tiling.raster import LazyRaster

TINY = {"route": "unet", "network": {"_target_": "components.Tiny"}, "postprocess": FIXED}
BRIEF = {"max_steps": 6, "batch_size": 4, "tensorboard": False}


@pytest.fixture
def gpu_without_kernels(monkeypatch):
    def ones(*shape, device):
        raise RuntimeError(
            "CUDA error: no kernel image is available for execution on the device\nSearch for..."
        )

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", ones)


def test_a_gpu_that_torch_has_no_kernels_for_is_passed_over_or_refused(gpu_without_kernels, caplog):
    assert devices.choose_device("auto") == "cpu"
    assert "cannot compute on 'cuda' (CUDA error: no kernel image" in caplog.text
    with pytest.raises(InputError, match=r"no kernel image.*torch 2.14 for CUDA 12.6.*device=cpu"):
        devices.choose_device("cuda:0")
    assert re.search("GTX 10xx.*2.14.*CUDA 12.6", (ROOT / "docs/install.md").read_text())


@pytest.mark.parametrize("fault", [torch.nan, torch.inf])
def test_what_fails_in_half_precision_is_computed_again(site, tmp_path, monkeypatch, fault):
    def changes(name, dtype):
        for module in (predictor, pairs):
            monkeypatch.setattr(module, "fast_dtype", lambda _: dtype)
        return ebia_dl.change(site, [2000, 2020], "world", tmp_path / name)

    def as_on_a_gtx_1660(image, weight, *given):
        result = convolve(
            image.float(),
            weight.float(),
            *(each.float() if torch.is_tensor(each) else each for each in given),
        )
        if weight.dtype == torch.float16:
            result[..., ::7, :] = fault
        return result.to(weight.dtype)

    convolve, exact = torch.nn.functional.conv2d, changes("exact", torch.float32)
    monkeypatch.setattr(torch.nn.functional, "conv2d", as_on_a_gtx_1660)
    assert len(exact) > 10
    assert outlines(changes("half", torch.float16)) == outlines(exact)


@pytest.fixture
def nvidia_smi(tmp_path, monkeypatch):
    """Gives the driver's tool something to list, on a machine where torch finds no GPU."""

    def install(listing):
        (tool := tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{listing}'\n")
        tool.chmod(0o755)

    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    return install


@pytest.mark.parametrize(
    ("cuda", "remedy"),
    [(None, "built without CUDA. Install a CUDA build"), ("12.8", "Update the NVIDIA driver")],
)
def test_a_gpu_that_torch_cannot_see_is_named_with_the_remedy(nvidia_smi, monkeypatch, caplog, cuda, remedy):
    nvidia_smi("GPU 0: NVIDIA GeForce RTX 3060")
    monkeypatch.setattr(torch.version, "cuda", cuda)
    assert devices.choose_device("auto") == "cpu"
    assert "has an NVIDIA GPU, which is not used" in caplog.text and remedy in caplog.text
    with pytest.raises(InputError, match=remedy):
        devices.choose_device("cuda")


def test_what_torch_says_of_an_old_driver_is_passed_on(nvidia_smi, monkeypatch, caplog):
    said = "CUDA initialization: The NVIDIA driver on your system is too old (found version 11040)"
    monkeypatch.setattr(
        torch.cuda, "is_available", lambda: bool(warnings.warn(f"{said}. More", stacklevel=1))
    )
    assert devices.choose_device("auto") == "cpu"
    assert said in caplog.text


def test_no_gpu_and_a_hidden_one_get_no_warning(nvidia_smi, monkeypatch, caplog):
    nvidia_smi("No devices were found")
    assert devices.choose_device("auto") == "cpu"
    nvidia_smi("GPU 0: NVIDIA GeForce RTX 3060")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert devices.choose_device("auto") == "cpu"
    assert not caplog.text


@pytest.mark.slow
def test_a_process_that_fails_and_then_hangs_stops_the_training_with_its_error(site, tmp_path):
    trainer = {**BRIEF, "devices": 2, "callbacks": [{"_target_": "components.FailsAndHangs"}]}
    with pytest.raises(ValueError, match="the last process failed"):
        ebia_dl.train(site, out=tmp_path, model=TINY, trainer=trainer, device="cpu")
    assert not multiprocessing.active_children()


def test_no_batch_norm_gets_channels_last_on_mps(monkeypatch):
    as_on_mps = devices.fast_memory_format(torch.device("mps"))
    monkeypatch.setattr(network, "fast_memory_format", lambda _: as_on_mps)
    net, layouts = network.SettlementNet(UNetConfig(widths=(4, 4)), 3), []
    net.lay_out_for(torch.device("cpu"))
    for layer in net.modules():
        if isinstance(layer, torch.nn.BatchNorm2d):
            layer.register_forward_pre_hook(lambda _, given: layouts.append(given[0].is_contiguous()))
    net({"image": torch.zeros(2, 8, 8, 3).movedim(-1, 1)})
    assert layouts == [True] * 7


@pytest.mark.parametrize(("has_nccl", "backend"), [(True, "nccl"), (False, "gloo")])
def test_nccl_is_used_only_where_torch_has_it(monkeypatch, has_nccl, backend):
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: has_nccl)
    assert ddp_strategy("cuda", False).process_group_backend == backend


@pytest.fixture(scope="module")
def forest():
    random = np.random.default_rng(0)
    values = random.normal(size=(3000, 4)).astype(np.float32)
    truth = np.digitize(values[:, 0] + random.normal(0, 0.2, 3000), [-1, 0, 1])
    return RandomForestClassifier(100, random_state=0).fit(values[:1000], truth[:1000]), values[1000:]


def test_the_tensor_forest_holds_the_lock_and_skips_most_comparisons(forest):
    model, values = forest
    compared, locked = [], set()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            locked.add(devices.device_lock.locked())
            if operation is torch.ops.aten.gt.Tensor:
                compared.append(args[0].numel())
            return operation(*args, **kwargs or {})

    with Watch():
        totals = voting_gpu.tensor_vote(values.T, *list(vars(Forest.of(model)).values())[1:], True, "cpu")
    assert (totals.argmax(0) == model.predict(values)).all()
    assert locked == {True}
    every_level = len(values) * len(model) * max(tree.get_depth() for tree in model)
    assert 0 < sum(compared) < every_level / 2


@pytest.mark.parametrize(
    ("workers", "rows", "chosen"), [(1, 1 << 14, "cuda"), (4, 1 << 14, "cpu"), (1, 9, "cpu")]
)
def test_the_forest_votes_where_it_is_faster(runtime, monkeypatch, caplog, workers, rows, chosen):
    caplog.set_level(logging.INFO, "ebia_dl")
    monkeypatch.setattr(
        device_choice, "_seconds", lambda forest, columns, device: {"cuda": 1, "cpu": 3}[device]
    )
    runtime = replace(runtime, device="cuda", workers=workers)
    assert device_choice.faster_device(None, [np.zeros((4, 0)), np.zeros((4, rows))], runtime) == chosen
    assert f"votes on {chosen}" in caplog.text


def test_sigterm_saves_exits_with_143_and_resumes_to_the_same_weights(site, tmp_path, caplog):
    def train(out, **keys):
        trainer = {**BRIEF, "validation_share": 0.01, "validations": 2, **keys}
        return load_bundle(ebia_dl.train(site, out=tmp_path / out, model=TINY, trainer=trainer)).model

    callbacks, handler = [{"_target_": "components.Signal", "step": 3}], signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit) as stop:
        train("a", callbacks=callbacks)
    assert stop.value.code == 143
    assert "SIGTERM ended the training at step 4" in caplog.text
    assert not (tmp_path / "a").exists()
    assert signal.getsignal(signal.SIGTERM) == handler
    resumed, straight = train("a", callbacks=callbacks), train("b")
    np.testing.assert_equal(resumed.weights, straight.weights)
    assert resumed.details["losses"] == straight.details["losses"]


def test_ctrl_c_stays_a_keyboard_interrupt(site, tmp_path):
    callbacks = [{"_target_": "components.Signal", "step": 1, "name": "SIGINT"}]
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ebia_dl.train(site, out=tmp_path, model=TINY, trainer={**BRIEF, "callbacks": callbacks})
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


def test_the_device_check_passes_the_cpu_and_catches_a_wrong_map(site, tmp_path, monkeypatch, capsys):
    models = {"tiny": TINY, "rf": SMALL_MODELS["rf"]}
    table = ebia_dl.check_device(
        site, tmp_path, models=models, trainer={**BRIEF, "precision": "32-true"}, device="cpu"
    )
    assert table["work"].tolist() == ["train", "predict", "predict", "predict", "predict", "vote"]
    assert not table["difference"].any()

    apply, calls = inference.run_inference, []

    def faulty(*given):
        prediction, settlements = apply(*given)
        calls.append(score := prediction.score)
        wrong = LazyRaster(score.grid, "wrong", lambda window: 1 - score.read(window))
        return replace(prediction, score=wrong if len(calls) % 2 else score), settlements

    monkeypatch.setattr(inference, "run_inference", faulty)
    table = ebia_dl.check_device(
        site, tmp_path, models={"buffer": SMALL_MODELS["built_buffer"]}, device="cpu"
    )
    assert table["agrees"].tolist() == [False, True]
    with pytest.raises(SystemExit, match="does not give the CPU's results"):
        show("check_device", table, {"out": str(tmp_path)})
    assert "speed_up" in capsys.readouterr().out
