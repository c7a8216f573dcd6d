"""Writing a raster as a cloud-optimised GeoTIFF."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from ebia_dl.geo.layer import Raster
from ebia_dl.support.files import whole
from ebia_dl.support.terminal import progress

BLOCK = 256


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
    """Stream `raster` into `path`, a block at a time."""
    grid, tiles = raster.grid, raster.grid.tiles(2 * BLOCK)
    dtype = raster.read(tiles[0]._replace(height=1, width=1)).dtype
    with whole(path) as partial, rasterio.Env(GDAL_CACHEMAX=64 << 20):
        # The COG driver can only copy a finished file.
        draft = partial.with_suffix(".draft")
        try:
            with (
                rasterio.open(
                    draft, "w", "GTiff", grid.width, grid.height, len(bands), grid.crs, grid.transform, dtype,
                    nodata, tiled=True, blockxsize=BLOCK, blockysize=BLOCK, interleave="band",
                    bigtiff="if_safer",
                ) as dataset,
                progress(f"Writing {path.name}", len(tiles)) as advance,
            ):  # fmt: skip
                dataset.descriptions = tuple(bands)
                dataset.update_tags(**tags or {})
                if colours:
                    dataset.write_colormap(1, colours)
                for tile in tiles:
                    rows, cols = tile.within(grid.window)
                    values = raster.read(tile).reshape(len(bands), *tile.shape)
                    dataset.write(values, window=((rows.start, rows.stop), (cols.start, cols.stop)))
                    advance()
            # On a composite, deflate or overviews would take longer than all the rest of `prepare`.
            quick = {"compress": "zstd", "level": 1, "overviews": "none"}
            packing = quick if len(bands) > 1 and dtype != "uint8" else {"compress": "deflate"}
            rasterio.shutil.copy(
                draft, partial, driver="COG", blocksize=2 * BLOCK, bigtiff="if_safer", num_threads=workers,
                overview_resampling="nearest", **packing,
            )  # fmt: skip
        except (RasterioError, CPLE_BaseError) as error:
            raise OSError(f"Cannot write {path.name} ({error.__cause__ or error})") from error
        finally:
            draft.unlink(missing_ok=True)
