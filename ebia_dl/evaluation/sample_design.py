"""How check points were drawn. An area can be estimated only if each point's chance is known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pydantic import TypeAdapter, ValidationError
from scipy import spatial, stats

from ebia_dl.common.arrays import Array
from ebia_dl.common.atomic import write_json
from ebia_dl.config import Samples
from ebia_dl.config.schema import to_json
from ebia_dl.errors import InputError, unless_checked
from ebia_dl.evaluation.points import BOX_M, random_points
from ebia_dl.geo.crs import WGS84
from ebia_dl.geo.grid import HECTARE
from ebia_dl.geo.polygons import clip, geometry_array
from ebia_dl.labels.points import is_rounded

RECORD = "sample.json"
ROUNDED_M = 1000  # how far two decimals of a degree can move a point
EDGE_M = 10  # and how far four can
CHANCE = 1e-4  # below which points are taken not to be spread evenly
FEWEST_TO_JUDGE, LEAST_REACHED = 40, 0.4  # points, and the share of the map that they must span
TRIALS, EVEN_POINTS = 20, 1000


@dataclass(frozen=True)
class DrawnPoint:
    id: int
    longitude: float
    latitude: float
    stratum: str


@dataclass(frozen=True)
class SampleRecord:
    map: str  # the file whose classes are the strata
    strata_ha: dict[str, float]
    points: list[DrawnPoint]


@dataclass(frozen=True)
class Sample:
    """Labelled points, each with the stratum that it was drawn in, and the one that it has on this map."""

    points: gpd.GeoDataFrame
    drawn_in: Array
    strata_ha: Array  # of those that they were drawn in
    mapped_as: Array

    def counts(self, truth: Array, names: Sequence[str], path: Path) -> Array:
        """Of (stratum, mapped class, true class)."""
        counts = np.zeros((len(names),) * 3, int)
        np.add.at(counts, (self.drawn_in, self.mapped_as, truth), 1)
        if len(thin := np.flatnonzero((self.strata_ha > 0) & (counts.sum((1, 2)) < 2))):
            raise InputError(
                f"{path} needs at least two labelled points on each side of the map, and has fewer on "
                f"{names[thin[0]]} ground. Label more."
            )
        return counts


def draw_sample(
    strata: Mapping[str, shapely.Geometry], crs: str, count: int, seed: int, map_file: Path, folder: Path
) -> gpd.GeoSeries:
    """`count` points of each stratum, shuffled. Their record is written into `folder`."""
    random, names = np.random.default_rng(seed), [name for name, area in strata.items() if area.area]
    drawn = np.concatenate([random_points(strata[name], count, random) for name in names])
    order = random.permutation(len(drawn))
    points = gpd.GeoSeries(drawn[order], crs=crs)
    places = zip(points.to_crs(WGS84), np.repeat(names, count)[order].tolist(), strict=True)
    record = SampleRecord(
        map_file.name,
        {name: area.area / HECTARE for name, area in strata.items()},
        [DrawnPoint(number, at.x, at.y, name) for number, (at, name) in enumerate(places, 1)],
    )
    write_json(folder / RECORD, to_json(record))
    return points


def as_sample(
    points: gpd.GeoDataFrame, sheet: Samples, strata: Mapping[str, shapely.Geometry], crs: str
) -> Sample:
    """By the record beside the sheet. With none, the points must look like a sample of this map."""
    areas = geometry_array(strata.values())
    record = _read_record(sheet.path.with_name(RECORD))
    if record and list(record.strata_ha) == list(strata):
        joined = _joined(points, record, crs, sheet.path)
        if joined is not None:
            strata_ha = np.array(list(record.strata_ha.values()))
            _require_same_ground(strata_ha.sum(), shapely.area(areas).sum() / HECTARE, sheet.path)
            drawn_in = joined["stratum"].map(list(strata).index).to_numpy(int)
            return Sample(joined, drawn_in, strata_ha, _stratum_of(joined, areas, sheet.path))
    if is_rounded(points.geometry) and not sheet.checked:
        raise InputError(
            f"The coordinates in {sheet.path} are rounded to 100 m or more, as a spreadsheet does with the "
            f"format Number. Keep the sheet beside its {RECORD}, or save it with six decimals. "
            f"{unless_checked('labels')}"
        )
    points = points.to_crs(crs)
    mapped_as = _stratum_of(points, areas, sheet.path)
    if not sheet.checked and (fault := _unevenness(points.geometry.to_numpy(), mapped_as, strata)):
        raise InputError(
            f"The points of {sheet.path} {fault}, so they give no area: they were drawn on another map, or "
            f"picked by hand. Keep the sheet beside its {RECORD}, or draw new points. "
            f"{unless_checked('labels')}"
        )
    return Sample(points, mapped_as, shapely.area(areas) / HECTARE, mapped_as)


def _read_record(path: Path) -> SampleRecord | None:
    try:
        return TypeAdapter(SampleRecord).validate_json(path.read_bytes())
    except (FileNotFoundError, ValidationError):  # a file of that name may be the user's own
        return None


def _joined(points: gpd.GeoDataFrame, record: SampleRecord, crs: str, path: Path) -> gpd.GeoDataFrame | None:
    """The points with their recorded place and `stratum`; or None if they are of another sample."""
    table = pd.DataFrame(record.points).set_index("id")
    drawn = gpd.GeoSeries.from_xy(table["longitude"], table["latitude"], crs=WGS84).to_crs(crs)
    places = points.geometry.to_crs(crs).to_numpy()
    rounded = is_rounded(points.geometry)
    if rounded and "id" in points:
        found = table.index.get_indexer(pd.to_numeric(points["id"], errors="coerce"))
    else:
        found = drawn.sindex.nearest(places, return_all=False)[1]
    reach = ROUNDED_M if rounded and "id" in points else BOX_M / 2
    is_drawn = (found >= 0) & shapely.dwithin(places, drawn.to_numpy()[found], reach)
    if is_drawn.mean() < 0.8:
        return None
    if len(strays := points.index[~is_drawn | pd.Series(found).duplicated().to_numpy()]):
        raise InputError(
            f"{path}, row {strays[0]}: this point was moved, added or repeated, and is none of the sample in "
            f"{RECORD} ({len(strays)} such rows). Remove it, or put it back."
        )
    joined = points.assign(stratum=table["stratum"].to_numpy()[found])
    return joined.set_geometry(drawn.to_numpy()[found], crs=crs)


def _require_same_ground(drawn_ha: float, mapped_ha: float, path: Path) -> None:
    if not np.isclose(drawn_ha, mapped_ha, rtol=0.005):
        raise InputError(
            f"The points of {path} were drawn on another map, of {drawn_ha:,.0f} ha; this one covers "
            f"{mapped_ha:,.0f} ha. Give the ground that they were drawn on, or draw new points."
        )


def _stratum_of(points: gpd.GeoDataFrame, areas: Sequence[shapely.Geometry] | Array, path: Path) -> Array:
    parts, owners = shapely.get_parts(areas, return_index=True)
    found, nearest = shapely.STRtree(parts).query_nearest(
        points.geometry.to_numpy(), max_distance=EDGE_M, all_matches=False
    )
    if astray := len(points) - len(found):
        raise InputError(
            f"{astray} points of {path} lie off the map. Give the ground that they were drawn on."
        )
    return np.asarray(owners[nearest])


def _unevenness(points: Array, mapped_as: Array, strata: Mapping[str, shapely.Geometry]) -> str | None:
    """Why the points are no random sample of each stratum. They may keep clear of the map's rim."""
    if len(points) < FEWEST_TO_JUDGE:
        return None
    reached = shapely.envelope(shapely.multipoints(points)).buffer(EDGE_M)
    parts = clip(geometry_array(strata.values()), reached)
    if (share := shapely.area(parts).sum() / shapely.area(list(strata.values())).sum()) < LEAST_REACHED:
        return f"keep to a part of the map ({share:.0%})"
    for number, name in enumerate(strata):
        if not _is_even(points[mapped_as == number], parts[number]):
            return f"are not spread evenly over the map's class '{name}'"
    return None


def _is_even(points: Array, area: shapely.Geometry) -> bool:
    """Whether points keep as far from the area's edge as random ones do, and are no more clustered."""
    if len(points) < 5:
        return True
    random = np.random.default_rng(0)
    even = random_points(area, max(EVEN_POINTS, TRIALS * len(points)), random)
    edge = spatial.KDTree(shapely.get_coordinates(area.boundary.segmentize(3 * EDGE_M)))
    to_edge = [edge.query(shapely.get_coordinates(each))[0] for each in (points, even)]
    spacings = np.concatenate([_spacings(each) for each in even[: TRIALS * len(points)].reshape(TRIALS, -1)])
    # Two neighbours often share their spacing, so there are only half as many independent ones.
    closer = stats.ks_2samp(np.sort(_spacings(points))[::2], spacings, alternative="greater", method="asymp")
    return bool(min(stats.ks_2samp(*to_edge, method="asymp").pvalue, closer.pvalue) > CHANCE)


def _spacings(points: Array) -> Array:
    """From each point to its nearest neighbour."""
    places = shapely.get_coordinates(points)
    return np.asarray(spatial.KDTree(places).query(places, [2])[0][:, 0])
