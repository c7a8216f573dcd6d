"""The `check_device` command."""

import logging
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, Unpack

import numpy as np
import pandas as pd

from ebia_dl.common.arrays import Array
from ebia_dl.config import ModelConfig, TrainerConfig
from ebia_dl.config.models import UNPROCESSED, Models, named_models, trainer_config
from ebia_dl.config.site_file import SiteLike, load_site
from ebia_dl.io.vectors.writing import write_table
from ebia_dl.outputs.run import Options, start_run
from ebia_dl.routes import inference
from ebia_dl.routes.protocol import Bundle, LabelledSite, Prediction, TrainingOptions
from ebia_dl.routes.rf.forest import Forest
from ebia_dl.routes.rf.pixels import observed_columns
from ebia_dl.routes.training import train_model
from ebia_dl.simulate.site import write_site
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

T = TypeVar("T")
Row = dict[str, Any]

EVERY_ROUTE = ("unet", "unet_temporal", "rf", "built_buffer", "threshold")
SIZE = 256  # pixels, of the simulated site
# The most that a device may differ from the CPU. Half precision moves a score by some thousandths.
LIMITS = {"loss": 0.15, "scores": 0.01, "land cover": 0.02, "forest labels": 0.001}
SCORE_STEP = 0.05  # a pixel's score differs if it does by more than this


def check_device(
    site: SiteLike | None = None,
    out: str | Path = "runs/check_device",
    *,
    models: Models = EVERY_ROUTE,
    trainer: str | Mapping[str, Any] | TrainerConfig = "check_device",
    **options: Unpack[Options],
) -> pd.DataFrame:
    """Apply each route, and train each U-Net, on `device` and on the CPU; compare results and speed.

    Args:
        site: the site to check on; by default a small one is simulated.
        out: the folder to write into.
        models: names of configs in `configs/model/`, or a mapping from names of your own to settings.
        trainer: how a U-Net is trained: the name of a config in `configs/trainer/`, its keys, or a
            `TrainerConfig`.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        The table of `checks.csv`. `agrees` is false where the device's result is too far from the CPU's.

    Raises:
        InputError: if torch cannot use the device.

    Examples:
        >>> checks = ebia_dl.check_device(device="cuda")
        >>> checks["agrees"].all()
    """
    given = None if site is None else load_site(site)
    settings = trainer_config(trainer)
    configs = named_models(models)
    record = {"site": given, "models": configs, "trainer": settings}
    with start_run("check_device", out, record, options, writes=["checks.csv"], uses_device=True) as run:
        runtime, rows = run.runtime, []
        if runtime.device == "cpu":
            log.warning("No GPU is in use, so the CPU is checked against itself.")
        example = LabelledSite.read(
            given or load_site(write_site(runtime.scratch / "site", runtime, SIZE)), runtime
        )
        for name, config in configs.items():
            log.info("Checking %s", name)
            untuned = replace(config, postprocess=UNPROCESSED)  # tuning runs on the CPU, and would be timed
            rows += [{"model": name, **row} for row in _checks(untuned, example, settings, runtime)]
        table = pd.DataFrame(rows)
        write_table(run.folder / "checks.csv", table)
    return table


def _checks(
    config: ModelConfig, example: LabelledSite, settings: TrainerConfig, runtime: Runtime
) -> Iterator[Row]:
    def fit(settings: TrainerConfig, runtime: Runtime) -> Bundle:
        # The CPU takes one process and its own precision, whatever the GPUs take.
        on_cpu = replace(settings, devices=1, precision="32-true")
        return train_model(
            config, [example], TrainingOptions(on_cpu if runtime.device == "cpu" else settings), runtime
        )

    if config.route == "unet":
        _on_both(partial(fit, replace(settings, max_steps=2)), runtime)  # loads libraries and kernels
        (other, bundle), times = _on_both(partial(fit, settings), runtime)
        yield _row("train", "loss", abs(_late_loss(other) / _late_loss(bundle) - 1), times)
    else:
        bundle = fit(settings, replace(runtime, device="cpu"))  # these routes learn on the CPU alone

    def predict(runtime: Runtime) -> Prediction:
        return inference.run_inference(bundle, example.inputs, runtime)[0]

    _on_both(predict, runtime)
    (theirs, ours), times = _on_both(predict, runtime)
    yield _row("predict", "scores", _share_that_differs(theirs.score, ours.score, SCORE_STEP), times)
    if theirs.cover and ours.cover:
        yield _row("predict", "land cover", _share_that_differs(theirs.cover, ours.cover, 0), times)
    if config.route == "rf":
        yield _vote(bundle, example, runtime)


def _vote(bundle: Bundle, example: LabelledSite, runtime: Runtime) -> Row:
    """The pixel forest by itself, since `predict` leaves it on the CPU where that is faster."""
    forest = Forest.from_weights(bundle.model.weights, "pixels")
    features = example.inputs.stack(bundle.model.bands)
    tiles = (observed_columns(features.read(tile))[1] for tile in features.grid.tiles(runtime.tile_size))
    columns = next(each for each in tiles if each.size)
    for _ in range(2):
        (theirs, ours), times = _on_both(lambda runtime: forest.labels(columns, runtime.device), runtime)
    return _row("vote", "forest labels", float((theirs != ours).mean()), times)


def _on_both(work: Callable[[Runtime], T], runtime: Runtime) -> tuple[list[T], list[float]]:
    """The result and the seconds on the device, then on the CPU. Neither finds any earlier work to reuse."""
    results, times = [], []
    for device in (runtime.device, "cpu"):
        began = time.perf_counter()
        results.append(work(replace(runtime, device=device, scratch=runtime.scratch / uuid.uuid4().hex)))
        times.append(time.perf_counter() - began)
    return results, times


def _row(work: str, result: str, difference: float, times: list[float]) -> Row:
    return {
        "work": work,
        "device_s": times[0],
        "cpu_s": times[1],
        "speed_up": times[1] / times[0],
        "result": result,
        "difference": difference,
        "limit": LIMITS[result],
        "agrees": bool(difference <= LIMITS[result]),
    }


def _late_loss(bundle: Bundle) -> float:
    rows = bundle.model.details["losses"]
    return float(np.mean([row["settlement"] + row["land_cover"] for row in rows[len(rows) // 2 :]]))


def _share_that_differs(first: Raster, second: Raster, step: float) -> float:
    def differs(a: Array, b: Array) -> int:
        return int((~np.isclose(a, b, rtol=0, atol=step, equal_nan=True)).sum())

    grid = first.grid
    return sum(differs(first.read(tile), second.read(tile)) for tile in grid.tiles(512)) / (
        grid.height * grid.width
    )
