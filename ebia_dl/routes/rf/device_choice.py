"""Whether a forest votes on the GPU or on the CPU, whose kernel is often the faster."""

import logging
import timeit
from collections.abc import Iterable
from functools import partial

from ebia_dl.common.arrays import Array
from ebia_dl.routes.rf.forest import Forest
from ebia_dl.tiling.console import ONCE
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

TRIAL_ROWS = 1 << 16
FEWEST_ROWS = 1 << 14  # that are worth sending to a GPU


def faster_device(forest: Forest, samples: Iterable[Array], runtime: Runtime) -> str:
    """The run's device or the CPU, by a timing on the first large one of the (feature, row) `samples`."""
    large = (each[:, :TRIAL_ROWS] for each in samples if each.shape[1] >= FEWEST_ROWS)
    if runtime.device != "cpu" and (columns := next(large, None)) is not None:
        # Each thread has a core of its own, but all share one GPU.
        on_cpu = _seconds(forest, columns, "cpu") / runtime.workers
        if _seconds(forest, columns, runtime.device) < on_cpu:
            log.info(
                "The pixel forest votes on %s, which is faster than the CPU.", runtime.device, extra=ONCE
            )
            return runtime.device
    reason = "" if runtime.device == "cpu" else f", which is faster here than {runtime.device}"
    log.info("The pixel forest votes on cpu%s.", reason, extra=ONCE)
    return "cpu"


def _seconds(forest: Forest, columns: Array, device: str) -> float:
    """The better of two: the first loads kernels."""
    return min(timeit.repeat(partial(forest.labels, columns, device), number=1, repeat=2))
