"""A layer's columns: their encoding, their classes, and choosing rows by them."""

import itertools
import zipfile
from contextlib import nullcontext

import geopandas as gpd
import pytest
import shapely
from builders import GRID, PARCELS, WORDS, parcels

import ebia_dl
from ebia_dl import InputError
from ebia_dl.config import Outlines
from ebia_dl.io.vectors.reading import read_features, read_polygons


@pytest.mark.parametrize("code_page", WORDS)
def test_a_few_repeated_words_are_classes_and_the_encoding_can_be_stated(tmp_path, code_page):
    column, *words = WORDS[code_page]
    path = parcels(tmp_path / "a.shp", "x", [words[0][::-1], words[1][::-1]] * 2, code_page)
    with pytest.raises(InputError, match=f"The column 'x' of .* holds {words[0][::-1]}, {words[1][::-1]}"):
        read_polygons(Outlines(path=path, encoding=code_page))
    assert len(read_polygons(Outlines(path=path, encoding=code_page, where="all"))) == 4
    assert column in read_features(
        parcels(tmp_path / "b.shp", column, words * 2, code_page), encoding=code_page
    )


@pytest.mark.parametrize(
    ("values", "are_classes"),
    [([112, 311, 311] * 3, True), ([2019, 2020, 2020] * 3, False), ([4, 4, 4, 4, 4, 4, 9, 12, 30], False)],
)
def test_a_few_repeated_numbers_are_classes_too(tmp_path, values, are_classes):
    squares = [shapely.box(500_000 + 200 * n, 5e6, 500_100 + 200 * n, 5_000_100) for n in range(9)]
    gpd.GeoDataFrame({"CODE_18": values}, geometry=squares, crs=GRID.crs).to_file(tmp_path / "a.gpkg")
    with pytest.raises(InputError, match="The column 'CODE_18'") if are_classes else nullcontext():
        assert len(read_polygons(Outlines(path=tmp_path / "a.gpkg"))) == 9


def test_a_layer_that_stands_twice_in_an_archive_is_not_taken_in_part(tmp_path):
    parcels(tmp_path / "villages.shp", "x", list("abcd"), "utf-8")
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as archive:
        for folder, file in itertools.product(("north", "south"), tmp_path.glob("villages.*")):
            archive.write(file, f"{folder}/{file.name}")
    with pytest.raises(InputError, match="several layers called 'villages'"):
        read_features(tmp_path / "both.zip", "villages")


@pytest.mark.parametrize(
    ("name", "encoding", "has_cpg"),
    [("Łódź", "cp1250", False), ("Tromsø", "cp1252", True), ("Ã©", "utf-8", True)],
)
def test_a_name_keeps_its_letters(tmp_path, name, encoding, has_cpg):
    assert set(read_features(parcels(tmp_path / "a.shp", "x", [name] * 4, encoding, has_cpg))["x"]) == {name}


def test_a_guessed_encoding_is_named_and_a_wrong_name_is_refused(tmp_path, caplog):
    caplog.set_level("INFO")
    assert "地类" in read_features(parcels(tmp_path / "a.shp", "地类", ["村庄"] * 4, "gbk"))
    assert "was read as gb18030" in caplog.text
    with pytest.raises(InputError, match="'chinese characters' is not an encoding"):
        Outlines(path="a.shp", encoding="chinese characters")


def test_a_value_that_is_cut_inside_a_character_keeps_the_rest(tmp_path):
    path = parcels(tmp_path / "a.shp", "x", ["村庄甲", "林地", "村庄甲", "林地"], "utf-8", has_cpg=True)
    table = path.with_suffix(".dbf")
    table.write_bytes(table.read_bytes().replace("甲".encode(), "甲".encode()[:2] + b" "))
    assert list(read_features(path)["x"]) == ["村庄", "林地"] * 2


@pytest.mark.parametrize(
    ("values", "wanted", "rows"),
    [
        (["0702", "702", "0702", "0301"], "0702", [0, 2]),
        ([702, 301, 301, 301], "0702", [0]),
        (["1.10", "1.1", "1.1", "2"], "1.10", [0]),
    ],
)
def test_a_code_in_a_site_file_keeps_its_zeros(tmp_path, values, wanted, rows):
    parcels(tmp_path / "a.shp", "code", values, "utf-8")
    text = f"year: 2020\nimagery: 007\nreference: {{path: a.shp, where: {{code: {wanted}}}}}"
    (tmp_path / "site.yaml").write_text(text)
    site = ebia_dl.load_site(tmp_path)
    assert read_polygons(site.reference).geom_equals(gpd.GeoSeries(PARCELS, crs=GRID.crs)[rows], False).all()
    assert site.imagery[0].path.name == "007"
