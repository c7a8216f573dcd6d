"""NetCDF and Zarr cubes, presented as one raster with a band for each variable and time step.

They are read with xarray: GDAL loses the names along a `band` axis, and cannot decode what Zarr 3 writes.
"""

import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import rasterio
from affine import Affine
from pyproj import CRS
from pyproj.exceptions import CRSError
from rasterio.errors import RasterioError

from ebia_dl.common.arrays import Array
from ebia_dl.errors import InputError

_AXES = (("y", "x"), ("lat", "lon"), ("latitude", "longitude"), ("northing", "easting"))
_TIME_AXES = ("time", "t", "date")
_hdf5 = threading.RLock()  # the library under NetCDF is not safe for threads


def is_zarr(path: Path) -> bool:
    return any((path / marker).is_file() for marker in (".zgroup", "zarr.json"))


def is_cube(path: Path) -> bool:
    return path.suffix.lower() in (".nc", ".nc4", ".cdf", ".netcdf") or is_zarr(path)


class Slice(NamedTuple):
    """One image of a cube."""

    variable: str
    position: Mapping[str, int]  # on each axis but y and x
    description: str  # as in 20200601T104021_blue
    dtype: str
    nodata: float | None
    scale: float
    offset: float


class Cube:
    """An open cube."""

    def __init__(self, path: str, dataset: Any) -> None:
        self.path, self._dataset = path, dataset
        names = {str(name).lower(): name for name in dataset.dims}
        axes = [(names[y], names[x]) for y, x in _AXES if y in names and x in names]
        if not axes or not all(axis in dataset.coords for axis in axes[0]):
            raise InputError(f"{path} has no coordinates named x and y, or lon and lat. Save it with them.")
        self._y, self._x = self.axes = axes[0]
        self.shape: tuple[int, int] = dataset.sizes[self._y], dataset.sizes[self._x]
        self._images = [
            array
            for array in dataset.data_vars.values()
            if {self._y, self._x} <= set(array.dims) and array.dtype.kind in "biuf"
        ]
        if not self._images:
            raise InputError(f"{path} has no variable on its x and y axes. Export it again.")

    @cached_property
    def slices(self) -> list[Slice]:
        return [each for array in self._images for each in self._slices_of(array)]

    def _slices_of(self, array: Any) -> Iterator[Slice]:
        axes = [axis for axis in array.dims if axis not in (self._y, self._x)]
        labels = {axis: _labels(array[axis].to_numpy()) for axis in axes}
        timed = [axis for axis in axes if array[axis].dtype.kind == "M" or str(axis).lower() == "year"]
        if untimed := [axis for axis in axes if axis not in timed and str(axis).lower() in _TIME_AXES]:
            if array[untimed[0]].dtype.kind in "iuf":
                raise InputError(
                    f"The axis '{untimed[0]}' of {self.path} holds no dates. "
                    "Give it units, such as 'days since 1970-01-01'."
                )
            timed += untimed
        named = [axis for axis in axes if axis not in timed and array[axis].dtype.kind in "OSUT"]
        others = [axis for axis in axes if axis not in (*timed, *named) and array.sizes[axis] > 1]
        only_time = [] if timed else [_labels(c.to_numpy())[0] for c in _scalar_times(array)]
        fills = [array.attrs[key] for key in ("_FillValue", "missing_value", "nodata") if key in array.attrs]
        nodata = float(np.ravel(_unsigned(np.asarray(fills[0]), array))[0]) if fills else None
        for steps in np.ndindex(*(array.sizes[axis] for axis in axes)):
            position = dict(zip(axes, steps, strict=True))
            when, name, rest = (
                [labels[axis][position[axis]] for axis in group] for group in (timed, named, others)
            )
            if "platform" in array.coords:  # stackstac keeps the satellite of each date
                when.append(str(array["platform"].isel(position, missing_dims="ignore").to_numpy()))
            yield Slice(
                str(array.name),
                position,
                "_".join([*only_time[:1], *when, *(name or [str(array.name)]), *rest]),
                _unsigned(np.empty(0, array.dtype), array).dtype.name,
                nodata,
                float(array.attrs.get("scale_factor", 1)),
                float(array.attrs.get("add_offset", 0)),
            )

    @property
    def crs(self) -> str:
        dataset, first = self._dataset, self._images[0]
        attributes = dataset.attrs | first.attrs
        mappings = [attributes.get("grid_mapping"), "spatial_ref", "crs"]
        codes = [name for name in ("epsg", "proj:epsg", "proj:code") if name in dataset.variables]
        try:
            for name in mappings:
                if name in dataset.variables and dataset[name].attrs:
                    return CRS.from_cf(dataset[name].attrs).to_string()
            if "_CRS" in attributes:
                return CRS(attributes["_CRS"]["wkt"]).to_string()
            if "crs" in attributes:
                return CRS(attributes["crs"]).to_string()
            if codes:
                return CRS(dataset[codes[0]].to_numpy().ravel().tolist()[0]).to_string()
        except (CRSError, KeyError) as error:
            raise InputError(f"The CRS of {self.path} cannot be read ({error}). Save it again.") from error
        if str(self._x).lower().startswith("lon") or "degree" in dataset[self._x].attrs.get("units", ""):
            return "EPSG:4326"
        with suppress(RasterioError), rasterio.open(self.path) as opened:  # GDAL keeps it in a side-car
            if opened.crs:
                return str(opened.crs.to_string())
        with suppress(OSError, ElementTree.ParseError, CRSError):  # which GDAL 3.10 does not read back
            stated = {each.text for each in ElementTree.parse(Path(self.path, "pam.aux.xml")).iter("SRS")}
            if len(stated) == 1:
                return CRS(stated.pop()).to_string()
        raise InputError(f"{self.path} has no CRS. Save it with one, as rioxarray's write_crs() does.")

    @property
    def transform(self) -> Affine:
        x, width = self._spacing(self._x)
        y, height = self._spacing(self._y)
        # stackstac, which adds `epsg`, labels a pixel by its corner and snaps corners to whole steps.
        if "epsg" in self._dataset.variables and np.isclose(x / width, round(x / width), rtol=0, atol=1e-3):
            return Affine(width, 0, x, 0, height, y)
        return Affine(width, 0, x - width / 2, 0, height, y - height / 2)

    def _spacing(self, axis: str) -> tuple[float, float]:
        """The first coordinate, and the step."""
        values = self._dataset[axis].to_numpy().astype(np.float64)
        step = (values[-1] - values[0]) / max(len(values) - 1, 1)
        if not step or np.abs(values - values[0] - step * np.arange(len(values))).max() > abs(step) / 4:
            raise InputError(f"The axis '{axis}' of {self.path} is not evenly spaced. Resample the cube.")
        return float(values[0]), float(step)

    def read(self, band: int, rows: slice, cols: slice) -> Array:
        chosen = self.slices[band - 1]
        array = self._dataset[chosen.variable]
        part = array.variable.isel({**chosen.position, self._y: rows, self._x: cols})
        with _hdf5, _cube_errors(self.path):
            return _unsigned(part.load().transpose(self._y, self._x).to_numpy(), array)


@contextmanager
def open_cube(path: str) -> Iterator[Cube]:
    import xarray  # slow to import, and few sites need it

    if path.startswith("/vsi"):
        raise InputError(f"{path} is a NetCDF file, which is not read from an archive. Unpack it.")
    engine = "zarr" if Path(path).is_dir() else "netcdf4"
    with _hdf5, _cube_errors(path), warnings.catch_warnings(action="ignore"):
        dataset = xarray.open_dataset(path, engine=engine, mask_and_scale=False, cache=False, chunks=None)
    try:
        with _hdf5:
            cube = Cube(path, dataset)
        yield cube
    finally:
        with _hdf5:
            dataset.close()


@contextmanager
def _cube_errors(path: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"Cannot read {path} as a NetCDF or Zarr cube ({str(error).splitlines()[0].rstrip('.')}). "
            "Export it again."
        ) from error


def _scalar_times(array: Any) -> list[Any]:
    times = [each for each in array.coords.values() if not each.ndim and each.dtype.kind == "M"]
    return [each for each in times if str(each.name).lower() in _TIME_AXES]


def _labels(values: Array) -> list[str]:
    values = np.atleast_1d(values)
    if values.dtype.kind == "M":
        return [str(time).replace("-", "").replace(":", "") for time in np.datetime_as_string(values, "s")]
    return [value.decode() if isinstance(value, bytes) else str(value) for value in values]


def _unsigned(values: Array, array: Any) -> Array:
    """NetCDF 3 has signed integers only, and marks those that are not meant so."""
    if values.dtype.kind == "b":
        return values.astype(np.uint8)
    if values.dtype.kind == "i" and str(array.attrs.get("_Unsigned")).lower() == "true":
        return values.astype(f"u{array.dtype.itemsize}")
    return values
