"""The corpus: small chips of Sentinel-2, mostly of rural India, which Dynamic World's network has labelled.

Its README gives the rules of scoring that are followed here. The labels are a model's, and no ground truth.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import shapely
from rasterio.features import shapes
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.config import Site
from ebia_dl.geo.grid import HECTARE, Grid
from ebia_dl.imagery.scene import ROLES
from ebia_dl.labels.legends import Cover
from ebia_dl.routes.unet.pretraining.real_tiles import RealTile
from ebia_dl.routes.unet.pretraining.tiles import write_tile
from ebia_dl.simulate.files import write_raster

CREDIT = "Labels by the network of Dynamic World, © Google LLC, Apache 2.0"
# Dynamic World's probability of built ground, in per cent.
OPEN, SETTLED, UNKNOWN = 15, 35, 255
RAMP = 22, 48  # over which a pixel is learnt as more and more of a settlement
VILLAGE_PIXELS = 22
SPECK_PIXELS = 6  # a smaller piece is a lone building, and is learnt as open country
MUCH_DOUBT = 0.13  # of a chip's pixels
SUBPIXELS = 3


@dataclass(frozen=True)
class CorpusPlace:
    folder: Path
    name: str
    use: str
    is_indian: bool
    doubt: float

    def labels(self) -> Array:
        """The probability of built ground, and the land cover."""
        with rasterio.open(self.folder / f"{self.name}_labels.tif") as file:
            return file.read()

    def dates(self) -> Iterator[Array]:
        """(band, y, x) reflectance, with NaN for no data."""
        for path in sorted(self.folder.glob(f"{self.name}_[0-9]*.tif")):
            with rasterio.open(path) as file:
                values = file.read()
            yield np.where(values.all(0), values / np.float32(10_000), np.float32(np.nan))

    @property
    def grid(self) -> Grid:
        """Some places have no known position, so each is given one in the open Atlantic."""
        return Grid("EPSG:32626", 300_000, 3_000_000, 30, *self.labels().shape[1:])

    def site(self, work: Path) -> Site:
        """Its first date, as a user would give it."""
        if not (path := work / f"{self.name}.tif").exists():
            write_raster(path, next(self.dates()), self.grid, np.nan)
        bands = dict(zip(ROLES, range(1, 7), strict=True))
        imagery = {"path": path, "date": "2020-07-01", "bands": bands, "scale": 1, "offset": 0}
        return Site(name=f"corpus_{self.name}", year=2020, imagery=imagery)


def corpus_places(data: Path, use: str) -> list[CorpusPlace]:
    index = pd.read_csv(data / "corpus/index.csv", dtype={"place": str})
    return [
        CorpusPlace(
            data.absolute() / "corpus/chips", row.place, use, row.dataset == "agrifieldnet", row.doubt
        )
        for row in index[index["use"] == use].itertuples()
    ]


def training_tile(place: CorpusPlace, folder: Path) -> RealTile:
    built, classes = place.labels()
    grid, known = place.grid, built != UNKNOWN
    settlements = outlines(built, grid)
    if not (path := folder / f"{place.name}.safetensors").exists():
        near = ndimage.maximum_filter(grid.rasterize(settlements, grid.window) > 0, 5)
        write_tile(
            path,
            grid,
            [date[None] for date in place.dates()],
            settlements,
            known,
            np.stack([classes == cover for cover in Cover]).astype(np.float32),
            small_weight=0,  # most villages here are small
            share=np.interp(built, RAMP, (0, 1)) * near * known,
        )
    chance = 0.6 if place.doubt >= MUCH_DOUBT else 1
    settled = ((shapely.area(settlements) / HECTARE) ** 0.25).sum()
    return RealTile(path, float(chance * settled), float(chance * np.sqrt(known.sum())))


def outlines(built: Array, grid: Grid) -> Array:
    built = np.where(built == UNKNOWN, 0, built).astype(np.float32)
    settled = ndimage.zoom(built, SUBPIXELS, order=1, mode="nearest", grid_mode=True) >= SETTLED
    traced = shapes(settled.astype(np.uint8), settled, transform=grid.finer(SUBPIXELS).transform)
    pieces = np.array([shapely.geometry.shape(each) for each, _ in traced], object)
    return pieces[shapely.area(pieces) >= SPECK_PIXELS * grid.resolution**2]


def pixel_counts(mapped: Array, built: Array) -> dict[str, int]:
    """What is pooled over the chips, from one chip's mask of mapped pixels."""
    mapped, built = mapped[2:-2, 2:-2], built[2:-2, 2:-2]
    known = built != UNKNOWN
    settled = known & (built >= SETTLED)
    pieces = ndimage.label(settled, np.ones((3, 3)))[0]
    sizes, covered = (np.bincount(pieces.ravel(), weights)[1:] for weights in (None, mapped.ravel()))
    is_village = sizes >= VILLAGE_PIXELS
    is_open = (built < OPEN) & ~ndimage.maximum_filter(settled, 5)
    counts = {
        "shared": mapped & settled,
        "union": (mapped & known) | settled,
        "villages": is_village,
        "found": is_village & (covered >= sizes / 4),
        "open": is_open,
        "open mapped": is_open & mapped,
    }
    return {name: int(each.sum()) for name, each in counts.items()}


def pooled_scores(sums: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "villages": sums["villages"],
            "area IoU": sums["shared"] / sums["union"],
            "found": sums["found"] / sums["villages"],
            "open country mapped": sums["open mapped"] / sums["open"],
        }
    )
