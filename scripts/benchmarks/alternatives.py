"""Whole commands, with a library's code in place of each piece that is written here for speed.

Run as a module, it swaps the piece that its first argument names, and hands the rest to `ebia`.
"""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ebia_dl import cli
from ebia_dl.common.arrays import Array

if TYPE_CHECKING:
    from benchmarks.bench import Bench


def alternatives(bench: "Bench") -> None:
    from benchmarks.commands import measure_module

    def run(piece: str, *arguments: str) -> None:
        with tempfile.TemporaryDirectory(dir=bench.folder) as out:
            cache = [f"cache={out}"] if arguments[0] == "prepare" else []
            keys = [*arguments, f"out={out}/out", *cache]
            measure_module(piece, "benchmarks.alternatives", piece, *keys, cwd=Path(__file__).parents[1])

    predict = ("predict", f"site={bench.scenes(3238, 12)}", "report=false")
    commands = {
        ("prepare", f"site={bench.scenes(1536, 60, shifted=True)}"): (
            "gdal_read",
            "gdal_write",
        ),
        (*predict, f"checkpoint={bench.bundle('rf')}"): ("scikit_learn_vote",),
    }
    for arguments, pieces in commands.items():
        print(*arguments)
        for piece in ("warm_up", "ours", *pieces):
            run(piece, *arguments)


def gdal_read() -> None:
    from ebia_dl.io.rasters import block_reader

    block_reader._plain_tiff = lambda header: None


def gdal_write() -> None:
    import rasterio.shutil

    from ebia_dl.workflows import prepare

    def write(path: Path, raster: Any, bands: Sequence[str], nodata: float | None, workers: int) -> None:
        grid, plain = raster.grid, path.with_suffix(".plain.tif")
        layout = grid.width, grid.height, len(bands), grid.crs, grid.transform
        dtype, blocks = raster.read(grid.tiles(512)[-1]).dtype, grid.tiles(512)
        with rasterio.Env(GDAL_CACHEMAX=400 << 20):
            with rasterio.open(
                plain,
                "w",
                "GTiff",
                *layout,
                dtype,
                nodata,
                tiled=True,
                blockxsize=512,
                blockysize=512,
                bigtiff="if_safer",
            ) as file:
                for block in blocks:
                    window = rasterio.windows.Window.from_slices(*block.within(grid.window))
                    file.write(raster.read(block).reshape(len(bands), *block.shape), window=window)
            keys = {"compress": "zstd", "level": 1, "resampling": "nearest", "num_threads": workers}
            rasterio.shutil.copy(plain, path, driver="COG", **keys)
        plain.unlink()

    prepare.write_geotiff = write


def scikit_learn_vote() -> None:
    from sklearn.tree._tree import NODE_DTYPE, Tree

    from ebia_dl.routes.rf.forest import Forest

    def tree(forest: Forest, first: int, end: int, features: int) -> Tree:
        nodes, left = np.zeros(end - first, NODE_DTYPE), forest.left[first:end].astype(int)
        nodes["left_child"], nodes["right_child"] = (np.where(left, left - first + n, -1) for n in (0, 1))
        nodes["feature"], nodes["threshold"] = forest.feature[first:end], forest.threshold[first:end]
        made, values = Tree(features, np.array([len(forest.classes)]), 1), forest.shares[first:end, None]
        made.__setstate__(
            {"max_depth": 99, "node_count": len(nodes), "nodes": nodes, "values": values.copy()}
        )
        return made

    def vote(forest: Forest, columns: Array, device: str, early: bool) -> Array:
        rows, ends = np.ascontiguousarray(columns.T, np.float32), [*forest.roots[1:], len(forest.left)]
        trees = [tree(forest, *span, len(columns)) for span in zip(forest.roots, ends, strict=True)]
        return sum(each.predict(rows) for each in trees).T

    Forest._vote = vote


if __name__ == "__main__":
    if (piece := sys.argv.pop(1)) not in ("warm_up", "ours"):
        globals()[piece]()
    cli.main()
