"""Measure the downloads of docs/performance.md, against the stand-in servers of the tests.

    python scripts/benchmark_downloads.py
    python scripts/benchmark_downloads.py --against ../release   # a checkout to compare with
    python scripts/benchmark_downloads.py --failing 0.05         # on a poor line

It times `ebia prepare`, from an empty cache to the composite; within that, the download, from the server's
first answer to its last; and how long Ctrl-C takes during an outage.
"""

import argparse
import datetime as dt
import json
import os
import platform
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import rasterio

from ebia_dl.geo.crs import bounds_in_degrees
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.simulate.sensors import CLEAR
from ebia_dl.tiling.runtime import available_cores

ROOT = Path(__file__).resolve().parents[1]
SCENE = Grid("EPSG:32631", 500_015, 5_800_015, 30, 7971, 7971)  # as large as a Landsat scene
BOX = Window(4000, 3000, 740, 800)  # 22 × 24 km
ASSETS = ("blue", "green", "red", "nir08", "swir16", "swir22", "qa_pixel")
PATIENCE_S = 10  # for Ctrl-C


@dataclass(frozen=True)
class Bench:
    folder: Path
    url: str
    failing: float  # the share of requests

    def stock(self, scenes: int) -> None:
        """Cloud-optimised files of noise. All scenes link to the same two, to save time and disk."""
        noise = np.random.default_rng(0).integers(9000, 9500, SCENE.window.shape, np.uint16)
        for name, values in {"band": noise, "qa_pixel": np.full_like(noise, CLEAR)}.items():
            with rasterio.open(
                self.folder / f"{name}.tif",
                "w",
                "COG",
                SCENE.width,
                SCENE.height,
                1,
                SCENE.crs,
                SCENE.transform,
                "uint16",
                blocksize=256,
                compress="deflate",
                level=1,
                resampling="nearest",
            ) as file:
                file.write(values, 1)
        items = []
        for number in range(scenes):
            for asset in ASSETS:
                target = "qa_pixel.tif" if asset == "qa_pixel" else "band.tif"
                (self.folder / f"{number}_{asset}.tif").hardlink_to(self.folder / target)
            day = dt.date(2020, 1, 1) + dt.timedelta(number)
            properties = {"datetime": f"{day}T10:00:00Z", "platform": "landsat-8", "landsat:wrs_path": "198"}
            assets = {asset: {"href": f"{self.url}/files/{number}_{asset}.tif"} for asset in ASSETS}
            items.append(
                {"id": str(number), "collection": "landsat-c2-l2", "properties": properties, "assets": assets}
            )
        (self.folder / "items.json").write_text(json.dumps(items))

    def start(self, checkout: Path, box: Window, faults: object) -> subprocess.Popen[str]:
        area = bounds_in_degrees(SCENE.crop(box))
        site = {"year": 2020, "area": area, "imagery": {"stac": self.url, "sign": True}}
        (self.folder / "site.yaml").write_text(json.dumps(site))
        (self.folder / "faults.json").write_text(json.dumps(faults))
        (self.folder / "requests.log").write_text("")
        environment = {
            "PYTHONPATH": str(checkout.resolve()),
            "PC_SDK_SAS_URL": f"{self.url}/token",
            "EBIA_CACHE": tempfile.mkdtemp(dir=self.folder),
            "PC_SDK_SUBSCRIPTION_KEY": "",
            "no_proxy": "127.0.0.1",
        }
        return subprocess.Popen(
            [sys.executable, "-m", "ebia_dl", "prepare", "site=site.yaml", "out=out"],
            cwd=self.folder,
            env=os.environ | environment,
            text=True,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        )

    def requests(self) -> list[dict[str, float]]:
        return [json.loads(line) for line in (self.folder / "requests.log").read_text().splitlines()]

    def prepare(self, checkout: Path, box: Window, latency: float) -> float:
        """Seconds."""
        began = time.perf_counter()
        run = self.start(checkout, box, {"latency": latency, "random": {"share": self.failing, "seed": 0}})
        messages = run.communicate()[1]
        if run.returncode:
            sys.exit(messages)
        return time.perf_counter() - began

    def interrupt(self, checkout: Path, fault: int | str) -> str:
        """The time from Ctrl-C to the end, while the storage fails in that way."""
        run = self.start(checkout, BOX, {"rules": [{"path": "^/files/", "how": fault}]})
        while run.poll() is None and '"/files/' not in (self.folder / "requests.log").read_text():
            time.sleep(0.1)
        time.sleep(1)
        run.send_signal(signal.SIGINT)
        began = time.perf_counter()
        try:
            run.communicate(timeout=PATIENCE_S)
        except subprocess.TimeoutExpired:
            run.kill()
            run.communicate()
            return f"over {PATIENCE_S} s"
        return f"{time.perf_counter() - began:.1f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--against", type=Path, help="the folder of another version")
    parser.add_argument("--scenes", type=int, default=20)
    parser.add_argument("--latency", type=float, default=0.1, help="seconds a request")
    parser.add_argument("--failing", type=float, default=0, help="the share of requests that fail")
    args = parser.parse_args()
    versions = {"this": ROOT, **({"other": args.against} if args.against else {})}
    print(
        f"{platform.platform()}, {available_cores()} cores; {args.scenes} scenes, {args.latency:g} s latency"
    )
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, str(ROOT / "tests" / "services.py"), folder]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
            try:
                assert server.stdout is not None
                bench = Bench(Path(folder), f"http://127.0.0.1:{int(server.stdout.readline())}", args.failing)
                bench.stock(args.scenes)
                composites = [_report(bench, name, path, args.latency) for name, path in versions.items()]
            finally:
                server.kill()
    if args.against:
        print("The composites are", "equal." if np.array_equal(*composites, equal_nan=True) else "DIFFERENT.")


def _report(bench: Bench, name: str, checkout: Path, latency: float) -> np.ndarray:
    replace(bench, failing=0).prepare(checkout, Window(0, 0, 20, 20), 0)  # compiles the kernels
    seconds, requests = bench.prepare(checkout, BOX, latency), bench.requests()
    megabytes = sum(each["size"] for each in requests) / 1e6
    download = requests[-1]["time"] - requests[0]["time"]
    print(
        f"{name}: {len(requests):,} requests for {megabytes:.0f} MB in {download:.1f} s; "
        f"the whole command takes {seconds:.1f} s",
        flush=True,
    )
    for fault, words in {503: "a busy server", "silence": "a silent server"}.items():
        print(f"{name}: Ctrl-C at {words} takes {bench.interrupt(checkout, fault)}", flush=True)
    with rasterio.open(bench.folder / "out" / "composite.tif") as file:
        return file.read()


if __name__ == "__main__":
    main()
