"""Reading the part of a GeoParquet file that lies in some boxes, a batch at a time."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import geopandas as gpd
import pyarrow as pa
import pyarrow.parquet as pq
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Bounds

BATCH_ROWS = 100_000
_SIDES = ("xmin", "ymin", "xmax", "ymax")


class GeoParquet:
    """The main geometry of a file. Raises `ValueError` or one of pyarrow's errors where it is damaged."""

    def __init__(self, source: Any) -> None:
        self._file = pq.ParquetFile(source, pre_buffer=False)
        schema = self._file.schema_arrow
        described = json.loads((schema.metadata or {}).get(b"geo", "{}"))
        self._column = described.get("primary_column", "geometry")
        if self._column not in schema.names:
            raise ValueError(f"it has no column '{self._column}'")
        own = described.get("columns", {}).get(self._column, {"crs": None})
        self.crs = own.get("crs", "OGC:CRS84")  # the standard's default; a stated null is unknown
        self._encoding = own.get("encoding", "WKB").lower()
        # Files from before GeoParquet 1.1 have the column without saying so.
        covering = own.get("covering", {}).get("bbox", {side: ["bbox", side] for side in _SIDES})
        self._sides = [".".join(covering[side]) for side in _SIDES]

    def groups_in(self, boxes: Sequence[Bounds]) -> list[int]:
        """The row groups that may reach `boxes`, by the statistics in the file's footer."""
        return [group for group in range(self._file.num_row_groups) if self._may_reach(group, boxes)]

    def read(self, group: int) -> Iterator[Array]:
        for batch in self._file.iter_batches(BATCH_ROWS, [group], [self._column], use_threads=False):
            if self._encoding == "wkb":
                yield shapely.from_wkb(batch[0].to_numpy(zero_copy_only=False), on_invalid="fix")
            else:
                mark = {"ARROW:extension:name": f"geoarrow.{self._encoding}"}
                table = pa.table([batch[0]], schema=pa.schema([batch.schema[0].with_metadata(mark)]))
                yield gpd.GeoDataFrame.from_arrow(table).geometry.to_numpy()

    def _may_reach(self, group: int, boxes: Sequence[Bounds]) -> bool:
        columns = self._file.metadata.row_group(group)
        chunks = map(columns.column, range(columns.num_columns))
        known = {
            each.path_in_schema: each.statistics for each in chunks if each.path_in_schema in self._sides
        }
        ranges = [known.get(side) for side in self._sides]
        stated = [each for each in ranges if each is not None and each.has_min_max]
        if len(stated) < len(_SIDES):
            return True
        extent = shapely.box(stated[0].min, stated[1].min, stated[2].max, stated[3].max)
        return bool(meets(extent, boxes))


def meets(shapes: Any, boxes: Sequence[Bounds]) -> Array:
    """Whether the bounds of each shape meet one of `boxes`."""
    west, south, east, north = shapely.bounds(shapes).T
    found: Array = sum((west <= e) & (east >= w) & (south <= n) & (north >= s) for w, s, e, n in boxes) > 0  # type: ignore[assignment]
    return found
