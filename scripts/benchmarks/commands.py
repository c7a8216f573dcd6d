"""Whole commands: their time, and their peak memory."""

import subprocess
import sys
import tempfile
import time
from collections import deque
from pathlib import Path

import rasterio

import ebia_dl
from benchmarks.bench import Bench, race

# Run from a process of its own, since a child's peak memory starts at that of its parent.
_MEASURED = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))"""


def prepare(bench: Bench) -> None:
    """60 dates of 1,536 × 1,536 pixels, with an empty cache."""
    site = bench.scenes(1536, 60)

    def decode(path: Path) -> None:
        with rasterio.open(path) as file:
            file.read()

    def from_nothing() -> None:
        with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
            ebia_dl.prepare(site, Path(folder, "out"), cache=folder)

    files = sorted(site.glob("*.TIF"))
    race(
        {
            "reading and decoding": lambda: deque(bench.runtime.map(decode, files, ""), 0),
            "ebia-dl": from_nothing,
        },
        rounds=2,
    )


def help_text(_: Bench) -> None:
    race(
        {
            "import torch": lambda: subprocess.check_output([sys.executable, "-c", "import torch"]),
            "ebia --help": lambda: subprocess.check_output([sys.executable, "-m", "ebia_dl", "--help"]),
        }
    )


def scale(bench: Bench) -> None:
    """A site, then ten times its area, then ten times its dates."""
    for side, dates in ((1024, 12), (3238, 12), (1024, 120)):
        _prepare_and_predict(bench, side, dates)


def whole_scene(bench: Bench) -> None:
    _prepare_and_predict(bench, 7800, 12)


def _prepare_and_predict(bench: Bench, side: int, dates: int) -> None:
    steps = {"prepare": ["prepare"]}
    steps |= {f"predict {name}": ["predict", f"checkpoint={bench.bundle(name)}"] for name in ("rf", "unet")}
    site = bench.scenes(side, dates)
    with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
        keys = [f"site={site}", f"out={folder}/out", f"cache={folder}", f"device={bench.runtime.device}"]
        for name, arguments in steps.items():
            start = time.perf_counter()
            command = [sys.executable, "-c", _MEASURED, sys.executable, "-m", "ebia_dl", *arguments, *keys]
            peak = int(subprocess.check_output(command))
            seconds = time.perf_counter() - start
            print(
                f"  {side}² × {dates:3} dates, {name:13}{seconds:7.1f} s {peak / 1e9:6.2f} GB",
                flush=True,
            )
