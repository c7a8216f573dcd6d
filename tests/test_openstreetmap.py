import shutil

import geopandas as gpd
import numpy as np
import osmium
import pytest
import shapely
from builders import GRID, boxes, site_of

from ebia_dl import InputError
from ebia_dl.config import Outlines
from ebia_dl.geo.grid import Window
from ebia_dl.geo.layer import in_memory
from ebia_dl.geo.polygons import geometries
from ebia_dl.labels import osm
from ebia_dl.labels.cover import WHOLE
from ebia_dl.labels.ground import read_labels
from ebia_dl.labels.legends import Cover

LAND = [
    ("landuse", "residential", Window(2, 2, 5, 5)),
    ("amenity", "school", Window(2, 7, 5, 2)),
    ("landuse", "industrial", Window(20, 20, 5, 5)),
    ("landuse", "farmland", Window(7, 2, 5, 5)),
]
FEATURES = gpd.GeoDataFrame(
    [(key, value, GRID.box(window)) for key, value, window in LAND],
    columns=["key", "fclass", "geometry"],
    crs=GRID.crs,
).to_crs(4326)


def hectares(residential, other=()):
    return list(shapely.area(osm.settlements_from(geometries(residential), geometries(other))) / 1e4)


def test_gaps_under_60_m_are_closed():
    assert hectares(boxes((0, 0, 100, 100), (150, 0, 250, 100))) == [2.5]
    assert hectares(boxes((0, 0, 100, 100), (170, 0, 270, 100))) == [1, 1]


def test_other_land_counts_only_where_it_touches_housing():
    assert hectares(boxes((0, 0, 100, 100)), boxes((100, 0, 200, 100), (500, 0, 600, 100))) == [2]


def test_small_holes_are_filled_and_small_pieces_dropped():
    town = shapely.box(0, 0, 2000, 1000) - shapely.box(100, 100, 500, 500) - shapely.box(1000, 100, 1600, 700)
    assert hectares([town, shapely.box(3000, 0, 3050, 50)]) == [164]


def pbf(folder):
    with osmium.SimpleWriter(str(folder / "region.osm.pbf")) as writer:
        corners = np.concatenate([shape.exterior.coords[:4] for shape in FEATURES.geometry])
        for number, corner in enumerate(corners.tolist(), 1):
            writer.add_node(osmium.osm.mutable.Node(id=number, location=corner))
        for way, (key, value, _) in enumerate(LAND):
            nodes = [4 * way + step for step in (1, 2, 3, 4, 1)]
            writer.add_way(osmium.osm.mutable.Way(id=way + 1, nodes=nodes, tags={key: value}))
    return folder / "region.osm.pbf"


def geofabrik(folder):
    (folder / "parts").mkdir()
    for key, name in (("landuse", "landuse"), ("amenity", "pois")):
        FEATURES[FEATURES["key"] == key].to_file(folder / f"parts/gis_osm_{name}_a_free_1.shp")
    return shutil.make_archive(folder / "region-latest-free.shp", "zip", folder / "parts")


@pytest.mark.parametrize("extract", [pbf, geofabrik])
def test_an_extract_gives_the_village_with_its_school(tmp_path, extract):
    (village,) = osm.read_settlements(Outlines(path=extract(tmp_path)), GRID, tmp_path)
    assert village.symmetric_difference(GRID.box(Window(2, 2, 5, 7))).area < 20


def test_too_few_outlines_name_the_alternatives(tmp_path, runtime):
    with pytest.raises(InputError, match=r"outlines 1 settlements.*ebia sample.*checkpoint=starter"):
        read_labels(site_of("unused", reference=pbf(tmp_path)), GRID, GRID.box(), runtime)


def test_built_ground_without_an_outline_is_unlabelled_but_a_road_is_not(runtime):
    shares = np.zeros((len(Cover), *GRID.window.shape), np.uint8)
    shares[Cover.BUILT, 2:7, 2:7] = shares[Cover.BUILT, 20:25, 20:25] = shares[Cover.BUILT, 35] = WHOLE
    unknown = osm.unmapped(geometries([GRID.box(Window(2, 2, 5, 5))]), in_memory(shares, GRID, 0), runtime)
    assert unknown.contains(GRID.box(Window(20, 20, 5, 5)))
    assert GRID.box(Window(17, 17, 11, 11)).contains(unknown)
