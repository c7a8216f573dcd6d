import json
import re
import shutil
from dataclasses import replace
from urllib.parse import unquote

import geopandas as gpd
import numpy as np
import osmium
import pytest
import shapely
from builders import GRID, boxes, site_of
from stand_ins import Elements

from ebia_dl import InputError
from ebia_dl.geo.crs import WGS84, reproject
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.geo.polygons import geometry_array
from ebia_dl.io.remote.http import USER_AGENT
from ebia_dl.labels import osm
from ebia_dl.labels.completeness import VILLAGE_M, unexplained_built_ground
from ebia_dl.labels.land_cover import FULL_SHARE
from ebia_dl.labels.legends import Cover
from ebia_dl.labels.reference import read_labels
from ebia_dl.tiling.raster import in_memory
from ebia_dl.tiling.remote_session import RemoteSession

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
VILLAGES = gpd.GeoSeries([GRID.box(Window(row, row, 1, 1)).centroid for row in (4, 30)], crs=GRID.crs).to_crs(
    4326
)


def hectares(residential, other=()):
    return list(shapely.area(osm.settlements_from(geometry_array(residential), geometry_array(other))) / 1e4)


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
        for number, point in enumerate(VILLAGES, 100):
            writer.add_node(
                osmium.osm.mutable.Node(id=number, location=point.coords[0], tags={"place": "village"})
            )
        for way, (key, value, _) in enumerate(LAND):
            nodes = [4 * way + step for step in (1, 2, 3, 4, 1)]
            writer.add_way(osmium.osm.mutable.Way(id=way + 1, nodes=nodes, tags={key: value}))
    return folder / "region.osm.pbf"


def geofabrik(folder):
    (folder / "parts").mkdir()
    for key, name in (("landuse", "landuse"), ("amenity", "pois")):
        FEATURES[FEATURES["key"] == key].to_file(folder / f"parts/gis_osm_{name}_a_free_1.shp")
    VILLAGES.to_frame("geometry").assign(fclass="village").to_file(folder / "parts/gis_osm_places_free_1.shp")
    return shutil.make_archive(folder / "region-latest-free.shp", "zip", folder / "parts")


@pytest.mark.parametrize("extract", [pbf, geofabrik])
def test_an_extract_gives_the_village_with_its_school(tmp_path, runtime, extract):
    site = site_of("unused", reference=extract(tmp_path))
    (village,), named = osm.read_osm_reference(site, GRID, GRID.box(), runtime)
    assert (named.count, len(named.unoutlined)) == (2, 1)
    assert village.symmetric_difference(GRID.box(Window(2, 2, 5, 7))).area < 20


def test_too_few_outlines_name_the_alternatives(tmp_path, runtime):
    with pytest.raises(InputError, match=r"outlines 1 settlements.*ebia sample.*checkpoint=world"):
        read_labels(site_of("unused", reference=pbf(tmp_path)), GRID, GRID.box(), runtime)


def test_built_ground_without_an_outline_is_unlabelled_but_a_road_is_not(runtime):
    shares = np.zeros((len(Cover), *GRID.window.shape), np.uint8)
    shares[Cover.BUILT, 2:7, 2:7] = shares[Cover.BUILT, 20:25, 20:25] = shares[Cover.BUILT, 35] = FULL_SHARE
    unknown = unexplained_built_ground(
        geometry_array([GRID.box(Window(2, 2, 5, 5))]),
        geometry_array([]),
        in_memory(shares, GRID, 0),
        runtime,
    )
    assert unknown.contains(GRID.box(Window(20, 20, 5, 5)))
    assert GRID.box(Window(17, 17, 11, 11)).contains(unknown)


def ring(*corners, grid=GRID):
    """In degrees, of corners in hundreds of metres from the grid's own."""
    line = shapely.LineString([(grid.west + 100 * x, grid.north - 100 * y) for x, y in corners])
    return list(reproject(line, grid.crs, WGS84).coords)


def square(x, y, side, grid=GRID):
    return ring((x, y), (x + side, y), (x + side, y + side), (x, y + side), (x, y), grid=grid)


WIDE = replace(GRID, height=200, width=200)
HOUSING = {"landuse": "residential"}
OVERPASS = site_of("unused", reference={"osm": True})


@pytest.fixture
def survey(services, runtime):
    def read(elements=None, grid=WIDE, session=None):
        if elements is None:
            (elements := Elements()).way(square(1, 1, 2), **HOUSING)
        services.write("overpass", {"version": 0.6, "elements": elements})
        run = replace(runtime, session=session or RemoteSession())
        return osm.read_osm_reference(OVERPASS, grid, grid.box(), run)[0]

    return read


def sizes(found):
    return sorted(np.round(shapely.area(found) / 1e4, 1))


@pytest.mark.parametrize(
    ("status", "headers", "wait"),
    [(429, {}, 30), (504, {}, 30), (429, {"Retry-After": "5"}, 30), (429, {"Retry-After": "90"}, 90)],
)
def test_a_busy_overpass_gets_the_pause_that_it_asks_for(services, survey, caplog, status, headers, wait):
    services.fail({"path": "interpreter", "how": status, "headers": headers, "times": 2})
    assert sizes(survey()) == [4]
    assert services.waits == [wait, wait]
    assert f"Waiting {wait} s for Overpass at {services.url}/api (HTTP {status}" in caplog.text
    assert [each["agent"] for each in services.requests()] == [USER_AGENT] * 3


def test_a_query_claims_little_memory_and_more_only_if_it_needs_it(services, survey):
    failed = {"elements": [], "remark": "runtime error: Query ran out of memory in 'recurse' at line 1."}
    services.fail({"path": "interpreter", "how": 200, "body": json.dumps(failed), "times": 1})
    assert sizes(survey()) == [4]
    claims = [re.search(r"\[maxsize:(\d+)]", unquote(each["body"]))[1] for each in services.requests()]
    assert claims == [str(2**27), str(2**29)]


@pytest.mark.parametrize("status", [200, 400])
def test_a_query_that_is_refused_as_a_repeat_is_sent_again_once_the_first_has_ended(services, survey, status):
    page = "<p>Error: runtime error: Dispatcher_Client::request_read_and_idx::duplicate_query</p>"
    services.fail({"path": "interpreter", "how": status, "body": page, "times": 1})
    assert sizes(survey()) == [4]
    assert services.waits == [180]
    assert len({each["body"] for each in services.requests()}) == 1  # it is not disguised


def test_a_query_that_failed_is_not_repeated_in_the_same_run(services, survey):
    services.fail({"path": "interpreter", "how": 504})
    session = RemoteSession()
    for _ in range(2):
        with pytest.raises(InputError, match="HTTP 504"):
            survey(session=session)
    assert len(services.requests()) == 6


def test_a_pause_of_an_hour_is_reported_and_not_waited(services, survey):
    services.fail({"path": "interpreter", "how": 429, "headers": {"Retry-After": "3600"}})
    with pytest.raises(InputError, match=r"asks for a pause of 3,600 s.*region.osm.pbf"):
        survey()
    assert (services.waits, len(services.requests())) == ([], 1)


def test_only_a_whole_answer_is_cached(services, survey):
    services.fail(overpass={"remark": "runtime error: Query timed out", "elements": []})
    with pytest.raises(InputError, match="Query timed out"):
        survey()
    assert len(services.requests()) == 1  # the same heavy query is not sent again
    services.fail(*({"path": "interpreter", "how": how, "times": 1} for how in ("cut", "page")))
    assert sizes(survey()) == sizes(survey()) == [4]
    assert len(services.requests()) == 3


def test_a_multipolygon_is_joined_from_its_ways_with_its_holes_and_islands(survey, caplog):
    elements = Elements()
    outer = [ring((1, 1), (21, 1), (21, 21)), ring((1, 1), (1, 21), (21, 21)), square(10, 10, 2)]
    elements.multipolygon([elements.way(way) for way in outer], [elements.way(square(6, 6, 10))], **HOUSING)
    assert sizes(survey(elements)) == [4, 300]
    assert "invalid" not in caplog.text


def test_invalid_areas_are_repaired_or_skipped_and_counted(survey, caplog):
    elements = Elements()
    way = elements.way
    bow_tie = ring((1, 1), (5, 5), (5, 1), (1, 5), (1, 1))
    elements.multipolygon([way(bow_tie)], [way(square(1.2, 2.8, 0.4))], **HOUSING)
    elements.multipolygon([way(square(10, 1, 3)), way(square(12, 2, 3))], **HOUSING)  # shells that overlap
    elements.multipolygon([way(square(20, 1, 4))], [way(square(23, 2, 2))], **HOUSING)  # a hole that juts out
    elements.multipolygon([way(square(30, 1, 3)), 9999], **HOUSING)  # a member that is missing
    elements.multipolygon([way(ring((1, 10), (5, 10), (5, 15)))], **HOUSING)  # a ring that is open
    elements.multipolygon([], **HOUSING)
    way(ring((10, 10), (15, 10), (10, 10)), **HOUSING)
    way(square(20, 10, 1), **HOUSING)
    assert sizes(survey(elements)) == pytest.approx([1, 8, 9, 14, 16], abs=0.2)
    assert "7 invalid areas here: 4 repaired, 3 skipped" in caplog.text


def test_both_sides_of_the_180th_meridian_are_asked_for(services, survey):
    grid, elements = Grid("EPSG:32660", 818_415, -1_880_015, 30, 40, 80), Elements()
    west, east = square(1, 1, 2, grid), square(18, 1, 3, grid)
    assert west[0][0] > 0 > east[0][0]
    for corners in (west, east):
        elements.way(corners, **HOUSING)
    assert sizes(survey(elements, grid)) == [4, 9]
    query = unquote(services.requests()[0]["body"])
    assert ",180.000000)" in query and ",-180.000000," in query


def test_a_named_village_without_an_outline_is_not_learnt_as_open_country(services, runtime, caplog):
    elements = Elements()
    for n in range(10):
        elements.way(square(1 + 5 * n, 1, 2), **HOUSING)
    for corner in ring((2, 2), (30, 30)):
        elements.node(*corner, place="village")
    services.write("overpass", {"elements": elements})
    ground = read_labels(OVERPASS, WIDE, WIDE.box(), runtime).labelled_area
    assert (WIDE.box() - ground).area == pytest.approx(np.pi * VILLAGE_M**2, rel=0.05)
    assert not ground.intersects(shapely.Point(WIDE.west + 3000, WIDE.north - 3000))
    assert "Of the 2 villages and towns it names, 1 lack an outline" in caplog.text
