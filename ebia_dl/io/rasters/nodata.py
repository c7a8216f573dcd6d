"""The ways in which a raster says that a pixel has no data."""

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import DatasetReader

from ebia_dl.common.arrays import Array

HUGE = 1e30  # programs write the least float32 with any number of digits: -3.4e38, -3.40282e38
_OPAQUE = (255, 32767, 65535)


def has_data(values: Array, *nodata: float | None) -> Array:
    """Where values are numbers, and none of `nodata`, allowing for the rounding of float32."""
    is_float = values.dtype.kind == "f"
    valid: Array = np.isfinite(values) if is_float else np.ones(values.shape, bool)
    for missing in set(nodata):
        if missing is None:
            continue
        if not is_float:
            valid &= values != (int(missing) if missing % 1 == 0 else missing)
        elif abs(missing) >= HUGE:
            valid &= np.abs(values) < HUGE
        else:
            valid &= (values != missing) & (values != np.float32(missing))
    return valid


def is_usual_fill(codes: Array) -> Array:
    """Where a map of classes holds a number that programs use for no data, and no legend for a class."""
    return np.asarray((codes <= -999) | (codes == 32767) | (codes == 65535) | (codes >= 2**31 - 1))


def has_mask_band(dataset: DatasetReader) -> bool:
    """Whether the file has an internal or side-car mask."""
    plain = ([MaskFlags.all_valid], [MaskFlags.nodata])
    return any(list(flags) not in plain and MaskFlags.alpha not in flags for flags in dataset.mask_flag_enums)


def alpha_band(dataset: DatasetReader) -> int | None:
    """The band of transparency. GDAL heeds it only among two or four bands, and tags any fourth byte so."""
    if dataset.count < 2 or ColorInterp.alpha not in dataset.colorinterp:
        return None
    band = int(dataset.colorinterp.index(ColorInterp.alpha)) + 1
    sample = dataset.read(band, out_shape=(min(dataset.height, 128), min(dataset.width, 128)))
    seen = sample[sample > 0]
    return band if not seen.size or np.isin(seen, _OPAQUE).mean() > 0.5 or seen.max() == 1 else None
