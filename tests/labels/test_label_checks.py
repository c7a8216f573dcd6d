"""Labels that are partial, mixed, dissolved, swapped or under the wrong legend."""

import shutil
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pytest
import shapely
from builders import GRID, flat, site_of, write_polygons
from PIL import Image
from reading import counts, stated, strip, write

import ebia_dl
from ebia_dl import InputError
from ebia_dl.config import LandCover, Outlines, Product
from ebia_dl.evaluation.products import read_product
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.geo.polygons import geometry_array
from ebia_dl.io.vectors.reading import read_polygons
from ebia_dl.labels.land_cover import main_class, read_land_cover
from ebia_dl.labels.legends import NO_COVER, Cover, legend_of
from ebia_dl.labels.reference import read_labels

VILLAGES = geometry_array(GRID.box(Window(row, col, 6, 6)) for row in (8, 28) for col in (5, 38))
MASK = (GRID.rasterize(VILLAGES, GRID.window) > 0).astype(np.uint8)
WIDE = Grid(GRID.crs, GRID.west, GRID.north, 30, 200, 200)


def labels(runtime, grid=GRID, **keys):
    return read_labels(site_of("unused", **keys), grid, grid.box(), runtime)


def scores(tmp_path, reference):
    found = ebia_dl.evaluate(write_polygons(tmp_path / "map.gpkg", VILLAGES), reference)["strict"]
    return found["tp"], found["fp"], found["fn"]


def with_column(path, name, values):
    gpd.GeoDataFrame({name: values}, geometry=list(VILLAGES), crs=GRID.crs).to_file(path)
    return path


@pytest.mark.parametrize("how", ["no-data", "mask band", "cropped"])
def test_ground_beyond_a_mask_rasters_data_is_unknown(tmp_path, runtime, how):
    path = tmp_path / "reference.tif"
    if how == "no-data":
        write(path, np.where(strip(20), MASK, np.uint8(255)), nodata=255)
    elif how == "mask band":
        write(path, MASK, mask=strip(20))
    else:
        write(path, MASK[:20], grid=GRID.crop(Window(0, 0, 20, 50)))
    assert labels(runtime, reference=path).labelled_area.equals(GRID.box(Window(0, 0, 20, 50)))
    assert scores(tmp_path, path) == (2, 0, 0)


def test_a_mask_whose_background_is_no_data_is_complete(tmp_path, runtime, caplog):
    found = labels(runtime, reference=write(tmp_path / "a.tif", MASK, nodata=0))
    assert (len(found.settlements), found.labelled_area.area, caplog.text) == (4, GRID.box().area, "")


def test_a_mask_in_colours_or_inverted_is_refused(tmp_path, runtime):
    red_on_white = np.stack([MASK * 0 + 255, 255 - MASK * 255, 255 - MASK * 255])
    with pytest.raises(InputError, match="picture in colours"):
        labels(runtime, reference=write(tmp_path / "a.tif", red_on_white))
    with pytest.raises(InputError, match="inverted"):
        labels(runtime, reference=write(tmp_path / "b.tif", red_on_white[[1, 1, 1]]))


def scattered(size):
    """Villages over the first `size` rows and columns of `WIDE`."""
    return geometry_array(
        WIDE.box(Window(r, c, 5, 5)) for r in range(5, size, 30) for c in range(5, size, 30)
    )


def cover_of(path, villages):
    return {
        "path": write(path, np.where(WIDE.rasterize(villages, WIDE.window), 6, 4), grid=WIDE),
        "legend": "dynamic_world",
    }


@pytest.mark.parametrize("has_cover", [False, True])
def test_outlines_in_one_corner_label_only_that_corner(tmp_path, runtime, caplog, has_cover):
    cover = cover_of(tmp_path / "cover.tif", scattered(200)) if has_cover else None
    found = labels(
        runtime, WIDE, reference=write_polygons(tmp_path / "a.gpkg", scattered(90)), land_cover=cover
    )
    assert len(found.settlements) == 9
    assert shapely.intersects(found.labelled_area, scattered(200)).sum() == 9
    assert "only a part of the site" in caplog.text


@pytest.mark.parametrize("case", ["spread", "stated", "empty beyond"])
def test_outlines_that_may_be_complete_are_left_alone(tmp_path, runtime, caplog, case):
    outlines = scattered(200 if case == "spread" else 90)
    keys = {
        "spread": {},
        "stated": {"reference_area": write_polygons(tmp_path / "area.gpkg", [WIDE.box()])},
        "empty beyond": {"land_cover": cover_of(tmp_path / "cover.tif", outlines)},
    }[case]
    found = labels(runtime, WIDE, reference=write_polygons(tmp_path / "a.gpkg", outlines), **keys)
    assert (found.labelled_area.area, caplog.text) == (WIDE.box().area, "")


def test_evaluate_scores_the_corner_that_the_reference_covers(tmp_path, caplog):
    found = ebia_dl.evaluate(*(write_polygons(tmp_path / f"{n}.gpkg", scattered(n)) for n in (200, 90)))
    assert [found["strict"][key] for key in ("tp", "fp", "fn")] == [9, 0, 0]
    assert "so the rest is not scored, with its 40 mapped settlements" in caplog.text


def test_evaluate_refuses_a_few_outlines_unless_it_is_told_where_they_are_complete(tmp_path):
    mapped = write_polygons(tmp_path / "map.gpkg", scattered(200))
    few = write_polygons(tmp_path / "few.gpkg", scattered(200)[:2])
    with pytest.raises(InputError, match=r"has 2 settlements and the map 49.*'reference_area'"):
        ebia_dl.evaluate(mapped, few)
    area = write_polygons(tmp_path / "area.gpkg", [WIDE.box()])
    assert ebia_dl.evaluate(mapped, few, reference_area=area)["strict"]["fp"] == 47


def test_outlines_beyond_the_mapped_ground_are_no_misses(site, tmp_path):
    villages = gpd.read_file(site.reference.path)
    west, south, east, north = villages.total_bounds
    half = write_polygons(
        tmp_path / "half.gpkg", [shapely.box(west, south, (west + east) / 2, north)], villages.crs
    )
    ebia_dl.predict(replace(site, area=half), out=tmp_path, report=False)
    found, stated = (
        ebia_dl.evaluate(tmp_path / "settlements.gpkg", site.reference, min_area_ha=2, **keys)["strict"]
        for keys in ({}, {"reference_area": half})
    )
    assert found["tp"] + found["fn"] == stated["tp"] + stated["fn"] < (villages.area >= 2e4).sum()


@pytest.mark.parametrize(
    ("column", "values", "wanted"),
    [
        ("class", ["village", "forest", "Village ", "water"], "village"),
        ("Nutzung", ["Dorf", "Wald", "Dorf", "Wald"], "dorf"),
        ("Land Use", ["built-up", "cropland", "hamlet", "cropland"], ["built-up", "hamlet"]),
        ("type", ["village", "forest", "village", "water"], "village"),
        ("label", [1.0, 0.0, 1.0, 0.0], 1),
        ("raster_val", [1.0, 0.0, 1.0, 0.0], 1),
        ("Name", ["Village 1", "Forest 1", "village2", "forest 2"], "village"),
        ("is_settlement", [True, False, True, False], "true"),
    ],
)
def test_a_column_of_classes_is_a_question_that_where_answers(tmp_path, column, values, wanted):
    path = with_column(tmp_path / "a.gpkg", column, values)
    with pytest.raises(InputError, match=f"column '{column}' .* where:"):
        read_polygons(Outlines(path=path))
    assert list(read_polygons(Outlines(path=path, where={column.lower(): wanted}))) == list(VILLAGES[::2])


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("name", ["Forest", "Water", "Newtown", "Newtown"]),
        ("name", ["Untitled", "Untitled", "Untitled", "Newtown"]),
        ("code", [101, 102, 103, 104]),
        ("class", ["village", "hamlet", "town", "village"]),
        ("drawn", ["2020-01-02", "2020-01-03"] * 2),
        ("share_water", [0.0, 1.0] * 2),
    ],
)
def test_other_columns_are_no_question(tmp_path, caplog, column, values):
    assert len(read_polygons(Outlines(path=with_column(tmp_path / "a.gpkg", column, values)))) == 4
    assert not caplog.text


def test_a_file_that_was_dissolved_by_class_is_a_question_too(tmp_path):
    with pytest.raises(InputError, match="column 'Class_ID'"):
        read_polygons(Outlines(path=with_column(tmp_path / "a.gpkg", "Class_ID", [1, 2, 3, 4])))


@pytest.mark.parametrize(
    ("where", "message"),
    [({"clas": "village"}, "Did you mean 'class'"), ({"class": "vilage"}, "mean 'village'")],
)
def test_a_filter_that_finds_nothing_is_refused(tmp_path, where, message):
    path = with_column(tmp_path / "a.gpkg", "class", ["village", "forest"] * 2)
    with pytest.raises(InputError, match=message):
        read_polygons(Outlines(path=path, where=where))


def test_the_folders_of_a_kml_are_classes(tmp_path):
    def kml(*folders):
        def placemark(shape):
            corners = " ".join(f"{x},{y}" for x, y in shape.exterior.coords)
            ring = f"<LinearRing><coordinates>{corners}</coordinates></LinearRing>"
            return f"<Placemark><Polygon><outerBoundaryIs>{ring}</outerBoundaryIs></Polygon></Placemark>"

        shapes = gpd.GeoSeries(VILLAGES, crs=GRID.crs).to_crs(4326)
        text = "".join(
            f"<Folder><name>{name}</name>{placemark(shape)}</Folder>"
            for name, shape in zip(folders, shapes, strict=False)
        )
        (path := tmp_path / f"{folders[0]}.kml").write_text(f"<kml><Document>{text}</Document></kml>")
        return path

    assert len(read_polygons(Outlines(path=kml("North", "Lake District"), where="all"))) == 2
    with pytest.raises(InputError, match=r"where: {folder: \["):
        read_polygons(Outlines(path=(path := kml("Villages", "Forest"))))
    (found,) = read_polygons(Outlines(path=path, where={"folder": "villages"}), GRID.crs)
    assert found.hausdorff_distance(VILLAGES[0]) < 0.01


def saved(folder, form):
    shapes = gpd.GeoSeries(VILLAGES, crs=GRID.crs)
    if form == "dissolved":
        return write_polygons(folder / "a.gpkg", [shapes.union_all()])
    if form == "dissolved by district":
        return write_polygons(folder / "a.gpkg", [shapes[:3].union_all(), shapes[3]])
    if form == "closed lines":
        return write_polygons(folder / "a.shp", shapes.boundary)
    if form == "lines with a gap":
        rings = [shapely.get_coordinates(shape) for shape in shapes]
        return write_polygons(folder / "a.shp", [shapely.LineString([*r[:-1], r[-1] + 2]) for r in rings])
    if form == "latitude first":
        swapped = shapes.to_crs(4326).transform(lambda xy: xy[:, ::-1])
        return write_polygons(folder / "a.geojson", swapped, "EPSG:4326")
    write_polygons(folder / "a.gdb", shapes, driver="OpenFileGDB")
    return shutil.make_archive(folder / "packed", "zip", folder, "a.gdb")


@pytest.mark.parametrize(
    "form",
    [
        "dissolved",
        "dissolved by district",
        "closed lines",
        "lines with a gap",
        "latitude first",
        "geodatabase",
    ],
)
def test_outlines_in_other_forms_count_alike(tmp_path, runtime, form):
    path = saved(tmp_path, form)
    assert list(shapely.area(labels(runtime, reference=path).settlements)) == pytest.approx(
        [32_400] * 4, rel=0.02
    )
    assert scores(tmp_path, path) == (4, 0, 0)


def test_a_latitude_over_90_shows_swapped_axes_by_itself(tmp_path):
    path = write_polygons(tmp_path / "a.geojson", [shapely.box(31, 117, 31.01, 117.02)], "EPSG:4326")
    assert list(read_polygons(Outlines(path=path)).total_bounds) == [117, 31, 117.02, 31.01]


def test_swapped_axes_in_one_of_two_files_in_degrees_are_a_question(tmp_path):
    right = write_polygons(tmp_path / "b.geojson", gpd.GeoSeries(VILLAGES, crs=GRID.crs).to_crs(4326), 4326)
    with pytest.raises(InputError, match="axes are swapped"):
        ebia_dl.evaluate(right, saved(tmp_path, "latitude first"))


def test_a_village_in_two_parts_stays_one(tmp_path):
    parted = shapely.MultiPolygon([VILLAGES[0], GRID.box(Window(8, 13, 4, 4))])
    assert len(read_polygons(Outlines(path=write_polygons(tmp_path / "a.gpkg", [parted, VILLAGES[3]])))) == 2


def test_roads_are_not_taken_for_outlines(tmp_path):
    roads = [VILLAGES[0].boundary, *(shapely.LineString(shape.exterior.coords[:3]) for shape in VILLAGES[1:])]
    with pytest.raises(InputError, match="only points or open lines"):
        read_polygons(Outlines(path=write_polygons(tmp_path / "a.gpkg", roads)))


@pytest.mark.parametrize(
    ("legend", "values"),
    [
        ("dynamic_world", [6, 4]),
        ("corine", ["112", "211"]),
        ("esri", ["Built", "crops"]),
        ({"built": "Bâti", "crops": ["farm land", "vines"]}, ["BÂTI", "Farm-land"]),
    ],
)
def test_land_cover_as_polygons(tmp_path, runtime, legend, values):
    columns = {"id": [1, 2], "cover": values, "area": [3.2, 90.5]}
    shapes = [VILLAGES[0], GRID.box(Window(0, 0, 20, 50))]
    gpd.GeoDataFrame(columns, geometry=shapes, crs=GRID.crs).to_crs(4326).to_file(tmp_path / "a.gpkg")
    cover = read_land_cover(LandCover(path=tmp_path / "a.gpkg", legend=legend), 2020, GRID, runtime)
    expected = np.where(GRID.pixels_inside(VILLAGES[0], GRID.window), Cover.BUILT, Cover.CROPS)
    assert (main_class(cover.read(GRID.window)) == np.where(strip(20), expected, NO_COVER)).all()


def test_land_cover_polygons_with_two_columns_of_codes_are_a_question(tmp_path, runtime):
    path = tmp_path / "a.gpkg"
    gpd.GeoDataFrame({"old": [4], "new": [6]}, geometry=[GRID.box()], crs=GRID.crs).to_file(path)
    with pytest.raises(InputError, match=r"land_cover\.column'; the file has: old, new"):
        read_land_cover(LandCover(path=path, legend="dynamic_world"), 2020, GRID, runtime)
    cover = read_land_cover(LandCover(path=path, legend="dynamic_world", column="new"), 2020, GRID, runtime)
    assert (main_class(cover.read(GRID.window)) == Cover.BUILT).all()


def test_land_cover_as_a_picture_is_refused(tmp_path, runtime):
    path = write(tmp_path / "a.tif", np.stack([MASK * 196, MASK * 40, MASK * 27]))
    with pytest.raises(InputError, match=r"colours \(RGB\), not classes"):
        read_land_cover(LandCover(path=path, legend="dynamic_world"), 2020, GRID, runtime)


def lakeside(folder, water, built, crops, **keys):
    """A site with a lake along its north, whose land cover has these codes."""
    imagery = np.where(strip(6), flat(spectrum=[0.04, 0.05, 0.03, 0.02, 0.01, 0.01]), flat())
    codes = np.where(strip(6), water, np.where(MASK, built, crops)).astype(np.uint8)
    cover = {"path": write(folder / "cover.tif", codes), "legend": "dynamic_world"}
    return site_of(stated(write(folder / "a_20200601.tif", counts(imagery))), land_cover=cover, **keys)


@pytest.mark.parametrize(
    ("codes", "doubts"),
    [
        ((0, 6, 4), []),
        ((1, 7, 5), ["trees or buildings where the imagery has open water"]),  # Esri's
        ((6, 2, 4), ["built-up land is open water"]),
        ((0, 7, 4), ["mostly bare"]),
        ((0, 6, 6), ["fields and woods built-up"]),
        ((0, 6, 0), ["water is green land"]),
    ],
)
def test_a_legend_that_contradicts_the_imagery_or_outlines_is_refused(tmp_path, codes, doubts):
    site = lakeside(tmp_path, *codes, reference=write_polygons(tmp_path / "a.gpkg", VILLAGES))
    problems = ebia_dl.inspect(site)["problems"]
    assert all(doubt in problem for doubt, problem in zip(doubts, problems, strict=True))
    assert not ebia_dl.inspect(replace(site, land_cover=replace(site.land_cover, checked=True)))["problems"]


def test_the_quick_look_shows_outlines_on_imagery_and_land_cover(tmp_path):
    site = lakeside(tmp_path, 0, 6, 4, reference=write_polygons(tmp_path / "a.gpkg", VILLAGES))
    picture = np.asarray(Image.open(ebia_dl.inspect(site, tmp_path / "out")["quicklook"]).convert("RGB"))
    left, right = np.array_split(picture[: len(picture) * 3 // 4], 2, axis=1)

    def shows(panel, colour):
        return (panel == colour).all(-1).sum() > 500

    outline, built = (255, 213, 0), (136, 34, 85)
    assert [shows(panel, colour) for colour in (outline, built) for panel in (left, right)] == [1, 1, 0, 1]


def test_glc_fcs30s_forests_of_2015():
    assert set(legend_of("glc_fcs30").translate(np.array([50, 60, 70, 80, 90]))[0]) == {Cover.TREES}


def test_wsf_evolution_is_what_was_settled_by_a_year(tmp_path, runtime):
    path = write(
        tmp_path / "a.tif", np.array([0, 1985, 2000, 2001, 2015])[GRID.rasterize(VILLAGES, GRID.window)]
    )
    product = Product(path=path, kind="wsf_evolution")
    assert [len(read_product(product, GRID, runtime, year)) for year in (1990, 2000, None)] == [1, 2, 4]
    assert len(read_product(Product(path=path, kind="wsf_evolution", year=2001), GRID, runtime, 1990)) == 3
    with pytest.raises(InputError, match="kind: wsf_evolution"):
        read_product(Product(path=path, kind="wsf"), GRID, runtime)
