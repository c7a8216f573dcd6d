"""Every file and feature that is found is used, or is listed with a reason."""

import datetime as dt
import itertools
import shutil
import tempfile
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
from builders import GRID, scene, site_of, textured
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import counts, medians, stated, write

import ebia_dl
from ebia_dl import InputError
from ebia_dl.config import Outlines
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.dates import find_date
from ebia_dl.imagery.scene import ROLES
from ebia_dl.io.vectors.reading import read_features, read_polygons
from ebia_dl.tiling.runtime import Runtime

APRIL = dt.date(2014, 4, 19)


@pytest.mark.parametrize(
    "name",
    [
        "2014年4月19日",
        "２０１４年０４月１９日",
        "2014년 4월 19일",
        "19abr2014",
        "19 de abril de 2014",
        "19-avril-2014",
        "19_nisan_2014",
        "19 апреля 2014",
        "19.IV.2014",
        "CGCS2000_120E_20140419",
        "٢٠١٤-٠٤-١٩",
        "2014abr19",
    ],
)
def test_a_day_is_read_in_any_language(name):
    assert find_date(f"a_{name}.tif") == (APRIL, "day")


@pytest.mark.parametrize(
    "name",
    [
        "CGCS2000_2014",
        "WGS_1984_2014",
        "2014_SIRGAS2000",
        "EPSG2056_2014",
        "2000m_2014",
        "train_set_2014",
        "Xian_2014",
        "VN_2014",
    ],
)
def test_a_datum_a_size_or_a_word_is_no_date(name):
    assert find_date(f"{name}.tif") == (dt.date(2014, 7, 1), "year")


def used(folder, *names, year=2014):
    for name in names:
        write(folder / f"{name}.tif", counts(textured()))
    found = ebia_dl.inspect(site_of(stated(folder), year))
    return list(found["scenes"].query("use == 'used'")["scene"]), " ".join(found["warnings"])


def test_a_year_that_all_names_share_dates_none(tmp_path):
    scenes, warnings = used(tmp_path, "v2024_2010", "v2024_2014", "v2024_2020")
    assert (scenes, "two years" in warnings) == (["v2024_2014.tif"], True)


@pytest.mark.parametrize("names", [("a_5_2013", "a_5_2014", "a_5_2015"), ("L7_2013", "Landsat8_2014")])
def test_yearly_composites_of_other_years_are_left_out_as_a_matter_of_course(tmp_path, names):
    scenes, warnings = used(tmp_path, *names)
    assert (scenes, "Only the year was read" in warnings) == ([f"{names[1]}.tif"], False)


@pytest.mark.parametrize(
    "names",
    [
        ("12grudnia2013", "19kwietnia2014"),
        ("joulukuu_2013", "huhtikuu_2014"),
        ("12grudnia2013", "2014-04-19"),
    ],
)
def test_a_date_that_is_read_as_a_year_alone_is_named(tmp_path, names):
    assert f"Only the year was read of the dates of {names[0]}.tif" in used(tmp_path, *names)[1]


def test_each_raster_is_used_or_listed(tmp_path):
    product = scene(tmp_path)
    red = next(product.glob("*SR_B4.TIF"))
    for name in (red.name.replace("SR_B4", "ST_B10"), f"part_{red.name}", "dem.tif"):
        shutil.copy(red, product / name)
    (tmp_path / "more.rar").write_bytes(b"Rar!")
    found = ebia_dl.inspect(site_of(tmp_path))
    listed = {name: reason for reason, names in found["unused_files"].items() for name in names}
    assert len(listed) == 4
    assert "a copy" in listed[f"part_{red.name}"]
    assert {name for name in listed if name in " ".join(found["warnings"])} == {
        f"part_{red.name}",
        "dem.tif",
        "more.rar",
    }


def test_a_scene_that_no_pattern_matches_is_named_and_a_spare_band_is_not(tmp_path):
    for name in ("20200601_B{}.tif", "20200701_B{}_clip.tif"):
        for number in range(7):
            write(tmp_path / name.format(number), counts(textured()[number % 6]))
    bands = {role: f"*_B{number}.tif" for number, role in enumerate(ROLES)}
    (warning,) = [
        w for w in ebia_dl.inspect(site_of(stated(tmp_path, bands=bands)))["warnings"] if "left" in w
    ]
    assert warning.startswith("7 files were left out (20200701_B0_clip.tif")


def placemark(number, name="", description=""):
    ring = " ".join(
        f"{117 + x / 100 + number / 50},{31 + y / 100},0" for x, y in ((0, 0), (1, 0), (1, 1), (0, 0))
    )
    return (
        f"<Placemark><name>{name}</name><description><![CDATA[{description}]]></description><Polygon>"
        f"<outerBoundaryIs><LinearRing><coordinates>{ring}</coordinates></LinearRing></outerBoundaryIs>"
        "</Polygon></Placemark>"
    )


def folder(name, *parts):
    return f"<Folder><name>{name}</name>{''.join(parts)}</Folder>"


def kml(tmp_path, *parts, encoding="utf-8"):
    head = f'<?xml version="1.0" encoding="{encoding}"?><kml xmlns="http://www.opengis.net/kml/2.2">'
    text = f'{head}<Document xsi:schemaLocation="as ArcGIS writes it">{"".join(parts)}</Document></kml>'
    (path := tmp_path / "drawn.kml").write_bytes(text.encode(encoding))
    return path


def test_a_folder_is_taken_wherever_it_stands_and_with_those_in_it(tmp_path, caplog):
    first = folder("villages", placemark(0), folder("later", placemark(1)), folder("Forest", placemark(2)))
    path = kml(tmp_path, first, folder("south", folder("villages", placemark(3)), placemark(4)))
    assert len(read_polygons(Outlines(path=path, where={"folder": "villages"}))) == 3
    assert "(later) were taken too" in caplog.text
    assert "(Forest) were left out" in caplog.text
    assert [len(read_features(path, layer)) for layer in ("villages", "villages (#2)", "south")] == [4, 1, 2]


@pytest.mark.parametrize(
    "form",
    [
        "<table><tr><td>{0}</td></tr><tr><td><table><tr id=1>\n<td>k</td>\n<td>{0}</td>\n</tr></table>",
        "<B>k</B> = {0}<BR><B>area</B> = 3<BR>",
        "k: {0}",
    ],
)
def test_a_description_holds_columns(tmp_path, caplog, form):
    marks = [placemark(number, "", form.format(word)) for number, word in enumerate(["村", "林"] * 2)]
    path = kml(tmp_path, *marks, encoding="gbk")
    assert len(read_polygons(Outlines(path=path, where={"k": "村"}))) == 2
    read_polygons(Outlines(path=path))
    assert "The column 'k'" in caplog.text


def test_a_link_that_is_not_followed_is_named(tmp_path, caplog):
    link = "<NetworkLink><Link><href>south.kml</href></Link></NetworkLink>"
    assert len(read_features(kml(tmp_path, placemark(0), link))) == 1
    assert "south.kml" in caplog.text


PARCELS = [shapely.box(*GRID.box(Window(2, 2 + 4 * n, 3, 3)).bounds) for n in range(4)]
WORDS = {
    "gbk": ("地类", "村庄", "林地"),
    "big5": ("地類", "村莊", "樹林"),
    "shift_jis": ("区分", "集落", "山林"),
    "cp1251": ("вид", "село", "поле"),
    "cp1250": ("użytek", "wieś", "łąka"),
    "cp1252": ("espèce", "Área urbana", "Córrego"),
}


def parcels(path, column, values, encoding, has_cpg=False):
    gpd.GeoDataFrame({column: values}, geometry=PARCELS, crs=GRID.crs).to_file(path, encoding=encoding)
    if not has_cpg:
        path.with_suffix(".cpg").unlink()
    return path


@pytest.mark.parametrize("code_page", WORDS)
def test_a_few_repeated_words_are_classes_and_the_encoding_can_be_stated(tmp_path, caplog, code_page):
    column, *words = WORDS[code_page]
    path = parcels(tmp_path / "a.shp", "x", [words[0][::-1], words[1][::-1]] * 2, code_page)
    assert len(read_polygons(Outlines(path=path, encoding=code_page))) == 4
    assert f"The column 'x' of {path} holds {words[0][::-1]}, {words[1][::-1]}." in caplog.text
    assert column in read_features(
        parcels(tmp_path / "b.shp", column, words * 2, code_page), encoding=code_page
    )


@pytest.mark.parametrize(
    ("values", "are_classes"),
    [([112, 311, 311] * 3, True), ([2019, 2020, 2020] * 3, False), ([4, 4, 4, 4, 4, 4, 9, 12, 30], False)],
)
def test_a_few_repeated_numbers_are_classes_too(tmp_path, caplog, values, are_classes):
    squares = [shapely.box(500_000 + 200 * n, 5e6, 500_100 + 200 * n, 5_000_100) for n in range(9)]
    gpd.GeoDataFrame({"CODE_18": values}, geometry=squares, crs=GRID.crs).to_file(tmp_path / "a.gpkg")
    assert len(read_polygons(Outlines(path=tmp_path / "a.gpkg"))) == 9
    assert ("The column 'CODE_18'" in caplog.text) == are_classes


def test_a_layer_that_stands_twice_in_an_archive_is_not_taken_in_part(tmp_path):
    parcels(tmp_path / "villages.shp", "x", list("abcd"), "utf-8")
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as archive:
        for folder, file in itertools.product(("north", "south"), tmp_path.glob("villages.*")):
            archive.write(file, f"{folder}/{file.name}")
    with pytest.raises(InputError, match="several layers called 'villages'"):
        read_features(tmp_path / "both.zip", "villages")


def test_a_guessed_encoding_is_named_and_a_wrong_name_is_refused(tmp_path, caplog):
    assert "地类" in read_features(parcels(tmp_path / "a.shp", "地类", ["村庄"] * 4, "gbk"))
    assert "was read as GBK" in caplog.text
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


@pytest.mark.parametrize("path", [r"data\raw", r"data\new\tiles", r"data\Landsat", r"data\_old"])
def test_a_windows_path_in_double_quotes_is_that_path(tmp_path, path):
    (tmp_path / "site.yaml").write_text(f'year: 2020\nname: "\\u5b89"\nimagery: {{path: "{path}"}}')
    site = ebia_dl.load_site(tmp_path)
    assert (site.name, site.imagery[0].path) == ("安", tmp_path.joinpath(*path.split("\\")))


DAYS = (dt.date(2019, 12, 12), dt.date(2020, 4, 19), dt.date(2021, 1, 16))
SPELLINGS = {
    "digits": lambda day: f"{day:%Y%m%d}",
    "chinese": lambda day: f"{day.year}年{day.month}月{day.day}日",
    "spanish": lambda day: f"{day.day}{ {12: 'dic', 4: 'abr', 1: 'ene'}[day.month] }{day.year}",
    "finnish": lambda day: f"{day.day}{ {12: 'joulu', 4: 'huhti', 1: 'tammi'}[day.month] }{day.year}",
}
AFFIXES = st.sampled_from(["", "clip", "CGCS2000", "研究区", "Área 1", "utm_30m"])


@settings(max_examples=20)
@given(
    is_product=st.booleans(),
    spelling=st.sampled_from(list(SPELLINGS)),
    affixes=st.tuples(AFFIXES, AFFIXES),
    halves=st.sampled_from(
        [("{}",), ("west_{}", "east_{}"), ("{}_w", "{}_e"), ("w/{}", "e/{}"), ("w_{}", "{}_e")]
    ),
    code_page=st.sampled_from(list(WORDS)),
    in_utf8=st.booleans(),
    has_cpg=st.booleans(),
)
def test_a_site_that_is_renamed_split_and_recoded_is_the_same_or_says_why(
    is_product, spelling, affixes, halves, code_page, in_utf8, has_cpg
):
    dates = [textured(seed=seed) for seed in range(len(DAYS))]
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        for day, values in zip(DAYS, dates, strict=True):
            if is_product:
                scene(root / "clean", values, date=day)
            else:
                write(root / "clean" / f"{SPELLINGS[spelling](day)}.tif", counts(values))
        for path in (root / "clean").rglob("*.[tT][iI][fF]"):
            stem = "_".join(filter(None, (affixes[0], path.stem, affixes[1])))
            for half, window in zip(
                halves, GRID.window.split(GRID.height, GRID.width // len(halves)), strict=True
            ):
                with rasterio.open(path) as file:
                    part = file.read()[:, *window.within(GRID.window)]
                write(root / "scenes" / f"{half.format(stem)}.tif", part, grid=GRID.crop(window))
        column, *words = WORDS[code_page]
        parcels(root / "a.shp", column, words * 2, "utf-8" if in_utf8 else code_page, has_cpg)
        reference = {"path": root / "a.shp", "where": {column: words[0]}}
        site = site_of(root / "scenes" if is_product else stated(root / "scenes"), reference=reference)

        assert list(read_polygons(site.reference).bounds["minx"]) == [each.bounds[0] for each in PARCELS[::2]]
        if spelling == "finnish" and not is_product:
            assert "Only the year was read" in " ".join(ebia_dl.inspect(site)["warnings"])
        else:
            values, seen = medians(site, Runtime(root / "cache", root / "scratch"))
            np.testing.assert_allclose(values, np.median(dates, axis=0), atol=1.5e-4)
            assert (seen == len(DAYS)).all()
