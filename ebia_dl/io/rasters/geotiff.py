"""Writing a raster as a cloud-optimised GeoTIFF with overviews."""

import math
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError
from rasterio.windows import Window as FileWindow

from ebia_dl.common.atomic import atomic_write
from ebia_dl.geo.grid import Window
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.workers import ordered_map

BLOCK = 512
CACHE_BYTES = 64 << 20  # GDAL would take a twentieth of the machine's memory
_TILED = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "interleave": "band"}


def write_geotiff(
    path: Path,
    raster: Raster,
    bands: Sequence[str],
    nodata: float | None,
    *,
    colours: Mapping[int, tuple[int, int, int]] | None = None,
    tags: Mapping[str, str] | None = None,
    workers: int = 1,
) -> None:
    """Stream `raster` into `path`. GDAL's COG driver can only copy, so a plain file is written first."""
    grid, dtype = raster.grid, raster.read(Window(0, 0, 1, 1)).dtype
    profile = grid.width, grid.height, len(bands), grid.crs, grid.transform, dtype, nodata
    blocks = grid.tiles(BLOCK)
    with (
        atomic_write(path) as unfinished,
        tempfile.TemporaryDirectory(dir=path.parent) as folder,
        rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES),
        _write_errors(path),
    ):
        with rasterio.open(plain := Path(folder, "plain.tif"), "w", "GTiff", *profile, **_TILED) as file:
            file.descriptions = tuple(bands)
            file.update_tags(**(tags or {}))
            if colours:
                file.write_colormap(1, colours)
            read = ordered_map(raster.read, blocks, workers, f"Writing {path.name}")
            for block, values in zip(blocks, read, strict=True):
                window = FileWindow.from_slices(*block.within(grid.window))
                file.write(values.reshape(len(bands), *block.shape), window=window)
            # The COG driver would take several times as long over them. The last fits one block.
            levels = math.ceil(math.log2(max(grid.width, grid.height) / BLOCK))
            file.build_overviews([2**level for level in range(1, levels + 1)])
        # On a composite, deflate would take longer than all the rest of `prepare`.
        codec, level = ("zstd", 1) if len(bands) > 1 and dtype != "uint8" else ("deflate", 3)
        options = {"overviews": "force_use_existing", "bigtiff": "if_safer", "num_threads": workers}
        rasterio.shutil.copy(plain, unfinished, "COG", compress=codec, level=level, **options)
        with rasterio.open(unfinished) as file:  # GDAL is silent if the disk fills under the last block
            file.read(1, window=FileWindow.from_slices(*blocks[-1].within(grid.window)))


@contextmanager
def _write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (RasterioError, CPLE_BaseError) as error:
        raise OSError(f"Cannot write {path.name} ({error.__cause__ or error}). Is the disk full?") from error
