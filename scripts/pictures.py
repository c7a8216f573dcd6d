"""Draw the pictures of the manual from simulated data: python scripts/pictures.py

It takes a few minutes, and needs chromium for the reports. Finished runs in --out are not repeated.
"""

import argparse
import subprocess
from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

import ebia_dl
from ebia_dl.geo.grid import Grid
from ebia_dl.labels.legends import SHOWN
from ebia_dl.outputs.report.pictures import cover_colours
from ebia_dl.simulate.landscape import CELL_M, SMALLEST
from ebia_dl.simulate.procedural import draw_landscape
from ebia_dl.simulate.renderings import render_at_random

PICTURES = Path(__file__).parents[1] / "docs/pictures"
WIDTH = 1100  # pixels


def save(source: Path | Figure, name: str) -> None:
    target = PICTURES / f"{name}.jpg"
    if isinstance(source, Figure):
        source.savefig(source := target, dpi=120, pil_kwargs={"quality": 98})
    with Image.open(source) as image:
        picture = image.convert("RGB")
    picture.thumbnail((WIDTH, 2 * WIDTH))
    picture.save(target, quality=82)


def screenshot(page: Path, height: int = 1400) -> Path:
    picture = page.with_suffix(".png")
    flags = ["--headless", "--no-sandbox", "--hide-scrollbars", f"--window-size={WIDTH},{height}"]
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = ["chromium", *flags, *offline, f"--screenshot={picture}", page.as_uri()]
    subprocess.run(command, check=True, capture_output=True)
    return picture


def panels(titles: list[str], height: float, rows: int = 1) -> tuple[Figure, list]:
    figure = Figure((10, height), layout="constrained")
    axes = list(figure.subplots(rows, len(titles) // rows).flat)
    for each, title in zip(axes, titles, strict=True):
        each.set(title=title, xticks=[], yticks=[])
    return figure, axes


def read(path: Path, names: list[str] | None = None) -> np.ndarray:
    with rasterio.open(path) as file:
        return file.read([file.descriptions.index(name) + 1 for name in names] if names else 1)


def rasters(folder: Path) -> Figure:
    figure, (left, right) = panels(["probability.tif", "landcover.tif"], 4.3)
    figure.colorbar(left.imshow(read(folder / "probability.tif"), "cividis", vmin=0, vmax=1), shrink=0.7)
    right.imshow(cover_colours(read(folder / "landcover.tif")))
    classes = [Patch(color=colour, label=name) for name, colour in SHOWN.values()]
    figure.legend(handles=classes, loc="outside right center", frameon=False)
    return figure


def composite(folder: Path) -> Figure:
    figure, axes = panels(["20th percentile", "median", "80th percentile", "clear views"], 2.6)
    for each, level in zip(axes, (20, 50, 80), strict=False):
        bands = read(folder / "composite.tif", [f"{role}_p{level}" for role in ("red", "green", "blue")])
        each.imshow((np.nan_to_num(bands) / 0.2).clip(0, 1).transpose(1, 2, 0) ** 0.8)
    figure.colorbar(axes[3].imshow(read(folder / "observations.tif")), shrink=0.7)
    return figure


def renderings() -> Figure:
    grid = Grid("EPSG:32650", 450_000, 3_690_000, CELL_M, SMALLEST, SMALLEST)
    landscape = draw_landscape(grid, np.random.default_rng(0))[0]
    figure, axes = panels([""] * 6, 6.7, rows=2)
    for seed, each in enumerate(axes):
        made = render_at_random(landscape, np.random.default_rng(seed))
        view = made.composites[0]
        bands = view[len(view) // 2, [2, 1, 0]]
        low, high = np.nanpercentile(bands, [1, 99], axis=(1, 2), keepdims=True)
        west, south, east, north = made.grid.bounds()
        colours = np.nan_to_num((bands - low) / (high - low)).clip(0, 1).transpose(1, 2, 0)
        each.imshow(colours, extent=(west, east, south, north))
        gpd.GeoSeries(shapely.boundary(made.settlements)).plot(ax=each, color="yellow", linewidth=0.5)
        each.set_axis_off()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("runs"))
    out = parser.parse_args().out.absolute()
    site = out / "demo/site"
    runs = {
        "demo": ebia_dl.demo,
        "look": lambda folder: ebia_dl.inspect(site, folder),
        "composite": lambda folder: ebia_dl.prepare(site, folder),
        "map": lambda folder: ebia_dl.predict(site, out=folder),
        "change": lambda folder: ebia_dl.change(site, [2000, 2010, 2020], "world", folder),
        "points": lambda folder: ebia_dl.change_points(out / "change", folder),
    }
    for name, run in runs.items():
        if not (out / name).exists():
            run(out / name)
    pictures = {
        "quicklook": out / "look/quicklook.png",
        "map": out / "map/figures/map.png",
        "outcomes": out / "demo/figures/outcomes.png",
        "change_map": out / "change/figures/change.png",
        "trend": out / "change/figures/trend.png",
        "report": screenshot(out / "demo/report.html"),
        "change": screenshot(out / "change/report.html"),
        "chips": screenshot(out / "points/chips.html", 720),
        "rasters": rasters(out / "map"),
        "composite": composite(out / "composite"),
        "renderings": renderings(),
    }
    for name, source in pictures.items():
        save(source, name)


if __name__ == "__main__":
    main()
