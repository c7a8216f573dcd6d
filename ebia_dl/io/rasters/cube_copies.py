"""An xarray object as a Zarr store in the cache.

Read directly, a lazy cube would compute or download a chunk again for each tile that touches it.
"""

import tempfile
import warnings
from pathlib import Path
from typing import Any

from ebia_dl.io.rasters.cubes import Cube

CHUNK = 512  # pixels
_COORDINATES = ("time", "platform", "spatial_ref", "crs", "epsg", "proj:epsg", "proj:code")
_ATTRIBUTES = (
    "nodata",
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "_Unsigned",
    "grid_mapping",
)


def store_cube(cube: Any, folder: Path) -> Path:
    """Copy it chunk by chunk, unless that was done."""
    if not (store := folder / "cube").exists():
        dataset = cube.to_dataset(name="band_values") if hasattr(cube, "to_dataset") else cube
        described = Cube("the cube", dataset)
        dataset = _storable(dataset, described.crs)
        sizes = {axis: CHUNK if axis in described.axes else 1 for axis in dataset.dims}
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as partial, warnings.catch_warnings(action="ignore"):
            dataset.chunk(sizes).to_zarr(Path(partial, "cube"), zarr_format=2)
            Path(partial, "cube").rename(store)
    return store


def _storable(dataset: Any, crs: str) -> Any:
    """Without the many coordinates and attributes that a catalogue adds, and that Zarr cannot hold."""
    spare = [name for name in dataset.coords if name not in (*dataset.dims, *_COORDINATES)]
    dataset = dataset.drop_vars(spare).drop_encoding().copy()
    dataset.attrs = {"crs": crs}
    for array in dataset.data_vars.values():
        if array.ndim:  # the others may hold the CRS
            array.attrs = {key: array.attrs[key] for key in _ATTRIBUTES if array.attrs.get(key) is not None}
    return dataset
