from dataclasses import replace

import numpy as np
import openpyxl
import pytest
import shapely
from builders import GRID, boxes, site_of, stack, write_polygons

from ebia_dl import InputError
from ebia_dl.config import LandCover, Samples
from ebia_dl.geo.grid import Window
from ebia_dl.labels.folds import block_windows, fold_areas
from ebia_dl.labels.land_cover import pure_class, read_land_cover
from ebia_dl.labels.legends import NO_COVER, Cover
from ebia_dl.labels.points import read_points
from ebia_dl.labels.reference import read_labels
from ebia_dl.simulate.files import write_raster

FINE = GRID.finer(3)


def halves(west, east):
    return np.where(np.indices(FINE.window.shape)[1] < 75, west, east).astype(np.uint16)


def pure(source, runtime):
    return pure_class(read_land_cover(source, 2020, GRID, runtime), GRID.window)


@pytest.mark.parametrize(
    ("legend", "built", "water"),
    [
        ("dynamic_world", 6, 0),
        ("WorldCover", 50, 80),
        ("Esri/IO", 7, 1),
        ("nlcd", 23, 11),
        ("corine", 112, 512),
        ("corine", 2, 41),
        ("GLC_FCS30", 190, 210),
        ({"built": [3, 4], "water": 9}, 4, 9),
    ],
)
def test_each_legend_finds_its_classes(tmp_path, runtime, legend, built, water):
    write_raster(tmp_path / "cover.tif", halves(built, water), FINE)
    assert list(pure(LandCover(path=tmp_path / "cover.tif", legend=legend), runtime)[20, 24:26]) == [
        Cover.BUILT,
        Cover.WATER,
    ]


def test_another_products_legend_is_refused(tmp_path, runtime):
    write_raster(tmp_path / "cover.tif", halves(50, 80), FINE)
    with pytest.raises(InputError, match="codes that dynamic_world does not have: 50, 80"):
        pure(LandCover(path=tmp_path / "cover.tif", legend="dynamic_world"), runtime)


@pytest.mark.parametrize("layout", ["files", "bands"])
def test_a_sample_is_unchanged_over_three_years_and_like_its_surroundings(tmp_path, runtime, layout):
    years = {2017: halves(0, 0), 2019: halves(6, 4), 2020: halves(6, 4), 2021: halves(6, 1)}
    for year, codes in years.items():
        codes[30:33, 30:33] = Cover.WATER  # a pond of one pixel
        if layout == "files":
            write_raster(tmp_path / f"in/cover_{year}.tif", codes, FINE)
    if layout == "bands":
        stack(tmp_path / "in/cover.tif", list(years.values()), [f"y{year}" for year in years], FINE)
    classes = pure(LandCover(path=tmp_path / "in", legend="dynamic_world"), runtime)
    assert [classes[20, 10], classes[20, 40], classes[10, 10]] == [Cover.BUILT, NO_COVER, NO_COVER]


def test_a_year_of_several_maps_takes_its_most_frequent_class(tmp_path, runtime):
    for month, code in enumerate((1, 4, 4), 1):
        write_raster(tmp_path / f"in/cover_20200{month}01.tif", halves(code, code), FINE)
    assert pure(LandCover(path=tmp_path / "in", legend="dynamic_world"), runtime)[20, 20] == Cover.CROPS


def test_labels_that_miss_the_imagery_are_refused(tmp_path, runtime):
    write_raster(tmp_path / "cover.tif", halves(6, 4), replace(FINE, west=100_000))
    elsewhere = {
        "reference": write_polygons(tmp_path / "a.gpkg", boxes((0, 0, 100, 100))),
        "land_cover": {"path": tmp_path / "cover.tif", "legend": "dynamic_world"},
    }
    for key, value in elsewhere.items():
        with pytest.raises(InputError, match=r"overlaps? the imagery"):
            read_labels(site_of("unused", **{key: value}), GRID, GRID.box(), runtime)


def test_folds_follow_the_stated_pattern_and_cover_the_grid_once():
    blocks = block_windows(GRID, GRID.box())
    assert [fold for fold, _ in blocks] == [0, 1, 2, 3, 2, 3, 0, 1] * 2
    assert blocks[5][1] == Window(10, 13, 10, 12)
    areas = fold_areas(GRID, blocks)
    assert sum(shapely.area(areas)) == shapely.union_all(areas).area == GRID.box().area


POINTS = [(5.5, 51.25, True), (5.625, 51.5, False)]


def points_in(path, **keys):
    return [
        (row.geometry.x, row.geometry.y, row.label)
        for row in read_points(Samples(path=path, **keys)).itertuples()
    ]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("lon,lat,label\n5.5,51.25,1\n5.625,51.5,0\n", "utf-8-sig"),
        ("Longitude\tLatitude\tLABEL\r\n5.5\t51.25\tyes\r\n5.625\t51.5\tNo\r\n", "utf-16"),
        ("Dörfer 2020;;\n;;\nlat (°);lon (°);label\n51,25;5,5;1,0\n;;\n51,5;5,625;0\n", "cp1252"),
        ('sep=,\n"lon", "lat", "label"\n"5,5", 51.25, TRUE\n5.625, 51.5, FALSE\n6, 52,\n', "utf-8"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert points_in(tmp_path / "a.csv") == POINTS


def test_a_workbook_with_a_title_row(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Villages"], [], ["Lon", "Lat", "Label"], *POINTS):
        book.active.append(row)
    book.worksheets[-1]["Z1048576"].number_format = "0.00"  # formatted, and empty
    book.save(tmp_path / "a.xlsx")
    assert points_in(tmp_path / "a.xlsx") == POINTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lon,lat,label\n5,5,51,25,1\n", "row 2: more cells"),
        ("lon,lat,label\n5.5,51.2,maybe\n", "row 2: the label 'maybe'"),
        ("lon,lat,label\n5.5,,1\n", "row 2: it has a label but no position"),
        ("lon,lat,label\n5.5,51.2,\n", "no labels yet"),
        ("x,y,label\n600000,5700000,1\n", "has no CRS"),
        ("lon,lat,label\n600000,5700000,1\n", "not degrees"),
        ("lon,lat\n5.5,51.2\n", "no column 'label'"),
        ("5.5,51.2,1\n", "no header"),
    ],
)
def test_a_table_that_cannot_be_trusted_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        points_in(tmp_path / "a.csv")
