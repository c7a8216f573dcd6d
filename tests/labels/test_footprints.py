"""Outlines from building footprints: the rule, and the files that they come in."""

import gzip
import json
import zipfile
from dataclasses import replace

import geopandas as gpd
import numpy as np
import osmium
import pandas as pd
import pytest
import shapely
from builders import GRID, SMALL_MODELS, site_of

import ebia_dl
from ebia_dl import InputError
from ebia_dl.config import Outlines
from ebia_dl.geo.grid import Window
from ebia_dl.geo.polygons import fill_holes, holes_of, polygon_parts
from ebia_dl.io.vectors import footprints as read_footprints
from ebia_dl.io.vectors import geoparquet, shape_tables
from ebia_dl.labels import buildings, footprint_outlines
from ebia_dl.labels.reference import read_labels
from ebia_dl.simulate.files import write_raster
from ebia_dl.tiling.runtime import Runtime

WIDE = replace(GRID, height=200, width=200)


def houses(x, y, across, down, step=30):
    """A block of houses of 10 × 10 m, from a place in metres from the grid's corner."""
    east, north = np.meshgrid(
        WIDE.west + x + step * np.arange(across), WIDE.north - y - step * np.arange(down)
    )
    return shapely.box(east, north - 10, east + 10, north).ravel()


# Two villages, a farm, and a village far beyond the site.
VILLAGE, HAMLET, FARM = houses(500, 500, 8, 6), houses(4000, 4500, 5, 2), houses(2500, 1000, 3, 3)
ALL = gpd.GeoSeries([*VILLAGE, *HAMLET, *FARM, *houses(40_000, 0, 8, 8)], crs=WIDE.crs)
DEGREES = ALL.to_crs(4326)


@pytest.fixture
def derive(tmp_path_factory):
    def call(*batches, **rule):
        folder = tmp_path_factory.mktemp("tiles")
        keys = Outlines(buildings="unused.gpkg", **rule)
        return footprint_outlines.derive_outlines(batches, keys, folder, Runtime(folder, folder))

    return call


@pytest.fixture
def labels_from(runtime):
    def call(path, land_cover=None, **keys):
        site = site_of("unused", reference={"buildings": path, **keys}, land_cover=land_cover)
        return read_labels(site, WIDE, WIDE.box(), runtime)

    return call


def hectares(polygons):
    return sorted(shapely.area(polygons) / 1e4)


def test_a_block_of_houses_is_outlined_ten_metres_beyond_its_walls(derive):
    (outline,) = derive(VILLAGE).settlements
    walls = shapely.union_all(VILLAGE).envelope
    assert outline.hausdorff_distance(walls.buffer(10)) < 3


def test_the_distances_and_the_least_number_are_keys(derive):
    assert len(derive(HAMLET, FARM).settlements) == 1  # ten houses, and nine
    assert len(derive(HAMLET, FARM, min_buildings=9).settlements) == 2
    pair = houses(0, 0, 5, 4), houses(250, 0, 5, 4)  # 120 m apart
    assert [len(derive(*pair, grow_m=grow).settlements) for grow in (40, 70)] == [2, 1]
    assert hectares(derive(VILLAGE, shrink_m=0).settlements) == pytest.approx([30 * 24 / 100], rel=0.04)


def test_a_green_is_part_of_its_village_up_to_the_stated_size(derive):
    ring = houses(0, 0, 15, 15).reshape(15, 15)
    ring = np.concatenate([ring[0], ring[-1], ring[1:-1, 0], ring[1:-1, -1]])  # around 15 ha
    assert [len(derive(ring, max_hole_ha=size).settlements[0].interiors) for size in (25, 10)] == [0, 1]


def test_a_building_that_comes_twice_counts_once_and_each_part_of_a_feature_counts(derive):
    assert not len(derive(FARM, FARM).settlements)
    assert derive(np.array([shapely.multipolygons(HAMLET)])).buildings == 10


def test_neither_tiles_nor_batches_show_in_the_outlines(derive, monkeypatch):
    monkeypatch.setattr(footprint_outlines, "TILE_M", 250)
    # GEOS gives an arc a segment more or less by chance, which with three to a quarter moves it by a metre.
    monkeypatch.setattr(footprint_outlines, "QUARTER_CIRCLE", 16)

    for seed in (*range(13), 249, 700):
        random = np.random.default_rng(seed)
        places = random.uniform(-600, 600, (6, 1, 2)) + random.normal(0, 90, (6, 25, 2))
        corners = places.reshape(-1, 2)
        shapes = shapely.box(*corners.T, *(corners + random.uniform(5, 25, corners.shape)).T)
        shapes = shapes[~np.tril(shapely.intersects(shapes[:, None], shapes), -1).any(1)]  # none twice
        grown = shapely.union_all(shapely.buffer(shapes, 40, quad_segs=16))
        pieces = polygon_parts(grown.buffer(-30, quad_segs=16))
        pieces = pieces[[shapely.intersects(piece, shapes).sum() >= 10 for piece in pieces]]
        plain = fill_holes(pieces, shapely.area(holes_of(pieces)) < 25e4)
        found = derive(*np.array_split(random.permutation(shapes), 3))
        assert (len(found.settlements), found.buildings) == (len(plain), len(shapes))
        difference = shapely.union_all(found.settlements) ^ shapely.union_all(plain)
        assert difference.buffer(-1).is_empty


def open_buildings(path, header=True, **keys):
    middles = ALL.centroid.to_crs(4326)
    columns = {"latitude": middles.y, "longitude": middles.x, "area_in_meters": 100, "confidence": 0.8}
    table = pd.DataFrame({**columns, "geometry": DEGREES.to_wkt(rounding_precision=8), "code": "9F3+XX"})
    table.to_csv(path, index=False, header=header, **keys)


def microsoft(path):
    lines = (json.dumps(feature) for feature in DEGREES.__geo_interface__["features"])
    path.write_bytes(gzip.compress("\n".join(lines).encode()))


def zipped(path):
    ALL.to_file(path.with_suffix(".shp"))
    with zipfile.ZipFile(path, "w") as archive:
        for suffix in (".shp", ".shx", ".dbf", ".prj"):
            archive.write(path.with_suffix(suffix), f"data/roofs{suffix}")


def extract(path):
    with osmium.SimpleWriter(str(path)) as writer:
        shapes = [*DEGREES, DEGREES[:67].union_all().envelope]
        corners = np.concatenate([shape.exterior.coords[:4] for shape in shapes])
        for number, corner in enumerate(corners.tolist(), 1):
            writer.add_node(osmium.osm.mutable.Node(id=number, location=corner))
        for number in range(len(shapes)):
            tags = {"building": "yes"} if number < len(DEGREES) else {"landuse": "farmland"}
            nodes = [4 * number + corner for corner in (1, 2, 3, 4, 1)]
            writer.add_way(osmium.osm.mutable.Way(id=number + 1, nodes=nodes, tags=tags))


def tiled(path):
    path.mkdir()
    open_buildings(path / "all.csv.gz")
    ALL[:30].to_file(path / "overlapping.fgb")
    (path / "README.txt").write_text("Buildings")


WRITERS = {
    "a.gpkg": lambda path: ALL.to_crs(3857).to_file(path),
    "a.geojson": DEGREES.to_file,
    "a.kml": DEGREES.to_file,
    "a.zip": zipped,
    "a.osm.pbf": extract,
    "plain.parquet": gpd.GeoDataFrame(geometry=ALL).to_parquet,
    "arrow.parquet": lambda path: DEGREES.to_frame("roof").to_parquet(path, geometry_encoding="geoarrow"),
    "open_buildings.csv.gz": open_buildings,
    "no_header.csv.gz": lambda path: open_buildings(path, header=False),
    "excel.csv": lambda path: open_buildings(path, sep=";", decimal=",", encoding="utf-16"),
    "microsoft.csv.gz": microsoft,
    "tiles": tiled,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_outlines(labels_from, tmp_path, monkeypatch, name):
    for module in (geoparquet, read_footprints, shape_tables):
        monkeypatch.setattr(module, "BATCH_ROWS", 25)
    WRITERS[name](tmp_path / name)
    labels = labels_from(tmp_path / name)
    assert hectares(labels.settlements) == pytest.approx([0.86, 4.26], rel=0.03)
    assert shapely.union_all(labels.settlements).contains(shapely.multipolygons([*VILLAGE, *HAMLET]))
    assert labels.derived_from == name


@pytest.mark.parametrize("name", ["points.gpkg", "points.csv"])
def test_points_serve_as_footprints(labels_from, tmp_path, name):
    points = ALL.centroid.to_crs(4326)
    points.to_file(tmp_path / "points.gpkg")
    pd.DataFrame({"Latitude": points.y, "Longitude": points.x}).to_csv(tmp_path / "points.csv", index=False)
    assert hectares(labels_from(tmp_path / name).settlements) == pytest.approx([0.62, 3.8], rel=0.08)


def test_only_the_row_groups_of_the_box_are_read(labels_from, tmp_path, monkeypatch):
    DEGREES.to_frame("geometry").to_parquet(
        tmp_path / "a.parquet", write_covering_bbox=True, row_group_size=20
    )
    groups, read = [], geoparquet.GeoParquet.read
    monkeypatch.setattr(geoparquet.GeoParquet, "read", lambda file, n: groups.append(n) or read(file, n))
    assert len(labels_from(tmp_path / "a.parquet").settlements) == 2
    assert groups == [0, 1, 2, 3]  # of seven


def test_outlines_are_cached_until_the_file_or_the_rule_changes(labels_from, tmp_path, monkeypatch):
    calls, derive = [], buildings.derive_outlines
    monkeypatch.setattr(buildings, "derive_outlines", lambda *given: calls.append(1) or derive(*given))
    ALL.to_file(path := tmp_path / "a.gpkg")
    assert [len(labels_from(path, min_buildings=n).settlements) for n in (10, 10, 9)] == [2, 2, 3]
    ALL[:48].to_file(path)
    assert (len(labels_from(path).settlements), len(calls)) == (1, 3)


def test_a_farm_is_open_country_but_built_ground_with_no_footprint_is_unknown(labels_from, tmp_path):
    ALL.to_file(tmp_path / "a.gpkg")
    unmapped, farm = Window(100, 20, 8, 8), WIDE.around(shapely.total_bounds(FARM))
    codes = np.full(WIDE.window.shape, 40, np.uint8)
    for window in (unmapped, farm, WIDE.around(shapely.total_bounds(VILLAGE))):
        codes[window.within(WIDE.window)] = 50
    write_raster(tmp_path / "cover.tif", codes, WIDE)
    labels = labels_from(tmp_path / "a.gpkg", {"path": tmp_path / "cover.tif", "legend": "worldcover"})
    assert labels.labelled_area.contains(WIDE.box(farm))
    assert labels.doubtful_area.contains(WIDE.box(unmapped))
    assert not labels.labelled_area.intersects(WIDE.box(unmapped))


@pytest.mark.parametrize("side", [6, 24], ids=["3 ha", "52 ha"])
def test_one_building_does_not_make_a_built_patch_open_country(labels_from, tmp_path, side):
    patch = Window(100, 20, side, side)
    left = WIDE.box(patch).centroid.buffer(5)
    gpd.GeoSeries([*ALL, left], crs=WIDE.crs).to_file(tmp_path / "a.gpkg")
    codes = np.full(WIDE.window.shape, 40, np.uint8)
    codes[patch.within(WIDE.window)] = 50
    write_raster(tmp_path / "cover.tif", codes, WIDE)
    labels = labels_from(tmp_path / "a.gpkg", {"path": tmp_path / "cover.tif", "legend": "worldcover"})
    assert not labels.labelled_area.intersects(WIDE.box(patch))


def test_footprints_of_a_corner_leave_the_rest_unlabelled(labels_from, tmp_path, caplog):
    blocks = [house for x in (100, 600, 1100) for y in (100, 600, 1100) for house in houses(x, y, 4, 4)]
    gpd.GeoSeries(blocks, crs=WIDE.crs).to_file(tmp_path / "a.gpkg")
    assert labels_from(tmp_path / "a.gpkg").labelled_area.area < 0.1 * WIDE.box().area
    assert "The footprints of a.gpkg cover only a part of the site" in caplog.text


def cut_short(path):
    open_buildings(path)
    path.write_bytes(path.read_bytes()[:-200])


def with_bad_first_row(path):
    open_buildings(path)
    path.write_text(path.read_text().replace("\n", "\n51.4,4.4,1,1,unknown,x\n", 1))


def with_bad_row(path):
    open_buildings(path)
    path.write_text(path.read_text() + '51.4,4.4,1,1,"POLYGON ((4.4 51.4, 4.5",x\n')


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("missing.gpkg", lambda path: None, "missing.gpkg does not exist"),
        ("far.gpkg", ALL[-64:].to_file, "far.gpkg has no building in test.*axes are swapped"),
        ("farm.gpkg", ALL[58:67].to_file, "The 9 buildings of farm.gpkg in test make no group of 10"),
        ("metres.csv", lambda path: ALL.to_wkt().to_csv(path), "are not degrees. Give their CRS"),
        ("xy.csv", lambda path: ALL.get_coordinates().to_csv(path), "xy.csv has no CRS"),
        ("names.csv", lambda path: path.write_text("name\nchurch\n"), "neither a column of WKT nor"),
        ("bad.csv", with_bad_row, r"bad.csv, row 133: 'POLYGON \(\(4.4 51.4, 4.5' is not a shape"),
        ("first.csv", with_bad_first_row, "first.csv, row 2: 'unknown' is not a shape"),
        ("cut.csv.gz", cut_short, "Cannot read .*cut.csv.gz"),
        ("page.parquet", lambda path: path.write_text("<html>"), "Cannot read .*page.parquet"),
    ],
)
def test_a_file_that_cannot_serve_is_named_with_the_cause(labels_from, tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(InputError, match=message):
        labels_from(tmp_path / name)


def test_a_crs_can_be_stated(labels_from, tmp_path):
    ALL.to_wkt().to_csv(tmp_path / "metres.csv")
    assert len(labels_from(tmp_path / "metres.csv", crs=WIDE.crs).settlements) == 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("{buildings: a.csv, path: b.gpkg}", "'path' has no use with 'buildings"),
        ("{buildings: a.csv, where: {kind: house}}", "'where' has no use with 'buildings"),
        ("{buildings: overture, layer: a}", "'layer' has no use with 'buildings: overture'"),
        ("{path: b.gpkg, min_buildings: 5}", "'min_buildings' has no use without 'buildings'"),
        ("{buildings: a.csv, grow_m: 20}", "'shrink_m' must be less than 'grow_m'"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(tmp_path, keys, message):
    (tmp_path / "site.yaml").write_text(f"year: 2020\nimagery: scenes\nreference: {keys}\n")
    with pytest.raises(InputError, match=message):
        ebia_dl.load_site(tmp_path)


@pytest.mark.parametrize(("value", "is_file"), [("roofs.csv", True), ("Overture", False)])
def test_a_site_file_names_footprints_beside_it_or_overture(tmp_path, value, is_file):
    (tmp_path / "site.yaml").write_text(f"year: 2020\nimagery: scenes\nreference: {{buildings: {value}}}\n")
    assert ebia_dl.load_site(tmp_path).reference.buildings == (tmp_path / value if is_file else "overture")


def test_a_score_against_derived_outlines_says_so_wherever_they_go(site, roofs, tmp_path):
    roofs.to_file(tmp_path / "roofs.gpkg")
    keys = {"reference": {"buildings": tmp_path / "roofs.gpkg"}, "model": SMALL_MODELS["built_buffer"]}
    ebia_dl.map_region(site=site, out=(out := tmp_path / "out"), **keys)
    assert json.loads((out / "metrics.json").read_text())["reference_derived_from"] == "roofs.gpkg"
    assert "derived by rule from the building footprints of roofs.gpkg" in (out / "report.html").read_text()

    assert ebia_dl.evaluate(out / "outlines.gpkg", site.reference)["strict"]["f1_50"] > 0.8
    scored = ebia_dl.evaluate(out / "settlements.gpkg", out / "outlines.gpkg")
    assert scored["reference_derived_from"] == "roofs.gpkg"
    corrected = replace(site, reference=out / "outlines.gpkg", reference_area=out / "outlines_area.gpkg")
    again = ebia_dl.compare(corrected, tmp_path / "again", models={"quick": keys["model"]})
    assert again["reference_derived_from"] == "roofs.gpkg"
