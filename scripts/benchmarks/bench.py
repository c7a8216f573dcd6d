"""The inputs that the benchmarks share, and how contenders are timed."""

import datetime as dt
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import ebia_dl
from ebia_dl.geo.grid import Window
from ebia_dl.routes.protocol import LabelledSite
from ebia_dl.simulate.files import write_scene
from ebia_dl.simulate.renderer import Overpass, Renderer
from ebia_dl.simulate.site import YEAR, demo_surface, write_site
from ebia_dl.simulate.spectra import Palette
from ebia_dl.tiling.runtime import Runtime

DISTINCT_SCENES = 6


@dataclass(frozen=True)
class Bench:
    folder: Path
    runtime: Runtime

    @cached_property
    def example(self) -> LabelledSite:
        """The demo's site."""
        if not (path := self.folder / "site" / "site.yaml").exists():
            write_site(path.parent, self.runtime)
        return LabelledSite.read(ebia_dl.load_site(path), self.runtime)

    def bundle(self, model: str) -> Path:
        if not (folder := self.folder / model).exists():
            ebia_dl.train(self.example.site, out=folder, model=model, trainer="quick")
        return folder

    def scenes(self, side: int, dates: int, shifted: bool = False) -> Path:
        """A site of any size: a few scenes of the demo's landscape, repeated across ground and dates.

        `shifted` gives each its own corner, as Landsat does, so that their blocks do not line up.
        """
        folder, grid = (
            self.folder / f"scenes-{side}-{dates}{'-shifted' if shifted else ''}",
            self.example.grid,
        )
        if (folder / "site.yaml").exists():
            return folder
        surface, random = demo_surface(grid.height, 0)[0], np.random.default_rng(0)
        renderer, palette = Renderer(surface, grid.resolution, 33, random), Palette(surface.region, random)
        days = [dt.date(YEAR, 1, 1) + dt.timedelta(number * 360 // dates) for number in range(dates)]

        def write(number: int) -> None:
            day = dt.date(YEAR, 1, 1) + dt.timedelta(number * 360 // DISTINCT_SCENES)
            overpass = Overpass(day, "oli", cloud_cover=0.15)
            values, quality = renderer.scene(palette, overpass, np.random.default_rng(number))
            shift = 10 * number if shifted else 0
            index = (np.arange(side) + shift) % grid.height
            own_grid = grid.crop(Window(shift, shift, side, side))
            large = (each[..., index, :][..., index] for each in (values.astype(np.float32), quality))
            source = write_scene(folder / ".sources", *large, own_grid, day, 8)
            for other in days[number::DISTINCT_SCENES]:
                for file in source.iterdir():
                    (folder / file.name.replace(f"{day:%Y%m%d}", f"{other:%Y%m%d}", 1)).hardlink_to(file)

        list(self.runtime.map(write, range(DISTINCT_SCENES), "Simulating"))
        (folder / "site.yaml").write_text(f"year: {YEAR}\nimagery: .\nsimulated: true\n")
        return folder


def race(
    contenders: Mapping[str, Callable[[], Any]],
    agreement: Callable[[Any, Any], str] | None = None,
    rounds: int = 4,
) -> None:
    """Print each contender's best time, in turns, beside the first's; and how its result agrees."""
    best, results = dict.fromkeys(contenders, np.inf), {}
    for _ in range(rounds):
        for name, run in contenders.items():
            start = time.perf_counter()
            results[name] = run()
            best[name] = min(best[name], time.perf_counter() - start)
    first = next(iter(contenders))
    for name, seconds in best.items():
        note = agreement(results[first], results[name]) if agreement else ""
        print(f"  {name:34}{seconds:9.3f} s {seconds / best[first]:8.2f}×  {note}", flush=True)


def largest_difference(first: Any, second: Any) -> str:
    return f"differs by at most {np.abs(np.nan_to_num(first) - np.nan_to_num(second)).max():.1g}"
