"""Measure the tables of docs/performance.md, on simulated data.

    python scripts/benchmark.py                  # every row but scale, scene, footprints and alternatives
    python scripts/benchmark.py scale scene      # about 40 GB of disk
    python scripts/benchmark.py forest inference batches training --device cuda

Set THP_MEM_ALLOC_ENABLE=1 on Linux, as the commands do for themselves.
Peers come with the extra `benchmark`; those that are not installed are left out.
"""

import argparse
import os
import platform
import tempfile
import warnings
from pathlib import Path

from benchmarks import alternatives, commands, footprints, inference, kernels, training
from benchmarks.bench import Bench

from ebia_dl.tiling.runtime import Runtime, available_cores

QUICK = {
    "percentiles": kernels.percentiles,
    "prepare": commands.prepare,
    "datacube": commands.datacube,
    "forest": kernels.forest,
    "objects": kernels.objects,
    "inference": inference.inference,
    "batches": training.batches,
    "pretraining": training.pretraining_batches,
    "training": training.training,
    "scoring": kernels.scoring,
    "help": commands.help_text,
}
ROWS = {
    **QUICK,
    "scale": commands.scale,
    "scene": commands.whole_scene,
    "footprints": footprints.footprints,
    "alternatives": alternatives.alternatives,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", default=list(QUICK), help=", ".join(ROWS))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the inputs between runs")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"{platform.platform()}, {available_cores()} cores, {args.device}")
    with tempfile.TemporaryDirectory() as temporary:
        folder = args.keep or Path(temporary)
        os.environ["EBIA_CACHE"] = str(folder / "cache")
        runtime = Runtime(
            folder / "cache", Path(temporary, "scratch"), device=args.device, workers=available_cores()
        )
        bench = Bench(folder, runtime)
        for row in args.rows:
            print(f"\n{row}", flush=True)
            ROWS[row](bench)


if __name__ == "__main__":
    main()
