"""Dates in the names of files."""

import datetime as dt

import pytest
from builders import site_of, textured
from reading import counts, stated, write

import ebia_dl
from ebia_dl.imagery.dates import find_date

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
        "plot_2014_120ha",
        "2014_250km2",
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
