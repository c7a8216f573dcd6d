"""Writing maps and their scores."""

import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely
from pydantic import TypeAdapter

from ebia_dl.common.atomic import write_json
from ebia_dl.config import Site
from ebia_dl.config.python_objects import METADATA
from ebia_dl.config.schema import to_json
from ebia_dl.evaluation.matching import Matching
from ebia_dl.evaluation.tallies import tally_by_zone
from ebia_dl.geo.grid import HECTARE
from ebia_dl.geo.polygons import polygon_parts
from ebia_dl.imagery.site_imagery import SiteImagery
from ebia_dl.io.qgis_styles import write_class_style, write_probability_style
from ebia_dl.io.rasters.geotiff import write_geotiff
from ebia_dl.io.site_grid import read_area
from ebia_dl.io.vectors.reading import layer_metadata
from ebia_dl.io.vectors.writing import Format, export_copy, write_geopackage, write_table
from ebia_dl.labels.buildings import DERIVED_FROM, OUTLINES
from ebia_dl.labels.legends import COLOURS, NO_COVER, SHOWN
from ebia_dl.outputs.file_names import ZONES
from ebia_dl.outputs.report import tables
from ebia_dl.outputs.report.page import OUTCOMES, SIMULATED
from ebia_dl.routes.credits import all_credits, credits_of
from ebia_dl.routes.postprocessing.gaps import seen_ground
from ebia_dl.routes.protocol import Ground, LabelledSite
from ebia_dl.routes.results import SettlementMap
from ebia_dl.routes.training_ground import ground_of, reaching, seen_grounds
from ebia_dl.text.entities import map_name

MAPPED_GROUND, SEEN_GROUND = "MAPPED_GROUND", "TRAINING_GROUND"  # in the metadata of a map's layer


def write_map(
    folder: Path, mapped: SettlementMap, site: Site, workers: int, formats: Sequence[Format] = ()
) -> None:
    """`settlements.gpkg`, `trust.json`, and the rasters that the route has."""
    note = credit_line(site, all_credits(site, mapped.bundles))
    path, metadata = folder / f"{map_name(site.entity)}.gpkg", _layer_metadata(mapped, site)
    write_geopackage(path, {path.stem: mapped.table}, note, metadata=metadata)
    mapped.table.attrs[METADATA] = {"DESCRIPTION": note, **metadata}  # the table may be scored in its place
    for kind in formats:
        export_copy(path, mapped.table, kind, note)
    if mapped.trust:
        write_json(folder / "trust.json", to_json(mapped.trust))
    write = partial(write_geotiff, tags={"TIFFTAG_COPYRIGHT": note} if note else {}, workers=workers)
    if mapped.prediction and mapped.prediction.is_probability:
        write(folder / "probability.tif", mapped.prediction.score, ["settlement"], np.nan)
        write_probability_style(folder / "probability.tif")
    if mapped.prediction and mapped.prediction.cover:
        write(folder / "landcover.tif", mapped.prediction.cover, ["land_cover"], NO_COVER, colours=COLOURS)
        write_class_style(folder / "landcover.tif", SHOWN)


def _layer_metadata(mapped: SettlementMap, site: Site) -> dict[str, str]:
    metadata = {"ENTITY": site.entity} if site.entity else {}
    if mapped.prediction:
        grid = mapped.prediction.score.grid
        area = grid.box() if site.area is None else grid.box() & read_area(site.area, grid.crs)
        metadata[MAPPED_GROUND] = json.dumps(to_json(ground_of(area, grid)))
        if grounds := reaching(seen_grounds(mapped.seen_sites), area, grid.crs):
            metadata[SEEN_GROUND] = json.dumps(to_json(grounds))
    return metadata


def write_zones(folder: Path, zones: gpd.GeoSeries, mapped: SettlementMap, imagery: SiteImagery) -> None:
    assert mapped.prediction is not None
    year, seen = imagery.site.year, seen_ground(mapped.prediction.score, imagery.mask_area, imagery.runtime)
    entries = mapped.table[["area_ha", "geometry"]].assign(year=year, count=1)
    write_table(folder / ZONES, tally_by_zone(entries, [year], zones, seen))


def write_outlines(folder: Path, example: LabelledSite) -> None:
    """What a model learnt from, as files that a user can correct and give as a site's labels."""
    labels, site, crs = example.labels, example.site, example.grid.crs
    outlines = gpd.GeoDataFrame(
        {"area_ha": shapely.area(labels.settlements) / HECTARE}, geometry=labels.settlements, crs=crs
    )
    ground = gpd.GeoDataFrame(geometry=polygon_parts(labels.labelled_area), crs=crs)
    note = ". ".join(credits_of(site))
    derived = {DERIVED_FROM: labels.derived_from} if labels.derived_from else {}
    write_geopackage(folder / "outlines.gpkg", {OUTLINES: outlines}, note, metadata=derived)
    write_geopackage(folder / "outlines_area.gpkg", {"outlines_area": ground}, note)


def read_seen_grounds(path: Path) -> list[tuple[str, Ground]]:
    """The ground of a map that its model has learnt from, if `write_map` wrote the file."""
    return TypeAdapter(list[tuple[str, Ground]]).validate_json(_metadata_of(path).get(SEEN_GROUND, "[]"))


def read_mapped_ground(path: Path) -> Ground | None:
    """The ground that a map covers, if `write_map` wrote the file."""
    return TypeAdapter(Ground | None).validate_json(_metadata_of(path).get(MAPPED_GROUND, "null"))


def read_credit_line(path: Path) -> str:
    return _metadata_of(path).get("DESCRIPTION", "")


def _metadata_of(path: Path) -> dict[str, str]:
    """A copy in another format, or the probability, goes by the GeoPackage that was written with it."""
    stem = "settlements" if path.name == "probability.tif" else path.stem
    if not (original := path.with_name(f"{stem}.gpkg")).is_file():
        return {}
    return layer_metadata(original, "settlements") or layer_metadata(original)


def credit_line(site: Site, credits: Sequence[str]) -> str:
    return ". ".join([SIMULATED, *credits] if site.simulated else credits)


def write_matches(path: Path, matching: Matching, crs: str) -> None:
    write_geopackage(path, {"matches": tables.outcomes(matching, crs)}, style=("outcome", OUTCOMES))
