"""Whole commands: their time, their peak memory, and their disk."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import rasterio
import xarray

import ebia_dl
from benchmarks import datacubes
from benchmarks.bench import Bench, largest_difference, race
from ebia_dl.common.arrays import Array
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.io.rasters.header import forget_headers

SCENE = 7800  # pixels along a side
# Run from a process of its own, since a child's peak memory starts at that of its parent.
_MEASURED = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))"""


def prepare(bench: Bench) -> None:
    """60 dates of 1,536² pixels and an empty cache: on the same pixels, then each with its own corner."""
    for shifted in (False, True):
        site = bench.scenes(1536, 60, shifted=shifted)
        contenders = {
            "reading and decoding": partial(_decode_all, bench, site),
            "ebia-dl, shifted scenes" if shifted else "ebia-dl": partial(_prepare_anew, bench, site),
        }
        race(contenders, rounds=3)


def datacube(bench: Bench) -> None:
    """60 dates. xarray's quantile takes numbagg where that is installed; without, it needs a smaller site."""

    def percentiles(path: Path) -> Array:
        with rasterio.open(path) as file:
            return file.read(list(range(1, 31)))

    def peer(function: Callable[[Path], Array], site: Path, use_numbagg: bool) -> Array:
        with xarray.set_options(use_numbagg=use_numbagg):
            return function(site)

    peers = {"odc.stac": datacubes.with_odc_stac, "stackstac": datacubes.with_stackstac}
    for side, use_numbagg in ((1024, True), (256, False)):
        site = bench.scenes(side, 60)
        contenders = {f"ebia-dl, {side}²": partial(_prepare_anew, bench, site, percentiles)}
        for name, function in peers.items():
            if find_spec(name.split(".")[0]) and (find_spec("numbagg") or not use_numbagg):
                label = f"{name} with {'numbagg' if use_numbagg else 'numpy'}"
                contenders[label] = partial(peer, function, site, use_numbagg)
        race(contenders, largest_difference, rounds=4 if use_numbagg else 1)


def _decode_all(bench: Bench, site: Path) -> None:
    def decode(path: Path) -> None:
        with rasterio.open(path) as file:
            file.read()

    list(bench.runtime.map(decode, sorted(site.glob("*.TIF")), ""))


def _prepare_anew(bench: Bench, site: Path, result: Callable[[Path], object] = str) -> object:
    forget_headers()
    with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
        return result(ebia_dl.prepare(site, Path(folder, "out"), cache=folder))


def help_text(_: Bench) -> None:
    race(
        {
            "import torch": lambda: subprocess.check_output([sys.executable, "-c", "import torch"]),
            "ebia --help": lambda: subprocess.check_output([sys.executable, "-m", "ebia_dl", "--help"]),
        }
    )


def scale(bench: Bench) -> None:
    """Scenes to polygons at 12 dates, in a process that has started up: a site, and ten times its area."""

    def predict(site: Path, checkpoint: str | Path) -> None:
        with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
            ebia_dl.predict(site, checkpoint, Path(folder, "out"), cache=folder, device=bench.runtime.device)

    sites = {side: bench.scenes(side, 12) for side in (1024, 3238)}
    for name, checkpoint in (("world", "world"), ("rf", bench.bundle("rf"))):
        predict(bench.scenes(256, 12), checkpoint)
        race(
            {f"{name}, {side}²": partial(predict, site, checkpoint) for side, site in sites.items()}, rounds=1
        )


def whole_scene(bench: Bench) -> None:
    """Commands with their start-up, on 60 shifted scenes. `predict` runs with a full and an empty cache."""
    site, forest = bench.scenes(SCENE, 60, shifted=True), bench.bundle("rf")
    with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
        keys = [f"site={site}", f"out={folder}/out", f"cache={folder}", f"device={bench.runtime.device}"]
        race({"reading and decoding": partial(_decode_all, bench, site)}, rounds=1)
        _measure("prepare", "prepare", *keys)
        inputs = SiteFeatures(
            fetch_imagery(ebia_dl.load_site(site), replace(bench.runtime, cache=Path(folder)))
        )
        composite, pixels = inputs.make_composite(), inputs.grid.height * inputs.grid.width
        cached = ebia_dl.cache(cache=folder)["size_gb"].sum() * 1e9
        written = Path(folder, "out", "composite.tif").stat().st_size
        print(f"  bytes a pixel: {cached / pixels:.1f} in the cache, {written / pixels:.1f} in composite.tif")
        tiles = composite.grid.tiles(inputs.imagery.runtime.tile_size)
        read = partial(inputs.imagery.runtime.map, lambda tile: composite.read(tile).size, tiles, "")
        race({"reading the cached composite": lambda: sum(read())}, rounds=2)
        _measure("predict, world", "predict", *keys)
        _measure("predict, rf", "predict", f"checkpoint={forest}", *keys)
        ebia_dl.cache(cache=folder, clear=True)
        _measure("predict, world, empty cache", "predict", *keys)


def _measure(name: str, *arguments: str) -> None:
    measure_module(name, "ebia_dl", *arguments)


def measure_module(name: str, module: str, *arguments: str, cwd: Path | None = None) -> None:
    """Print the time and the peak memory of a module that is run as a program."""
    start = time.perf_counter()
    command = [sys.executable, "-c", _MEASURED, sys.executable, "-m", module, *arguments]
    peak = int(subprocess.check_output(command, cwd=cwd))
    print(f"  {name:34}{time.perf_counter() - start:9.1f} s {peak / 1e9:8.2f} GB", flush=True)
